"""Build terms in the forms that keep their digits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlife._families.terms import Term


class Algebra:
    """Makes each distinct term once, so that a repeated one is recognised."""

    def __init__(self) -> None:
        self._made: dict[Any, Term] = {}
        self.traceback: Any = None
        """Where the operation now being read was typed."""
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def number(self, value: float) -> Term:
        return self.constant(np.asarray(value, jnp.result_type(float)))

    def constant(self, value: Any) -> Term:
        if isinstance(value, jax.core.Tracer) or np.ndim(value) or not _is_real(value):
            return Term("leaf", payload=value)
        number = Term("leaf", payload=value, bounds=(float(value), float(value)))
        return self._made.setdefault((value.dtype, np.asarray(value).tobytes()), number)

    def make(self, operation: str, *inputs: Term, payload: Any = None) -> Term:
        term = Term(operation, inputs, payload)
        return self._made.setdefault((operation, inputs, payload), term)

    def neg(self, term: Term) -> Term:
        if term.is_constant:
            return self.constant(0.0 - np.asarray(term.payload))
        return term.inputs[0] if term.operation == "neg" else self.make("neg", term)

    def add(self, first: Term, second: Term) -> Term:
        if first.is_number(0) or second.is_number(0):
            return second if first.is_number(0) else first
        for unit, rest in ((first, second), (second, first)):
            if unit.is_number(1) and rest.operation == "neg":
                return self._complement(rest.inputs[0]) or self.make("add", unit, rest)
            if unit.is_number(-1) and (complement := self._complement(rest)):
                return self.neg(complement)
        return self.make("add", first, second)

    def mul(self, first: Term, second: Term) -> Term:
        for factor, rest in ((first, second), (second, first)):
            if factor.is_number(1) or factor.is_number(-1):
                return rest if factor.is_number(1) else self.neg(rest)
        return self.make("mul", first, second)

    def div(self, top: Term, bottom: Term) -> Term:
        """A share, a / (a + b), is 1 / (1 + b / a), whose distance from 1 is known."""
        is_share = bottom.operation == "add" and top in bottom.inputs and not top.is_number(1)
        if is_share and top.is_risky and all(term.sign > 0 for term in bottom.inputs):
            rest = bottom.inputs[bottom.inputs[0] is top]
            odds = self.make("add", self.one, self.make("div", rest, top))
            return self.make("exp", self.neg(self.make("log", odds)))
        return top if bottom.is_number(1) else self.make("div", top, bottom)

    def power(self, base: Term, exponent: Term) -> Term:
        if base.sign > 0:
            return self.make("exp", self.make("mul", exponent, self.make("log", base)))
        return self.make("pow", base, exponent)

    def expm1(self, term: Term) -> Term:
        return self.neg(self.make("one_minus_exp", term))

    def log1p(self, term: Term) -> Term:
        return self.make("log", self.add(self.one, term))

    def _complement(self, term: Term) -> Term | None:
        """1 - term, if there is a better way to it than subtracting."""
        if term.operation == "one_minus_exp":
            return self.make("exp", *term.inputs)
        if term.operation == "exp":
            return self.make("one_minus_exp", *term.inputs)
        if term.beside_one:
            return self.neg(term.beside_one)
        if term.operation == "patched" and (beside := term.inputs[1].beside_one):
            return self.neg(beside)
        if term.operation == "where":
            condition, *branches = term.inputs
            return self.make(
                "where", condition, *(self.add(self.one, self.neg(b)) for b in branches)
            )
        if term.varies and term.operation != "leaf" and term.log_sign and term.has_exact_log:
            return self.make("one_minus_exp", self.make("log", term))
        return None


def _is_real(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") == "f"
