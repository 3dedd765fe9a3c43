"""Find where a typed formula still loses digits, by repeating its rounding on purpose.

One part of one sum at a time is moved by a rounding error. If that moves the result much more
than the rounding of x itself does, that sum has cancelled.
"""

import inspect
import linecache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._families.adoption import through_terms
from jaxlife._families.algebra import Algebra
from jaxlife._families.terms import Term
from jaxlife._programs.routines import map_on_host

_NONE, _X = -1, -2  # what is moved, if not a sum
_HARMFUL = 1e-7  # in a log: about 1e-8 for each real rounding
_OWN_FAULT = 100.0  # times what the rounding of x does
_X_STEP = 1e-7  # large enough to show the formula's slope through its noise
_LARGEST_LOG = 700.0  # a sum is taken in logs, whose rounding grows with their size
_ADVICE = {
    "special": (
        "Use the function that gives the small side directly, such as erfc, log_ndtr or "
        "norm.logsf from jax.scipy, or jl.special.log_gammaincc or log_betaincc."
    ),
    "large": (
        "Its parts are large and nearly equal. Cancel them on paper: use jnp.log1p of their "
        "ratio, or jax.scipy.special.betaln or poch for log-gammas."
    ),
    "plain": (
        "Cancel its leading terms on paper, and write what is left as a product, a sum of "
        "positive terms, or with jnp.expm1 and jnp.log1p. For 1 - (1 + y) exp(-y) and its like, "
        "use jl.special.log_gammainc(2, y). Or give the density alone, if that has no difference."
    ),
}


class Loss(NamedTuple):
    place: int
    """Among the points that were tried."""
    message: str


class _Nudging(Algebra):
    """Moves a part of the sum whose number is `chosen`, and notes where each sum was typed."""

    def __init__(self, chosen: Array) -> None:
        super().__init__()
        self._chosen = chosen
        self.sums: dict[Term, Any] = {}

    def make(self, operation: str, *inputs: Term, payload: Any = None) -> Term:
        term = super().make(operation, *inputs, payload=payload)
        if operation != "add" or term in self.sums or inputs[0].sign * inputs[1].sign > 0:
            return term
        if rounded := [part for part in inputs if not _bare(part).is_input]:
            part, (size, sign) = rounded[-1], rounded[-1].signed
            error = jnp.where(self._chosen == len(self.sums), -2 * jnp.finfo(float).eps, 0.0)
            moved = size + error * jnp.clip(jnp.abs(size), 1.0, _LARGEST_LOG)
            vars(part).update(value=part.value * (1 + error), signed=(moved, sign))
            self.sums[term] = self.traceback
        return term


class Cancellations:
    """Of one formula of one family."""

    def __init__(self, name: str, formula: Any) -> None:
        self._name, self._formula = name, formula
        self._sums: list[tuple[Term, Any]] = []

    def first_loss(self, dist: Any, x: np.ndarray) -> Loss | None:
        """At the first of these points that has one."""
        with np.errstate(invalid="ignore"):
            plain = self._run(dist, x, [_NONE])[0]
            moved = self._run(dist, x, [_X, *range(len(self._sums))])
            is_same = (moved == plain) | np.isnan(moved) & np.isnan(plain)
            errors = np.where(is_same, 0.0, np.nan_to_num(np.abs(moved - plain), nan=np.inf))
        bar = _HARMFUL * np.maximum(1, np.nan_to_num(-plain, posinf=0) / 100)
        is_lost = (errors[1:] > bar) & (
            errors[1:] > _OWN_FAULT * errors[0] * np.finfo(float).eps / _X_STEP
        )
        if not is_lost.any():
            return None
        place = int(is_lost.any(0).argmax())
        worst = int(errors[1:, place].argmax())
        term, traceback = self._sums[worst]
        digits = max(0, int(-np.log10(min(errors[1 + worst, place], 1.0))))
        return Loss(
            place,
            f"{self._name} keeps only {digits} digits at x = {x[place]:.6g}, because a difference "
            f"cancels{self._where(traceback)}. {_ADVICE[_kind(term, self._name)]}",
        )

    def _run(self, dist: Any, x: np.ndarray, choices: list[int]) -> np.ndarray:
        rows = np.repeat(np.array(choices, float), len(x)), np.tile(x, len(choices))
        return map_on_host(self._nudged, dist, rows).reshape(len(choices), -1)

    def _nudged(self, dist: Any, row: tuple[Array, Array]) -> Array:
        chosen, x = row
        algebra = _Nudging(chosen)
        x = x * jnp.where(chosen == _X, 1 + _X_STEP, 1.0)
        value = through_terms(
            lambda r: r.result.value, self._formula, dist, x, dist._range, algebra
        )
        self._sums = list(algebra.sums.items())
        return value

    def _where(self, traceback: Any) -> str:
        file = getattr(
            getattr(inspect.unwrap(self._formula), "__code__", None), "co_filename", None
        )
        for frame in getattr(traceback, "frames", ()):
            if frame.file_name == file:
                text = linecache.getline(frame.file_name, frame.line_num).strip()[:120]
                return f" on line {frame.line_num}" + (f", `{text}`" if text else "")
        return ""


def _bare(term: Term) -> Term:
    return term.inputs[0] if term.operation == "neg" else term


def _kind(term: Term, name: str) -> str:
    def has_special(term: Term) -> bool:
        is_special = term.operation == "leaf" and term.varies and not term.is_given
        return is_special or any(map(has_special, term.inputs))

    if has_special(term):
        return "special"
    return "large" if name == "logpdf" and not term.is_risky else "plain"
