"""Read a traced formula into terms, in the forms that keep their digits."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxlife._families.ranges import Range
from jaxlife._families.terms import Term

_PLAIN = ("mul", "sqrt", "exp", "log", "pow")
_DEEPEST = 40  # terms are evaluated by recursion, so a longer chain is cut


def read(function: Callable[..., Any], args: Sequence[Any], ranges: Sequence[Range]) -> Term:
    """The result of `function(x, *parameters)`, whose arguments lie in these ranges."""
    closed = jax.make_jaxpr(function)(*args)
    program, maker = closed.jaxpr, _Maker()
    terms = dict(zip(program.constvars, map(maker.constant, closed.consts)))
    for variable, value, limits in zip(program.invars, args, ranges, strict=True):
        is_x = variable is program.invars[0]
        terms[variable] = Term("leaf", payload=value, bounds=(limits.low, limits.high), is_x=is_x)

    def term_of(variable: Any) -> Term:
        if isinstance(variable, Literal):
            kind: Any = variable.aval
            return maker.constant(np.asarray(variable.val, kind.dtype))
        return terms[variable]

    for equation in program.eqns:
        inputs = [term_of(variable) for variable in equation.invars]
        terms.update(zip(equation.outvars, maker.results(equation, inputs)))
    return term_of(program.outvars[0])


class _Maker:
    """Makes each distinct term once, so that a repeated one is recognised."""

    def __init__(self) -> None:
        self._made: dict[Any, Term] = {}
        self._one = self.constant(np.ones((), jnp.result_type(float)))

    def constant(self, value: Any) -> Term:
        if isinstance(value, jax.core.Tracer) or np.ndim(value) or not _is_real(value):
            return Term("leaf", payload=value)
        number = Term("leaf", payload=value, bounds=(float(value), float(value)))
        return self._made.setdefault((value.dtype, np.asarray(value).tobytes()), number)

    def results(self, equation: Any, inputs: list[Term]) -> list[Term]:
        kinds = {variable.aval.dtype for variable in (*equation.invars, *equation.outvars)}
        is_shallow = all(term.depth < _DEEPEST for term in inputs)
        if kinds == {jnp.result_type(float)} and is_shallow:
            term = self._rearranged(equation.primitive.name, equation.params, *inputs)
            if term is not None:
                return [term]
        primitive, values = equation.primitive, [term.value for term in inputs]
        answer = primitive.bind(*values, **primitive.get_bind_params(equation.params))
        varies = any(term.varies for term in inputs)
        return [
            Term("leaf", payload=value, is_given=False, is_x=varies)
            for value in (answer if primitive.multiple_results else [answer])
        ]

    def _rearranged(self, name: str, params: dict[str, Any], *inputs: Term) -> Term | None:
        match name:
            case "convert_element_type":
                return inputs[0]
            case "add":
                return self._add(*inputs)
            case "sub":
                return self._add(inputs[0], self._neg(inputs[1]))
            case "neg":
                return self._neg(*inputs)
            case "div":
                return self._div(*inputs)
            case "expm1":
                return self._neg(self._make("one_minus_exp", *inputs))
            case "log1p":
                return self._make("log", self._add(self._one, *inputs))
            case "square" | "integer_pow":
                return self._make("integer_pow", *inputs, payload=params.get("y", 2))
            case "pow" if inputs[0].sign > 0:
                return self._make("exp", self._make("mul", inputs[1], self._make("log", inputs[0])))
        return self._make(name, *inputs) if name in _PLAIN else None

    def _make(self, operation: str, *inputs: Term, payload: Any = None) -> Term:
        term = Term(operation, inputs, payload)
        return self._made.setdefault((operation, inputs, payload), term)

    def _neg(self, term: Term) -> Term:
        if term.is_constant:
            return self.constant(-np.asarray(term.payload))
        return term.inputs[0] if term.operation == "neg" else self._make("neg", term)

    def _add(self, first: Term, second: Term) -> Term:
        for unit, rest in ((first, second), (second, first)):
            if unit.is_number(1) and rest.operation == "neg":
                return self._complement(rest.inputs[0]) or self._make("add", unit, rest)
            if unit.is_number(-1) and (complement := self._complement(rest)):
                return self._neg(complement)
        return self._make("add", first, second)

    def _div(self, top: Term, bottom: Term) -> Term:
        """A share, a / (a + b), is 1 / (1 + b / a), whose distance from 1 is known."""
        is_share = bottom.operation == "add" and top in bottom.inputs and not top.is_number(1)
        if is_share and top.is_risky and all(term.sign > 0 for term in bottom.inputs):
            rest = bottom.inputs[bottom.inputs[0] is top]
            odds = self._make("add", self._one, self._make("div", rest, top))
            return self._make("exp", self._neg(self._make("log", odds)))
        return self._make("div", top, bottom)

    def _complement(self, term: Term) -> Term | None:
        """1 - term, if there is a better way to it than subtracting."""
        if term.operation == "one_minus_exp":
            return self._make("exp", *term.inputs)
        if term.operation == "exp":
            return self._make("one_minus_exp", *term.inputs)
        if term.beside_one:
            return self._neg(term.beside_one)
        if term.varies and term.operation != "leaf" and term.log_sign and term.has_exact_log:
            return self._make("one_minus_exp", self._make("log", term))
        return None


def _is_real(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") == "f"
