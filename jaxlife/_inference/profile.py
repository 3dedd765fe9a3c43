"""Profile likelihood: hold one parameter, and let everything else adjust."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxlife._inference.quantities import critical_value
from jaxlife._solve.kernel import Kernel
from jaxlife._solve.spikes import spike_times
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import Solution

STEPS = 200
FURTHEST = 300.0
"""On a log scale: beyond this a profile is taken never to cross."""
_DOUBLINGS, _OVERSHOOT = 24, 1.01
_AT_THRESHOLD = 1e-3  # in deviance: a root that misses by more is a jump
_NEAR_A_SPIKE, _PAST_A_SPIKE = 1e-5, 1e-2  # in first strides


class Point(NamedTuple):
    """`wanted` is where the profile was asked for, and `reached` where it was evaluated."""

    wanted: float
    reached: float
    deviance: float
    u: np.ndarray


class End(NamedTuple):
    position: float
    """Infinite if the end is open, and NaN if a spike of the likelihood comes first."""
    u: np.ndarray
    """The furthest point that was found within the likelihood region."""
    is_settled: bool = True
    """False if the search ran out of steps, with no crossing and short of the horizon."""


@dataclass(frozen=True)
class Profile:
    """A profile along one unconstrained coordinate, followed outward from `peak`."""

    solve: Callable[[float, np.ndarray], Point]
    peak: Point
    stride: float
    horizon: tuple[float, float]
    """An end beyond these is open."""
    is_spike: Callable[[Point], bool] = lambda _: False
    """Whether a point has left a local maximum for a spike of the likelihood."""

    def deviances(self, wanted: np.ndarray) -> np.ndarray:
        """Twice the fall in log-likelihood at each position, working outward from the peak.

        It is NaN from the first spike on, where floating point alone decides how high a run gets.
        """
        result = np.full(len(wanted), np.nan)
        for side in (-1, 1):
            path = [self.peak]
            for index in np.argsort(side * wanted):
                if side * (wanted[index] - self.peak.wanted) >= 0:
                    path.append(self._continued(path, wanted[index]))
                    if self.is_spike(path[-1]):
                        break
                    result[index] = path[-1].deviance
        return result

    def _continued(self, path: list[Point], wanted: float) -> Point:
        """Solve from the last point, from the line through the last two, and from the peak."""
        last, before = path[-1], path[-min(2, len(path))]
        span = last.wanted - before.wanted
        ahead = (wanted - last.wanted) / span * (last.u - before.u) if span else 0.0
        return self.solve(wanted, np.stack([last.u, last.u + ahead, self.peak.u]))

    def end(self, side: int, level: float) -> End:
        """Stride toward `side`, -1 or 1, until the threshold is passed, and find the crossing."""
        from scipy.optimize import brentq

        path, stride, root = [self.peak], self.stride, critical_value(level)
        spikes: list[float] = []
        edge = self.peak.wanted + _OVERSHOOT * (self.horizon[side > 0] - self.peak.wanted)

        def excess(wanted: float) -> float:
            point = self._continued(path, wanted)
            if self.is_spike(point):
                spikes.append(wanted)
                return root
            if point.deviance < root**2 and side * (wanted - path[-1].wanted) > 0:
                path.append(point)
            return np.sqrt(np.clip(point.deviance, 0.0, 1e6)) - root

        for _ in range(_DOUBLINGS):
            inner, outer = path[-1].wanted, path[-1].wanted + side * stride
            # A stride far past the horizon would meet overflow, which can look like a crossing.
            if side * (edge - inner) > 0:
                outer = side * min(side * outer, side * edge)
            if excess(outer) < 0:
                stride *= 2
                if side * (path[-1].reached - self.horizon[side > 0]) > 0:
                    return End(side * np.inf, path[-1].u)
                continue
            if excess(inner) >= 0:
                return End(path[-1].reached, path[-1].u)
            # A spike counts as beyond the threshold, so that a crossing before it is found.
            close = _NEAR_A_SPIKE if spikes else 1e-9
            crossing = brentq(excess, inner, outer, xtol=close * self.stride)
            point = self._continued(path, crossing)
            if abs(point.deviance - root**2) < _AT_THRESHOLD:
                return End(point.reached, point.u)
            if spikes and abs(spikes[-1] - crossing) < 4 * _NEAR_A_SPIKE * self.stride:
                return self._at_a_spike(path, crossing + side * _PAST_A_SPIKE * self.stride)
            # A jump is a run that lost the valley, or the edge of floating point: not a crossing.
            stride = max(stride / 8, self.stride / 8)
        last = path[-1]
        # A function may have a bound of its own, short of its range.
        is_bounded = abs(last.wanted - last.reached) > 2 * self.stride
        return End(last.reached if is_bounded else side * np.inf, last.u, is_settled=False)

    def _at_a_spike(self, path: list[Point], beyond: float) -> End:
        """It is an end only if nothing beyond it is possible, as for a threshold."""
        is_an_edge = self._continued(path, beyond).deviance == np.inf
        return End(path[-1].reached if is_an_edge else np.nan, path[-1].u)


def of_parameter(kernel: Kernel, solution: Solution, index: int, stderr: float) -> Profile:
    held, unit, peak = np.arange(solution.u.shape[1]) == index, solution.unit[0], solution.u[0]

    def solve(wanted: float, starts: np.ndarray) -> Point:
        runs = kernel.run(np.zeros(1), np.where(held, wanted, starts), unit, STEPS, held)
        best = runs.take(runs.value.argmin())
        return Point(wanted, wanted, 2 * float(best.value - solution.value[0]), best.u)

    stride = min(stderr, unit[index]) if stderr > 0 else unit[index]
    top = Point(peak[index], peak[index], 0.0, peak)
    reach = np.inf if kernel.model.ranges[index].is_line else FURTHEST
    horizon = peak[index] - reach, peak[index] + reach
    return Profile(solve, top, stride, horizon, spike_test(kernel, solution))


def spike_test(kernel: Kernel, solution: Solution) -> Callable[[Point], bool]:
    """Only the estimate of an irregular model is a local maximum, with higher ground elsewhere."""
    is_local = kernel.model.is_irregular and solution.status[0] == Status.CONVERGED

    def is_spike(point: Point) -> bool:
        if not (is_local and np.isfinite(point.deviance)):
            return False
        return point.deviance < -_AT_THRESHOLD or len(spike_times(kernel, 0, point.u)) > 0

    return is_spike
