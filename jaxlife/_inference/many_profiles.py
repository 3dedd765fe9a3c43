"""Profile-likelihood intervals for a whole batch of fits at once.

The root of the deviance is nearly straight in an unconstrained position, so the secant method
finds most ends in a few runs, which are all made together. An end that it does not settle, such
as an open one, is then followed for that sample alone, as `Fit.confint` would.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from jaxlife._inference import profile
from jaxlife._inference.pinning import Pinned, PinnedValue, Spring
from jaxlife._inference.quantities import Quantity, critical_value
from jaxlife._inference.scales import Scale
from jaxlife._programs.mapping import row_count
from jaxlife._solve.kernel import Kernel
from jaxlife._solve.verdict import Solution

_ROUNDS, _STEPS = 12, 30
_SETTLED = 1e-7  # in the root of the deviance
_LONGEST_STRIDE = 3.0  # times the distance so far
_STIFFNESS = 10.0  # of a spring, beside the likelihood's own curvature

Held = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
"""From some samples' places, their wanted positions and their starts; to the positions reached,
the objective there (NaN unless it is a strict minimum) and the points."""


@dataclass(frozen=True)
class Profiles:
    """Of the fits in `rows`, which converged. Each interval is a row of (low, high)."""

    kernel: Kernel
    solution: Solution
    covariance: np.ndarray
    rows: np.ndarray
    level: float

    def of_parameter(self, index: int) -> np.ndarray:
        """On its unconstrained scale."""
        peak, unit = self.solution.u[self.rows], self.solution.unit[self.rows]
        is_held = np.arange(peak.shape[1]) == index

        def held(places: np.ndarray, wanted: np.ndarray, starts: np.ndarray) -> tuple:
            starts = np.where(is_held, wanted[:, None], starts)
            runs = self.kernel.run(self.rows[places], starts, unit[places], _STEPS, is_held)
            return wanted, np.where(runs.strict, runs.value, np.nan), runs.u

        column = self.covariance[self.rows, index]
        stderr = np.sqrt(column[:, index])
        ends = self._together(held, peak[:, index], stderr, column / column[:, index, None])
        for place, side in np.argwhere(np.isnan(ends)).tolist():
            ends[place, side] = self._alone(place, index, 2 * side - 1).position
        return ends

    def of_function(self, quantity: Quantity, scale: Scale) -> np.ndarray:
        """For a function with one value, which is not constant, as values."""
        peak, unit = self.solution.u[self.rows], self.solution.unit[self.rows]
        centre, stderr = (
            x[:, 0] for x in quantity.with_stderr(peak, self.covariance[self.rows], scale)
        )
        pinned = replace(self.kernel, estimator=Pinned(spring=Spring(quantity.function, scale)))

        def held(places: np.ndarray, wanted: np.ndarray, starts: np.ndarray) -> tuple:
            rows, stiffness = self.rows[places], _STIFFNESS / stderr[places] ** 2
            columns = np.zeros((3, row_count(self.kernel.data), 1))
            columns[:2, rows, 0] = stiffness, wanted
            sprung = replace(pinned, data=(self.kernel.data, *columns))
            runs = sprung.run(rows, starts, unit[places], _STEPS)
            reached = quantity.values(runs.u, scale)[:, 0]
            value = runs.value - stiffness * (reached - wanted) ** 2 / 2
            return reached, np.where(runs.strict, value, np.nan), runs.u

        ends = self._together(held, centre, stderr, np.zeros(peak.shape))
        for place, side in np.argwhere(np.isnan(ends)).tolist():

            @cache
            def outline(place: int = place) -> np.ndarray:
                sides = [(index, side) for index in range(peak.shape[1]) for side in (-1, 1)]
                return np.array([self._alone(place, *pair).u for pair in sides])

            value = PinnedValue(*self._one(place), quantity, 0, scale, outline)
            ends[place, side] = value.end(2 * side - 1, self.level, stderr[place])
        return scale.value(ends.T).T

    def _together(
        self, held: Held, centre: np.ndarray, stderr: np.ndarray, route: np.ndarray
    ) -> np.ndarray:
        """NaN where an end was not settled. `route` is the move in u for a unit of position."""
        peak, top = self.solution.u[self.rows], self.solution.value[self.rows]
        ends, root = np.full((len(peak), 2), np.nan), critical_value(self.level)
        for column, side in enumerate((-1, 1)):
            going = np.flatnonzero(np.isfinite(centre) & (stderr > 0) & (stderr < np.inf))
            before, fall, far = np.zeros(len(going)), np.zeros(len(going)), root * stderr[going]
            move = route[going] * (side * far)[:, None]
            for _ in range(_ROUNDS):
                if not len(going):
                    break
                with np.errstate(all="ignore"):
                    reached, value, u = held(going, centre[going] + side * far, peak[going] + move)
                    now = np.sqrt(2 * (value - top[going]))
                    ahead = far + (root - now) * (far - before) / (now - fall)
                is_settled = np.abs(now - root) < _SETTLED
                ends[going[is_settled], column] = reached[is_settled]
                goes_on = ~is_settled & ((now - fall) * (far - before) > 0)
                ahead = np.clip(ahead, far / _LONGEST_STRIDE, far * _LONGEST_STRIDE)
                move = ((u - peak[going]) * (ahead / far)[:, None])[goes_on]
                going, before, fall, far = (x[goes_on] for x in (going, far, now, ahead))
        return ends

    def _one(self, place: int) -> tuple[Kernel, Solution]:
        row = self.rows[place]
        return self.kernel.alone(row), Solution(*(field[row, None] for field in self.solution))

    def _alone(self, place: int, index: int, side: int) -> profile.End:
        stderr = np.sqrt(self.covariance[self.rows[place], index, index])
        return profile.of_parameter(*self._one(place), index, stderr).end(side, self.level)
