"""The profile likelihood of any measure of a regression, which a spring pins in place.

Wherever the spring settles, no other point with that value of the measure is more likely, so the
answer lies exactly on the profile. The spring's own curvature is taken to first order: that slows
the last steps a little, and does not move the place where they end.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxlife._inference.profile import FURTHEST, STEPS, Point, Profile
from jaxlife._regression.fitted import Fitted
from jaxlife._regression.measures import Measure
from jaxlife._solve.newton import Expansion
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import NO_MAXIMUM

_STIFFNESS = 100.0  # in units of the likelihood's own: it gives by a hundredth of the distance
_TIGHTENINGS, _ON_TARGET = 8, 1e-9
# In ordinary changes. A runaway has gained all it can long before, and further on it overflows.
_FURTHEST_RUNAWAY = 30.0


def profile_of(fitted: Fitted, measure: Measure, is_exact: bool = False) -> Profile:
    """For a measure of one value. If it `is_exact`, the spring is pulled on until it is there."""
    if (
        fitted.status in (Status.STEP_LIMIT, Status.NOT_FINITE)
        or NO_MAXIMUM in fitted.solution.drift
    ):
        raise ValueError(
            "This regression did not reach the top of its likelihood: see its message."
        )
    kernel, lowest = fitted.setting.kernel, fitted.solution.value[0]
    (centre,), (gradient,) = measure(fitted.solution.u)
    ordinary, error = float(np.abs(gradient * fitted.unit).max()), float(fitted.stderr(gradient))
    stride = min(error, ordinary) if error > 0 else ordinary
    # The solver's weights have been divided by this, and a deviance is in the user's.
    scale = fitted.setting.scale

    def settled(target: float, stiffness: float, starts: np.ndarray) -> tuple[Any, float, float]:
        def pulled(rows: np.ndarray, point: np.ndarray) -> Expansion:
            at: Any = kernel.objective(rows, point)
            values, slopes = measure(point.T)
            pull, slopes = stiffness * (values - target), slopes.T
            curvature = at.hessian + stiffness * slopes * slopes[:, None]
            return Expansion(
                at.value + pull * (values - target) / 2, at.gradient + pull * slopes, curvature
            )

        runs = replace(kernel, objective=pulled).run(np.zeros(1), starts, fitted.unit, STEPS)
        best = runs.take(runs.value.argmin())
        reached = float(measure(best.u[None])[0][0])
        with np.errstate(all="ignore"):
            return best.u, reached, best.value - lowest - stiffness * (reached - target) ** 2 / 2

    def solve(wanted: float, starts: np.ndarray) -> Point:
        spread = max(stride, abs(wanted - centre) / 8) if error > 0 else stride
        stiffness, target = _STIFFNESS / spread**2, wanted
        u, reached, fall = settled(target, stiffness, starts)
        for _ in range(_TIGHTENINGS * is_exact):
            if not abs(reached - wanted) > _ON_TARGET * stride:
                break
            # The force that it took is kept, and the spring is made stiffer.
            target, stiffness = wanted + (target - reached) / 4, 4 * stiffness
            u, reached, fall = settled(target, stiffness, u[None])
        return Point(wanted, reached, 2 * scale * fall if np.isfinite(fall) else np.inf, u)

    reach = ordinary * (FURTHEST if error > 0 else _FURTHEST_RUNAWAY)
    peak = Point(centre, centre, 0.0, fitted.point)
    return Profile(solve, peak, stride, (centre - reach, centre + reach))
