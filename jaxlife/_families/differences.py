"""Mend a sum whose two parts cancel as x nears an end of its range.

Each term is split into its limit at that end and its change from the limit. A change follows from
those beneath it with no subtraction: that of a b is (change of a) b + (limit of a) (change of b),
and that of exp(a) is exp(limit) expm1(change). If the limits of a sum's parts add up to 0 for all
parameters, then near that end the sum is the sum of the changes. So 1 - F keeps its digits for a
mixture or a ratio F, and so does a CDF that is printed as a difference.

Limit plus change is the term, whatever is taken for the limit. A wrong guess at one therefore
loses the benefit, and never the value.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxlife._families.algebra import Algebra
from jaxlife._families.ranges import Range
from jaxlife._families.terms import Term

_NEAR = 0.1  # a change is used while it is within this share of its limit
_CANCELLED = 1e-14  # of the limits, at trial values of the parameters
_TRIALS = np.array([0.37, -0.61, 0.83])
_NUMPY = {
    **{name: getattr(np, name) for name in ("add", "exp", "log", "sqrt", "pow")},
    **{"mul": np.multiply, "div": np.divide, "neg": np.negative},
    "one_minus_exp": lambda y: -np.expm1(y),
}


class Split(NamedTuple):
    limit: Term
    change: Term


class End:
    """Splits terms at one end. An infinite limit is given as a sign, which is 0 if unknown."""

    def __init__(self, algebra: Algebra, known: dict[Term, Split | float]) -> None:
        self._algebra, self._known = algebra, known
        self._trials: dict[Term, np.ndarray] = {}

    @classmethod
    def of(cls, algebra: Algebra, x: Term, end: float) -> "End":
        if math.isinf(end):
            return cls(algebra, {x: math.copysign(1.0, end)})
        limit = algebra.number(end)
        return cls(algebra, {x: Split(limit, algebra.add(x, algebra.neg(limit)))})

    def mended(self, total: Term, first: Term, second: Term) -> Term:
        """`total`, which is first + second, with another form near this end if it needs one."""
        algebra, one, other = self._algebra, self._split(first), self._split(second)
        if not (isinstance(one, Split) and isinstance(other, Split) and self._cancel(one, other)):
            return total
        near = algebra.add(one.change, other.change)
        return self._patched(total, near, other.change if second.varies else one.change, one.limit)

    def _patched(self, far: Term, near: Term, change: Term, limit: Term) -> Term:
        algebra = self._algebra
        is_near = algebra.make("smaller", change, algebra.mul(algebra.number(_NEAR), limit))
        return far if near is far else algebra.make("patched", is_near, far, near)

    def _cancel(self, one: Split, other: Split) -> bool:
        with np.errstate(all="ignore"):
            first, second = self._trial(one.limit), self._trial(other.limit)
            return bool((np.abs(first + second) < _CANCELLED * np.abs(first)).all())

    def _trial(self, term: Term) -> np.ndarray:
        """A limit's values at a few arbitrary values of the parameters."""
        if term not in self._trials:
            inputs = [self._trial(source) for source in term.inputs]
            if term.is_constant:
                value = np.full(len(_TRIALS), term.bounds[0])
            elif term.operation == "leaf" and not np.ndim(term.payload):
                value = Range(*term.bounds).constrain(np.sin(_TRIALS * (2 + len(self._trials))), np)
            elif term.operation == "integer_pow":
                value = inputs[0] ** float(term.payload)
            else:
                value = _NUMPY.get(term.operation, lambda *_: np.nan * _TRIALS)(*inputs)
            self._trials[term] = value
        return self._trials[term]

    def _split(self, term: Term) -> Split | float:
        if term not in self._known:
            zero = self._algebra.zero
            found = self._by_operation(term) if term.varies else Split(term, zero)
            vanishes = found is None or isinstance(found, Split) and found.limit.is_number(0)
            self._known[term] = Split(zero, term) if vanishes else found  # type: ignore[assignment]
        return self._known[term]

    def _by_operation(self, term: Term) -> Split | float | None:
        """None for a term that tends to 0, or to who knows what."""
        if term.operation == "patched":
            return self._split(term.inputs[1])
        if term.operation in ("leaf", "where", "smaller"):
            return None
        parts = [self._split(source) for source in term.inputs]
        finite = [part for part in parts if isinstance(part, Split)]
        if len(finite) < len(parts):
            return self._beyond_infinity(term, parts)
        return self._from_finite(term, *finite)

    def _beyond_infinity(self, term: Term, parts: list[Split | float]) -> Split | float | None:
        algebra = self._algebra
        signs = [part.limit.sign if isinstance(part, Split) else part for part in parts]
        match term.operation:
            case "neg":
                return -signs[0]
            case "add":
                infinite = {part for part in parts if not isinstance(part, Split)}
                return infinite.pop() if len(infinite) == 1 else 0.0
            case "mul" if not any(isinstance(p, Split) and p.limit.is_number(0) for p in parts):
                return signs[0] * signs[1]
            case "div" if isinstance(parts[1], Split):
                return signs[0] * signs[1]
            case "one_minus_exp" if signs[0] <= 0:
                return Split(algebra.one, algebra.neg(algebra.make("exp", *term.inputs)))
            case "one_minus_exp":
                return -1.0
            case "exp" | "log" | "sqrt" if signs[0] > 0:
                return 1.0
            case "integer_pow" if term.payload > 0:
                return signs[0] ** term.payload
            case "pow" if signs[1] > 0:
                return 1.0
        return None

    def _from_finite(self, term: Term, *parts: Split) -> Split | float | None:
        algebra, (limit, change), source = self._algebra, parts[0], term.inputs[0]
        zero, one, vanishes = algebra.zero, algebra.one, limit.is_number(0)

        def times(first: Term, second: Term) -> Term:
            return zero if first.is_number(0) or second.is_number(0) else algebra.mul(first, second)

        def raised(exponent: Term) -> Split:
            base = one if limit.is_number(1) else algebra.power(limit, exponent)
            log_ratio = self._log_ratio(source, limit, change)
            return Split(base, times(base, algebra.expm1(algebra.mul(exponent, log_ratio))))

        match term.operation:
            case "neg":
                return Split(algebra.neg(limit), algebra.neg(change))
            case "add":
                total = zero if self._cancel(*parts) else algebra.add(limit, parts[1].limit)
                return Split(total, algebra.add(change, parts[1].change))
            case "mul":
                changes = times(change, term.inputs[1]), times(limit, parts[1].change)
                return Split(times(limit, parts[1].limit), algebra.add(*changes))
            case "div" if not vanishes and parts[1].limit.is_number(0):
                return limit.sign * term.inputs[1].sign
            case "div" if not vanishes:
                ratio = algebra.div(limit, parts[1].limit)
                top = algebra.add(change, algebra.neg(times(ratio, parts[1].change)))
                return Split(ratio, algebra.div(top, term.inputs[1]))
            case "exp":
                base = one if vanishes else algebra.make("exp", limit)
                return Split(base, times(base, algebra.expm1(change)))
            case "one_minus_exp" if not vanishes:
                growth = times(algebra.make("exp", limit), algebra.expm1(change))
                return Split(algebra.make("one_minus_exp", limit), algebra.neg(growth))
            case "log" if vanishes:
                return -1.0
            case "log" if not limit.is_number(1):
                return Split(algebra.make("log", limit), self._log_ratio(source, limit, change))
            case "integer_pow" if vanishes and term.payload < 0:
                return source.sign**-term.payload
            case "integer_pow" | "sqrt" if not vanishes:
                return raised(algebra.number(term.payload or 0.5))
            case "pow" if vanishes and parts[1].limit.sign < 0:
                return 1.0
            case "pow" if not (vanishes or term.inputs[1].varies):
                return raised(term.inputs[1])
        return None

    def _log_ratio(self, term: Term, limit: Term, change: Term) -> Term:
        algebra = self._algebra
        far = algebra.make("log", algebra.div(term, limit))
        return self._patched(far, algebra.log1p(algebra.div(change, limit)), change, limit)
