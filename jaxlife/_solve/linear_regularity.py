"""Which of a regression's runs are on their way up a spike: the `Judge` of `search_regular`.

Each failure is held against its own row's distribution. A component can pass exactly through one
more failure for each coefficient, so it must rest on that many more. No pinned run is an estimate:
a regression's corner lies on several failures at once, and has no Hessian.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxlife._estimators.likelihood import failed_at
from jaxlife._families.model import Model
from jaxlife._programs.interpreter import interpret
from jaxlife._programs.routines import canonical
from jaxlife._solve.covering import ends_at
from jaxlife._solve.linear_kernel import LinearKernel
from jaxlife._solve.linear_sums import LinearSums
from jaxlife._solve.regularity import (
    EMPTY,
    FEWEST,
    PINNED,
    SAME_SHARE,
    reading_circuit,
)
from jaxlife._solve.run import Runs


@dataclass(frozen=True)
class LinearJudge:
    kernel: LinearKernel
    rows: np.ndarray
    likelihood: LinearSums
    model: Model
    """From a row's predictors to its law."""
    fixed: np.ndarray
    has_causes: bool
    coefficients: int
    """The most that any predictor has."""

    def take(self, index: np.ndarray) -> "LinearJudge":
        return replace(self, rows=self.rows[index])

    @property
    def is_unbounded(self) -> np.ndarray:
        can_spike = self.model.support.moves or self._may_be_thin
        return np.full(len(self.rows), can_spike and self.likelihood.has(failed_at))

    @property
    def _may_be_thin(self) -> bool:
        return self.model.components > 1 and not self.has_causes

    @property
    def failure_counts(self) -> np.ndarray:
        """At most: a failure may be any kind of row, and too many only spares more runs."""
        return self.likelihood.total_weights(self.rows)

    @property
    def row_count(self) -> int:
        return self.likelihood.row_count

    def flawed(self, runs: Runs) -> np.ndarray:
        found = np.zeros(runs.value.shape, bool)
        strict = np.broadcast_to(runs.strict, found.shape)
        with np.errstate(all="ignore"):
            for run in range(found.shape[1]) if self.is_unbounded.any() else ():
                u, x, weight = self.likelihood.places(failed_at, self.rows, runs.u[:, run])
                if self.model.support.moves:
                    found[:, run] |= self._is_pinned(u, x, weight != 0)
                if self._may_be_thin:
                    found[:, run] |= self._is_thin(self._shares(u, x), weight, strict[:, run])
        return found & np.isfinite(runs.value)

    def tells_apart(self, u: np.ndarray) -> np.ndarray:
        """Whether the components' shares change with time."""
        if not self.likelihood.has(failed_at):
            return np.ones(len(u), bool)
        predictors, x, weight = self.likelihood.places(failed_at, self.rows, u)
        shares = np.where(weight != 0, self._shares(predictors[:, :1], x)[0], np.nan)
        return np.fmax.reduce(shares, 1) - np.fmin.reduce(shares, 1) > SAME_SHARE

    def corners(self, best: Runs, unit: np.ndarray) -> tuple[Runs, np.ndarray]:
        return best, np.zeros(unit.shape, bool)

    def _is_pinned(self, u: np.ndarray, x: np.ndarray, failed: np.ndarray) -> np.ndarray:
        support, (low, high) = self.model.support, ends_at(self.model, self.fixed, u)
        times = np.where(failed, x, np.nan)
        width = np.fmax.reduce(times, 1) - np.fmin.reduce(times, 1)
        gaps = np.stack([x - low, high - x])
        moves = np.stack([low != support.low, high != support.high])
        return ((gaps >= 0) & (gaps < PINNED * width[:, None]) & moves & failed).any((0, 2))

    def _is_thin(self, shares: np.ndarray, weight: np.ndarray, strict: np.ndarray) -> np.ndarray:
        carried = np.where(weight != 0, weight * shares, 0.0)
        loads = carried.sum(2)
        rows = loads**2 / (carried**2).sum(2) - self.coefficients
        return (~(np.minimum(loads, rows) >= FEWEST) & ((loads > EMPTY) | strict)).any(0)

    def _shares(self, u: np.ndarray, x: np.ndarray) -> Any:
        inputs = *np.moveaxis(u, -1, 0), *np.reshape(self.fixed, (-1, 1, 1)), x
        return np.array(
            interpret(reading_circuit(self.model, "shares"), list(map(canonical, inputs)))
        )
