"""Profile likelihood: hold one parameter, or one function, and let everything else adjust."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlife._estimators.base import Sum, UsersFunction
from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._families.law import FamilyLaw
from jaxlife._families.ranges import Range
from jaxlife._inference.quantities import Quantity, critical_value, flattened
from jaxlife._solve.kernel import Kernel
from jaxlife._solve.verdict import Solution

_STEPS = 200
_DOUBLINGS = 24
_FURTHEST = 300.0  # on a log scale: beyond this the profile is taken never to cross
_STIFFNESS = 1e4


class Point(NamedTuple):
    """`wanted` is where the profile was asked for, and `reached` where it was evaluated."""

    wanted: float
    reached: float
    deviance: float
    u: np.ndarray


@dataclass(frozen=True)
class Profile:
    """A profile along one unconstrained coordinate, which `limits` maps back."""

    solve: Callable[[float, np.ndarray], Point]
    peak: Point
    stride: float
    limits: Range

    def interval(self, level: float) -> tuple[float, float]:
        root = critical_value(level)
        with np.errstate(over="ignore"):
            low, high = (self.limits.constrain(self._end(side, root), np) for side in (-1, 1))
        return float(low), float(high)

    def deviances(self, values: np.ndarray) -> np.ndarray:
        """Twice the fall in log-likelihood at each value, working outward from the peak."""
        wanted, result = self.limits.unconstrain(values, np), np.empty(len(values))
        for side in (-1, 1):
            path = [self.peak]
            for index in np.argsort(side * wanted):
                if side * (wanted[index] - self.peak.wanted) >= 0:
                    path.append(self._continued(path, wanted[index]))
                    result[index] = path[-1].deviance
        return result

    def _continued(self, path: list[Point], wanted: float) -> Point:
        """Solve from the last point, from the line through the last two, and from the peak."""
        last, before = path[-1], path[-min(2, len(path))]
        span = last.wanted - before.wanted
        ahead = (wanted - last.wanted) / span * (last.u - before.u) if span else 0.0
        return self.solve(wanted, np.stack([last.u, last.u + ahead, self.peak.u]))

    def _end(self, side: int, root: float) -> float:
        from scipy.optimize import brentq

        path, stride = [self.peak], self.stride

        def excess(wanted: float) -> float:
            point = self._continued(path, wanted)
            if point.deviance < root**2 and side * (wanted - path[-1].wanted) > 0:
                path.append(point)
            return np.sqrt(np.clip(point.deviance, 0.0, 1e6)) - root

        for _ in range(_DOUBLINGS):
            inner, outer = path[-1].wanted, path[-1].wanted + side * stride
            if excess(outer) < 0:
                stride *= 2
                if not self.limits.is_line and side * (outer - self.peak.wanted) > _FURTHEST:
                    break
                continue
            if excess(inner) >= 0:
                return path[-1].reached
            crossing = brentq(excess, inner, outer, xtol=1e-9 * self.stride)
            point = self._continued(path, crossing)
            if abs(point.deviance - root**2) < 1e-3:
                return point.reached
            # A jump is a run that lost the valley, or the edge of floating point: not a crossing.
            stride = max(stride / 8, self.stride / 8)
        last = path[-1]
        # A function may have a bound of its own, short of its range.
        return last.reached if abs(last.wanted - last.reached) > 2 * self.stride else side * np.inf


def of_parameter(kernel: Kernel, solution: Solution, index: int, stderr: float) -> Profile:
    held, unit, peak = np.arange(solution.u.shape[1]) == index, solution.unit[0], solution.u[0]

    def solve(wanted: float, starts: np.ndarray) -> Point:
        runs = kernel.run(np.zeros(1), np.where(held, wanted, starts), unit, _STEPS, held)
        best = runs.take(runs.value.argmin())
        return Point(wanted, wanted, 2 * float(best.value - solution.value[0]), best.u)

    stride = min(stderr, unit[index]) if stderr > 0 else unit[index]
    top = Point(peak[index], peak[index], 0.0, peak)
    return Profile(solve, top, stride, kernel.model.ranges[index])


@dataclass(frozen=True)
class _Spring:
    """Pulls one function of the distribution toward a wanted value."""

    function: UsersFunction
    component: int
    limits: Range

    def __call__(self, law: FamilyLaw, wanted: Array) -> Array:
        position = self.limits.unconstrain(flattened(self.function, law)[self.component])
        return (position - wanted) ** 2 / 2


@dataclass(frozen=True, repr=False, kw_only=True)
class _Pinned(MaximumLikelihood):
    """The likelihood with a spring on one function.

    Wherever the spring settles, no other point with that function's value is more likely: so the
    answer lies exactly on the profile, if not exactly where it was asked for.
    """

    spring: _Spring

    def sums(self, data: Any) -> list[Sum]:
        observations, wanted, stiffness = data
        return [*super().sums(observations), Sum(self.spring, (), stiffness, (wanted,))]


def of_quantity(
    kernel: Kernel,
    solution: Solution,
    quantity: Quantity,
    component: int,
    limits: Range,
    stderr: float,
) -> Profile:
    def position(u: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(limits.unconstrain(quantity.values(u[None])[0, component], np))

    centre = position(solution.u[0])
    stride = stderr * np.exp(-limits.log_slope(centre, np))
    ordinary = max(abs(centre), 1e-300) if limits.is_line else 1.0
    stride = (stride if limits.is_line else min(stride, 1.0)) if stride > 0 else ordinary
    pinned = replace(
        kernel, estimator=_Pinned(spring=_Spring(quantity.function, component, limits))
    )

    def solve(wanted: float, starts: np.ndarray) -> Point:
        # A soft spring first, because a stiff one makes a narrow valley to travel along.
        for stiffness in np.array([1.0, _STIFFNESS]) / stride**2:
            sprung = replace(
                pinned, data=(kernel.data, np.array([[wanted]]), np.array([[stiffness]]))
            )
            runs = sprung.run(np.zeros(1), starts, solution.unit[0], _STEPS)
            starts = runs.u
        best = runs.take(runs.value.argmin())
        reached = position(best.u)
        fall = float(best.value - solution.value[0]) - stiffness * (reached - wanted) ** 2 / 2
        return Point(wanted, reached, 2 * fall if np.isfinite(fall) else np.inf, best.u)

    return Profile(solve, Point(centre, centre, 0.0, solution.u[0]), stride, limits)
