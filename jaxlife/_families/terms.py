"""The terms of a typed formula, each of which knows its own logarithm.

A density is often typed as the log of what the paper prints. The product overflows long before
its log would, its derivatives sooner still, and 1 - exp(-x) has no digits for a small x. So each
log is computed from the logs of the factors beneath it, and 1 - exp(y) is one operation, which
keeps y. What is known before any number is, such as a sign, spares the work of finding it out.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlife._numerics.logspace import (
    expm1,
    log,
    log_complement,
    log_failure,
    log_neg_log,
    softplus,
)
from jaxlife._programs.memo import lazy

Signed = tuple[Any, Any]
"""The log of a magnitude, and a sign, which is a Python float where it is known in advance."""

UNKNOWN = 0.0
_SOURCES = ("exp", "pow", "one_minus_exp")
_CHOICES = ("where", "patched")
_LOST_BESIDE_ONE = -36.0
_PRODUCTS = ("mul", "div", "neg", "sqrt", "integer_pow")


@dataclass(eq=False)
class Term:
    """An operation on other terms. A "leaf" is a number, and any operation that is not rearranged.

    A subtraction is the sum with a negation, and a power of a positive base is an exponential.
    A "where" has a condition, and its terms for false and for true. So has a "patched", whose two
    terms are equal but for rounding.
    """

    operation: str
    inputs: tuple["Term", ...] = ()
    payload: Any = None
    """A leaf's value, or the exponent of "integer_pow"."""
    bounds: tuple[float, float] = (-np.inf, np.inf)
    """What is known of a leaf."""
    is_given: bool = True
    """Whether a leaf is an input or a constant, rather than the result of something unknown."""
    is_x: bool = False

    @lazy
    def depth(self) -> int:
        return 1 + max((term.depth for term in self.inputs), default=0)

    @lazy
    def varies(self) -> bool:
        """Whether it depends on x."""
        return self.is_x or any(term.varies for term in self.inputs)

    def is_number(self, number: float) -> bool:
        return self.operation == "leaf" and self.bounds == (number, number)

    @property
    def is_constant(self) -> bool:
        return self.operation == "leaf" and self.bounds[0] == self.bounds[1]

    @property
    def is_input(self) -> bool:
        """Whether it is x, a parameter or a constant, and so has no rounding error of its own."""
        return self.operation == "leaf" and self.is_given

    @lazy
    def beside_one(self) -> "Term | None":
        """t, if this is 1 + t."""
        if self.operation != "add":
            return None
        first, second = self.inputs
        return second if first.is_number(1) else first if second.is_number(1) else None

    @lazy
    def sign(self) -> float:
        """The sign, if it is the same for every x and every parameter."""
        signs = [term.sign for term in self.inputs]
        match self.operation:
            case "leaf" if not self.is_number(0):
                return 1.0 if self.bounds[0] >= 0 else -1.0 if self.bounds[1] <= 0 else UNKNOWN
            case "exp":
                return 1.0
            case "patched":
                return signs[1] or signs[2]
            case "where":
                known = {term.sign for term in self.inputs[1:] if not term.is_number(0)}
                return known.pop() if len(known) == 1 else UNKNOWN
            case "mul" | "div":
                return signs[0] * signs[1]
            case "neg" | "one_minus_exp":
                return -signs[0]
            case "sqrt" | "pow":
                return max(signs[0], UNKNOWN)
            case "integer_pow":
                return signs[0] ** abs(self.payload) if signs[0] else UNKNOWN
            case "log":
                return self.inputs[0].log_sign
            case "add" if signs[0] == signs[1]:
                return signs[0]
            case "add" if (rest := self.beside_one) and rest.operation == "neg":
                return -rest.inputs[0].log_sign
        return UNKNOWN

    @lazy
    def log_sign(self) -> float:
        """+1 if it is always above 1, and -1 if it is always between 0 and 1."""
        if self.sign <= 0:
            return UNKNOWN
        match self.operation:
            case "leaf":
                return 1.0 if self.bounds[0] >= 1 else -1.0 if self.bounds[1] <= 1 else UNKNOWN
            case "exp":
                return self.inputs[0].sign
            case "one_minus_exp":
                return -1.0
            case "patched":
                return self.inputs[1].log_sign
            case "add" if self.beside_one:
                return self.beside_one.sign
        signs = {power * term.log_sign for term, power in self._factors}
        return signs.pop() if len(signs) == 1 else UNKNOWN

    @property
    def _factors(self) -> list[tuple["Term", int]]:
        """The factors of a product other than 1, each with the sign of its power."""
        powers = {"mul": (1, 1), "div": (1, -1), "sqrt": (1,)}.get(self.operation, ())
        if self.operation == "integer_pow":
            powers = (1 if self.payload > 0 else -1,)
        return [pair for pair in zip(self.inputs, powers) if not pair[0].is_number(1)]

    @lazy
    def is_exact(self) -> bool:
        """Whether its relative error is small for every x: nothing in it cancels."""
        if not self.varies or self.operation == "exp":
            return True
        match self.operation:
            case "leaf":
                return self.is_given
            case "log":
                return self.inputs[0].has_exact_log
            case "patched":
                return self.inputs[2].is_exact
            case "where":
                return all(term.is_exact for term in self.inputs[1:])
            case "add" if self.inputs[0].sign * self.inputs[1].sign <= 0:
                return False
        return all(term.is_exact for term in self.inputs)

    @lazy
    def has_exact_log(self) -> bool:
        """Whether its log stays exact as it nears 1, so that its distance from 1 is not lost."""
        match self.operation:
            case "leaf":
                return self.is_given
            case "exp":
                return self.inputs[0].is_exact
            case "one_minus_exp":
                return True
            case "patched":
                return self.inputs[1].has_exact_log
            case "add":
                return self.beside_one is not None and self.beside_one.is_exact
        return bool(self.log_sign) and all(term.has_exact_log for term, _ in self._factors)

    @lazy
    def is_risky(self) -> bool:
        """Whether an exponential or a power lies beneath, along operations that a log can enter."""
        risky = [term for term in self.inputs if term.is_risky]
        if self.operation == "add":
            # A factor of unknown sign may pass through 0, where its log has no derivative.
            return bool(risky) and all(term.sign or term._is_source for term in risky)
        if self.operation == "log":
            if (beside := self.inputs[0].beside_one) and self.varies:
                return beside.is_risky and bool(beside.sign)
            return self.inputs[0].operation == "one_minus_exp" and self.sign < 0
        if self.operation in _CHOICES:
            return bool(risky)
        return self.operation in _SOURCES or self.operation in _PRODUCTS and bool(risky)

    @property
    def _is_source(self) -> bool:
        return (self.inputs[0] if self.operation == "neg" else self).operation in _SOURCES

    @lazy
    def value(self) -> Any:
        if self.operation == "leaf":
            return self.payload
        if self.operation == "log":
            return self.inputs[0]._log()
        values = [term.value for term in self.inputs]
        if self.operation == "integer_pow":
            return values[0] ** self.payload
        return _ARITHMETIC[self.operation](*values)

    def _log(self) -> Any:
        if self.operation in _CHOICES:
            condition, otherwise, then = self.inputs
            return jnp.where(condition.value, then._log(), otherwise._log())
        if self.sign > 0:
            return self.signed[0]
        if self.is_risky:
            return jnp.where(self.signed[1] >= 0, self.signed[0], jnp.nan)
        return jnp.log1p(self.beside_one.value) if self.beside_one else log(self.value)

    @lazy
    def signed(self) -> Signed:
        size, sign = self._signed()
        return size, self.sign or sign

    def _signed(self) -> Signed:
        if self.is_constant:
            with np.errstate(divide="ignore"):
                return float(np.log(abs(self.bounds[0]))), float(np.sign(self.bounds[0]))
        if not (self.is_risky or self._factors and self.varies and self.has_exact_log):
            if self.sign > 0 and self.beside_one:
                return jnp.log1p(self.beside_one.value), 1.0
            if self.sign:
                return log(self.value if self.sign > 0 else -self.value), self.sign
            return log(jnp.abs(self.value)), jnp.sign(self.value)
        first = self.inputs[0]
        match self.operation:
            case "exp":
                return first.value, 1.0
            case "one_minus_exp":
                return log_one_minus_exp(first, first.sign)
            case "where" | "patched":
                pairs = zip(self.inputs[2].signed, self.inputs[1].signed)
                size, sign = (jnp.where(first.value, *pair) for pair in pairs)
                return size, sign
            case "log" if first.beside_one:
                size, sign = first.beside_one.signed
                is_tiny = size < _LOST_BESIDE_ONE
                return jnp.where(
                    is_tiny, size, log(jnp.where(is_tiny, 1.0, sign * self.value))
                ), sign
            case "log":
                return log_neg_log(self.value, first.inputs[0].value), -1.0
        size, sign = first.signed
        match self.operation:
            case "pow":
                power = self.inputs[1].value
                parity = jnp.select([power % 2 == 0, power % 2 == 1], [1.0, -1.0], jnp.nan)
                return power * size, jnp.where(sign < 0, parity, 1.0)
            case "integer_pow":
                return self.payload * size, sign ** (self.payload % 2)
            case "sqrt":
                return size / 2, jnp.where(sign < 0, jnp.nan, 1.0)
            case "neg":
                return size, -sign
            case "add":
                return _sum(first, self.inputs[1])
        other, other_sign = self.inputs[1].signed
        return size + other if self.operation == "mul" else size - other, sign * other_sign


