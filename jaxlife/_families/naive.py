"""Take a formula's logarithms inside its products and powers.

A density is often typed as the log of what the paper prints. The product overflows long before
its log would, its derivatives sooner still, and 1 - exp(-x) has no digits for a small x. So the
formula is traced, and each log is computed from the logs of the factors beneath it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxlife._numerics.logspace import log_complement, softplus

_SOURCES = ("exp", "pow")
_CARRIERS = ("mul", "div", "neg", "sqrt", "square", "integer_pow")
_SUMS = {"add": 1.0, "sub": -1.0}

Signed = tuple[Any, Any]
"""The log of a magnitude, and a sign, which is a Python float where it is known in advance."""


@dataclass
class _Term:
    value: Any
    operation: str = ""
    inputs: tuple["_Term", ...] = ()
    exponent: int = 2

    @cached_property
    def is_risky(self) -> bool:
        """Whether an exponential or a power lies beneath, along operations that a log can enter."""
        risky = [term for term in self.inputs if term.is_risky]
        if self.operation in _SUMS:
            # A factor inside a sum may pass through 0, where its log has no derivative.
            return bool(risky) and all(term.operation in _SOURCES for term in risky)
        return self.operation in _SOURCES or self.operation in _CARRIERS and bool(risky)

    @cached_property
    def signed(self) -> Signed:
        if not self.is_risky:
            if isinstance(self.value, int | float | np.ndarray) and np.ndim(self.value) == 0:
                return jnp.log(abs(float(self.value))), float(np.sign(self.value))
            return jnp.log(jnp.abs(self.value)), jnp.sign(self.value)
        if self.operation == "exp":
            return self.inputs[0].value, 1.0
        size, sign = self.inputs[0].signed
        if self.operation == "pow":
            power = self.inputs[1].value
            parity = jnp.select([power % 2 == 0, power % 2 == 1], [1.0, -1.0], jnp.nan)
            return power * size, jnp.where(sign < 0, parity, 1.0)
        if self.operation in ("square", "integer_pow"):
            return self.exponent * size, sign ** (self.exponent % 2)
        if self.operation == "sqrt":
            return size / 2, jnp.where(sign < 0, jnp.nan, 1.0)
        if self.operation == "neg":
            return size, -sign
        other, other_sign = self.inputs[1].signed
        if self.operation in _SUMS:
            return _sum((size, sign), (other, _SUMS[self.operation] * other_sign))
        return size + other if self.operation == "mul" else size - other, sign * other_sign


def evaluate_in_logs(function: Callable[..., Array], *args: Array) -> Array:
    """`function(*args)`, with its logarithms rearranged."""
    closed = jax.make_jaxpr(function)(*args)
    program = closed.jaxpr
    terms = dict(zip([*program.constvars, *program.invars], map(_Term, [*closed.consts, *args])))

    def read(variable: Any) -> _Term:
        return _Term(np.asarray(variable.val)) if isinstance(variable, Literal) else terms[variable]

    for equation in program.eqns:
        name, inputs = equation.primitive.name, tuple(map(read, equation.invars))
        if name == "log" and inputs[0].is_risky or name == "log1p" and _is_pure(inputs[0]):
            size, sign = inputs[0].signed if name == "log" else _sum((0.0, 1.0), inputs[0].signed)
            results = [jnp.where(sign >= 0, size, jnp.nan)]
        else:
            values = [v.val if isinstance(v, Literal) else terms[v].value for v in equation.invars]
            primitive = equation.primitive
            answer = primitive.bind(*values, **primitive.get_bind_params(equation.params))
            results = answer if primitive.multiple_results else [answer]
        for variable, value in zip(equation.outvars, results):
            terms[variable] = _Term(value, name, inputs, equation.params.get("y", 2))
        if name == "convert_element_type" and results[0].dtype == jnp.result_type(inputs[0].value):
            terms[equation.outvars[0]] = inputs[0]
    return read(program.outvars[0]).value


def _is_pure(term: _Term) -> bool:
    return (term.inputs[0] if term.operation == "neg" else term).operation in _SOURCES


def _sum(first: Signed, second: Signed) -> Signed:
    leads = first[0] > second[0]
    larger = jnp.where(leads, first[0], second[0])
    gap = jnp.where(leads, second[0] - first[0], first[0] - second[0])
    alike = first[1] * second[1] >= 0
    if isinstance(alike, bool):
        change = softplus(gap) if alike else log_complement(gap)
    else:
        change = jnp.where(alike, softplus(gap), log_complement(jnp.where(alike, -1.0, gap)))
    return larger + change, jnp.where(leads, first[1], second[1])
