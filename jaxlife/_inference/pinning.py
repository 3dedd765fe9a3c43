"""The profile likelihood of a function of the distribution, which a spring pins in place.

Wherever the spring settles, no other point with that function's value is more likely: so the
answer lies exactly on the profile, if not exactly where it was asked for. A spring has no grip on
a function that is flat about the estimate, such as a count of failures that has reached its
ceiling. That profile is begun instead from the edge of the likelihood region.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._estimators.base import Sum, UsersFunction
from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._families.law import FamilyLaw
from jaxlife._inference.profile import FURTHEST, STEPS, End, Point, Profile, spike_test
from jaxlife._inference.quantities import Quantity, positions
from jaxlife._inference.scales import LINEAR, Scale
from jaxlife._solve.kernel import Kernel
from jaxlife._solve.verdict import Solution

# A soft spring first, because a stiff one makes a narrow valley to travel along.
_STIFFNESSES = (1.0, 1e4)
_LEAST_STRIDE = 1e-12  # of a position: a shorter one is lost to rounding


@dataclass(frozen=True)
class Spring:
    """Pulls one of a function's values toward a wanted position."""

    function: UsersFunction
    scale: Scale

    def __call__(self, law: FamilyLaw, wanted: Array, component: Array) -> Array:
        found = positions(self.function, law, self.scale)
        return (jnp.where(jnp.arange(len(found)) == component, found, 0.0).sum() - wanted) ** 2 / 2


@dataclass(frozen=True, repr=False, kw_only=True)
class Pinned(MaximumLikelihood):
    spring: Spring

    def sums(self, data: Any) -> list[Sum]:
        observations, stiffness, *columns = data
        return [*super().sums(observations), Sum(self.spring, (), stiffness, tuple(columns))]


@dataclass(frozen=True)
class PinnedValue:
    """One value of a function, as a position on a scale, under one fit's likelihood."""

    kernel: Kernel
    solution: Solution
    quantity: Quantity
    component: int
    scale: Scale
    outline: Callable[[], np.ndarray]
    """Points around the edge of the likelihood region, which take some time to find."""

    def end(self, side: int, level: float, stderr: float) -> float:
        """`stderr` is that of the position, or NaN for a fit that has none."""
        peak = self.solution.u[0]
        (centre,) = self._positions(peak[None])
        if np.isfinite(centre) and not stderr <= _LEAST_STRIDE * abs(centre):
            found = self._followed(side, level, peak, stderr)
            if found.is_settled:
                return found.position
        points = np.vstack([peak, self.outline()])
        reached = self._positions(points)
        if np.isnan(reached).all():
            return np.nan
        outermost = np.nanargmax(side * reached)
        if np.isinf(reached[outermost]):
            return reached[outermost]
        spread = np.ptp(reached[np.isfinite(reached)])
        found = self._followed(side, level, points[outermost], spread / 4)
        return side * np.maximum(side * found.position, side * reached[outermost])

    def _positions(self, u: np.ndarray) -> np.ndarray:
        return self.quantity.values(u, self.scale)[:, self.component]

    def _followed(self, side: int, level: float, start: np.ndarray, stride: float) -> End:
        (centre,), scale = self._positions(start[None]), self.scale
        if scale is LINEAR:
            stride = stride if stride > 0 else max(abs(centre), np.finfo(float).tiny)
            horizon = -np.inf, np.inf
        else:
            stride = min(stride, 1.0) if stride > 0 else 1.0
            with np.errstate(over="ignore"):
                z = np.clip(scale.expanded(centre), -2 * FURTHEST, 2 * FURTHEST)
            horizon = scale.compressed(min(z, 0) - FURTHEST), scale.compressed(max(z, 0) + FURTHEST)
        pinned = replace(
            self.kernel, estimator=Pinned(spring=Spring(self.quantity.function, scale))
        )

        def solve(wanted: float, starts: np.ndarray) -> Point:
            # Far from the start, the distance that was needed is the better measure of the spread.
            spread = max(stride, abs(wanted - centre) / 8)
            for stiffness in np.array(_STIFFNESSES) / spread**2:
                columns = (np.full((1, 1), x, float) for x in (stiffness, wanted, self.component))
                sprung = replace(pinned, data=(self.kernel.data, *columns))
                runs = sprung.run(np.zeros(1), starts, self.solution.unit[0], STEPS)
                starts = runs.u
            best = runs.take(runs.value.argmin())
            (reached,) = self._positions(best.u[None])
            with np.errstate(all="ignore"):
                fall = best.value - self.solution.value[0] - stiffness * (reached - wanted) ** 2 / 2
            return Point(wanted, reached, 2 * fall if np.isfinite(fall) else np.inf, best.u)

        top, is_spike = Point(centre, centre, 0.0, start), spike_test(self.kernel, self.solution)
        return Profile(solve, top, stride, horizon, is_spike).end(side, level)