_ARITHMETIC: dict[str, Any] = {
    "add": jnp.add,
    "mul": jnp.multiply,
    "div": jnp.divide,
    "neg": jnp.negative,
    "exp": jnp.exp,
    "pow": jnp.power,
    "sqrt": jnp.sqrt,
    "one_minus_exp": lambda y: -expm1(y),
    "smaller": lambda a, b: jnp.abs(a) < jnp.abs(b),
    **dict.fromkeys(
        _CHOICES, lambda condition, otherwise, then: jnp.where(condition, then, otherwise)
    ),
}


def log_one_minus_exp(exponent: Term, sign: float) -> Signed:
    """For 1 - e^y, given what is known of the sign of y."""
    y, log_size = exponent.value, exponent.signed[0]
    if sign < 0:
        return log_failure(-y, log_size), 1.0
    rise = y if sign > 0 else jnp.maximum(y, 0.0)
    return rise + log_failure(jnp.abs(y), log_size), -exponent.signed[1]


def _sum(one: Term, other: Term) -> Signed:
    first, second = one.signed, other.signed
    for unit, rest in ((one, other), (other, one)):
        if unit.is_number(1) and rest.sign > 0:
            return softplus(rest.signed[0]), 1.0
    leads = first[0] > second[0]
    larger = jnp.where(leads, first[0], second[0])
    gap = jnp.where(leads, second[0] - first[0], first[0] - second[0])
    # Two terms that are both 0 have no ratio, but they have a sum.
    gap = jnp.where(larger == -jnp.inf, -1.0, gap)
    alike = first[1] * second[1] >= 0
    if isinstance(alike, bool):
        change = softplus(gap) if alike else log_complement(gap)
    else:
        change = jnp.where(alike, softplus(gap), log_complement(jnp.where(alike, -1.0, gap)))
    return larger + change, jnp.where(leads, first[1], second[1])
