"""Read a traced formula into terms."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxlife._families.algebra import Algebra
from jaxlife._families.differences import End
from jaxlife._families.ranges import Range
from jaxlife._families.terms import Term

_PLAIN = ("mul", "sqrt", "exp", "log")
_DEEPEST = 40  # terms are evaluated by recursion, so a longer chain is cut


def read(function: Callable[..., Any], args: Sequence[Any], ranges: Sequence[Range]) -> Term:
    """The result of `function(x, *parameters)`, whose arguments lie in these ranges."""
    return Reading(function, args, ranges).result


class Reading:
    """A formula's terms, to which more can be added."""

    def __init__(
        self,
        function: Callable[..., Any],
        args: Sequence[Any],
        ranges: Sequence[Range],
        algebra: Algebra | None = None,
    ) -> None:
        self.algebra = algebra or Algebra()
        leaves = [
            Term("leaf", payload=value, bounds=(limits.low, limits.high), is_x=place == 0)
            for place, (value, limits) in enumerate(zip(args, ranges, strict=True))
        ]
        self._ends = [End.of(self.algebra, leaves[0], end) for end in leaves[0].bounds]
        (self.result,) = self._run(jax.make_jaxpr(function)(*args), leaves)

    def complement(self, term: Term) -> Term:
        return self._add(self.algebra.one, self.algebra.neg(term))

    def _run(self, closed: Any, inputs: Sequence[Term]) -> list[Term]:
        program = getattr(closed, "jaxpr", closed)
        terms = dict(zip(program.constvars, map(self.algebra.constant, closed.consts)))
        terms.update(zip(program.invars, inputs, strict=True))

        def term_of(variable: Any) -> Term:
            if isinstance(variable, Literal):
                kind: Any = variable.aval
                return self.algebra.constant(np.asarray(variable.val, kind.dtype))
            return terms[variable]

        for equation in program.eqns:
            self.algebra.traceback = equation.source_info.traceback
            results = self._results(equation, list(map(term_of, equation.invars)))
            terms.update(zip(equation.outvars, results))
        return list(map(term_of, program.outvars))

    def _results(self, equation: Any, inputs: list[Term]) -> list[Term]:
        primitive, params = equation.primitive, equation.params
        if primitive.name == "jit" and params["name"] == "_where":
            return self._run(params["jaxpr"], inputs)
        numbers = equation.invars[1:] if primitive.name == "select_n" else equation.invars
        kinds = {variable.aval.dtype for variable in (*numbers, *equation.outvars)}
        if primitive.name == "convert_element_type" and _is_whole_number(inputs[0], equation):
            return [self.algebra.number(inputs[0].payload)]
        if kinds == {jnp.result_type(float)} and all(term.depth < _DEEPEST for term in inputs):
            term = self._rearranged(equation, *inputs)
            if term is not None:
                return [term]
        values = [term.value for term in inputs]
        answer = primitive.bind(*values, **primitive.get_bind_params(params))
        varies = any(term.varies for term in inputs)
        return [
            Term("leaf", payload=value, is_given=False, is_x=varies)
            for value in (answer if primitive.multiple_results else [answer])
        ]

    def _rearranged(self, equation: Any, *inputs: Term) -> Term | None:
        name, algebra = equation.primitive.name, self.algebra
        match name:
            case "convert_element_type":
                return inputs[0]
            case "add":
                return self._add(*inputs)
            case "sub":
                return self._add(inputs[0], algebra.neg(inputs[1]))
            case "neg" | "div" | "expm1":
                return getattr(algebra, name)(*inputs)
            case "log1p":
                return algebra.make("log", self._add(algebra.one, *inputs))
            case "square" | "integer_pow":
                return algebra.make("integer_pow", *inputs, payload=equation.params.get("y", 2))
            case "pow":
                return algebra.power(*inputs)
            case "select_n" if equation.invars[0].aval.dtype == bool:
                return algebra.make("where", *inputs)
        return algebra.make(name, *inputs) if name in _PLAIN else None

    def _add(self, first: Term, second: Term) -> Term:
        total = plain = self.algebra.add(first, second)
        if plain.operation != "add" or first.sign * second.sign > 0:
            return total
        for end in self._ends if plain.varies else ():
            total = end.mended(total, first, second)
        return total


def _is_whole_number(term: Term, equation: Any) -> bool:
    """Such as the 0 of `jnp.where(x > 1, f, 0)`, on its way to being a float."""
    is_plain = isinstance(term.payload, np.ndarray) and term.payload.shape == ()
    return is_plain and equation.outvars[0].aval.dtype == jnp.result_type(float)
