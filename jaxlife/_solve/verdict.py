"""The second pass: search hard samples from many starts, and say why a search did not converge.

The verdict comes from the objective alone. Each parameter in turn is held a little further out,
and some way back, while the others adjust. If neither makes the fit worse, the parameter is not
identified. If only going back does, it is running to a boundary. If the fit still changes on the
way out, the run had only stalled, and its valley is followed further before anything is said.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxlife._programs.jets import pairs, square
from jaxlife._programs.notice import waiting
from jaxlife._solve.kernel import Kernel
from jaxlife._solve.run import Runs
from jaxlife._solve.spikes import spike_times
from jaxlife._solve.status import Status
from jaxlife._solve.valleys import (
    NARROW,
    OVERFLOWING,
    held_at,
    share_of_range,
    turned_run,
    unturned,
)

SEARCH_STEPS = 400
_PROBE_STEPS = 60
_MANY_STARTS, _PROMISING = 50, 6
_SAME_VALUE = 1e-9  # of an objective's size: what the solver's own tolerance leaves unsettled

# Distances are from the sample's ordinary start, in ordinary changes of a coordinate.
_NUDGE = 0.3  # the least probe: enough to show a curvature, and too little to leave a valley
_MOVED = 0.5  # nearer than this, a parameter has not set out for any boundary
_ON_A_ROUTE = 1.0  # beyond this, the way that it came is the valley's direction
_LONG_WAY, _RETREAT = 3.0, 0.8  # from this far, go this share of the way back, to find the slope
FAR = 12.0
"""A distance at which rounding can hide the slope that is left."""

_CARRIED = 0.1  # a parameter that follows a runaway's nudge by this share of it is running too
_DOUBLINGS = 12  # of the distance along a bent valley
_LAST_LOG = 0.99  # of the log of the largest float: as far as a parameter is taken

LEVEL = 1e3
"""A curvature or a gain below this many tolerances is none at all."""
_ROOT = 1e-12  # half the squared residual of equations that hold to six digits

FLAT = 2
"""In `Solution.drift`, a parameter that is not identified. +1 and -1 mark one running away."""
CORNER = 3
"""A parameter that puts an end of the support on a failure, at an optimum."""
BESIDE_A_SPIKE, NO_MAXIMUM = 4, 5
"""For all the parameters: the likelihood is unbounded, and has a regular maximum, or has none."""


class Solution(NamedTuple):
    """Each sample's best point in unconstrained coordinates, with its verdict."""

    u: np.ndarray
    value: np.ndarray
    status: np.ndarray
    drift: np.ndarray
    unit: np.ndarray
    hessian: np.ndarray
    """The objective's lower triangle, at or just beside its optimum."""

    @classmethod
    def of(cls, runs: Runs, status: Any, unit: np.ndarray, drift: Any = 0) -> "Solution":
        status, drift = np.full(len(unit), status, np.int8), np.full(unit.shape, drift, np.int8)
        return cls(runs.u, runs.value, status, drift, unit, runs.hessian)

    @classmethod
    def without_estimates(cls, count: int, size: int) -> "Solution":
        u, value, hessian = (np.full((count, *s), np.nan) for s in ([size], [], [len(pairs(size))]))
        return cls.of(Runs(u, value, None, None, hessian), Status.BOUNDARY, np.ones((count, size)))

    def put(self, rows: Any, other: "Solution") -> None:
        for field, values in zip(self, other):
            field[rows] = values


def search(
    kernel: Kernel,
    rows: np.ndarray,
    home: np.ndarray,
    starts: np.ndarray,
    unit: np.ndarray,
    redundant: np.ndarray,
) -> Solution:
    """The best of several runs for each row. `home` is an ordinary point for that sample.

    `redundant` marks the parameters that no data could identify.
    """
    name = kernel.model.family.__name__
    with waiting(f"searching for the optimum of {name}, from {starts.shape[1]} starts"):
        steps = SEARCH_STEPS
        if kernel.estimator.solves_equations and starts.shape[1] > _MANY_STARTS:
            starts, steps = _most_promising(kernel, rows, starts, unit), _PROBE_STEPS
        runs = kernel.run(rows[:, None], starts, unit[:, None], steps, is_far=True)
    solution = verdict_on(kernel, rows, runs, home, unit, redundant)
    # A likelihood that climbs a spike has its estimate at the best local maximum, if there is one.
    for i in np.flatnonzero((solution.status == Status.BOUNDARY) & runs.strict.any(1)):
        if len(spike_times(kernel, rows[i], solution.u[i])):
            best = runs.take(([i], [np.where(runs.strict[i], runs.value[i], np.inf).argmin()]))
            solution.put([i], Solution.of(best, Status.CONVERGED, unit[[i]], BESIDE_A_SPIKE))
    return solution


def _most_promising(
    kernel: Kernel, rows: np.ndarray, starts: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """Any root will do, and a pass over a mixture's moments is costly: so only a few starts run."""
    values = kernel.run(rows[:, None], starts, unit[:, None], 1).value
    return np.take_along_axis(starts, values.argsort(1)[:, :_PROMISING, None], 1)


def verdict_on(
    kernel: Kernel,
    rows: np.ndarray,
    runs: Runs,
    home: np.ndarray,
    unit: np.ndarray,
    redundant: np.ndarray,
) -> Solution:
    """On the best of each row's runs."""
    name, best = kernel.model.family.__name__, _best(kernel, runs, home, unit)
    status = np.where(np.isfinite(best.value), Status.CONVERGED, Status.NOT_FINITE)
    solution = Solution.of(best, status, unit)
    stuck = np.flatnonzero(~best.strict & np.isfinite(best.value))
    if len(stuck):
        with waiting(f"finding why {name} has no optimum"):
            where = rows[stuck], best.take(stuck), home[stuck], unit[stuck]
            solution.put(stuck, _explain(kernel, *where, redundant))
    return solution


def tolerance(kernel: Kernel, value: np.ndarray) -> np.ndarray:
    return _SAME_VALUE * (np.abs(value) + kernel.estimator.floor)


def _best(kernel: Kernel, runs: Runs, home: np.ndarray, unit: np.ndarray) -> Runs:
    """Among the runs that tie for the lowest value: a strict minimum, and the nearest to home."""
    value = runs.value
    if kernel.estimator.is_local:
        value = np.where(runs.strict.any(1, keepdims=True) & ~runs.strict, np.inf, value)
    lowest = value.min(1, keepdims=True)
    tied = value <= lowest + tolerance(kernel, lowest)
    distance = np.nan_to_num(np.abs((runs.u - home[:, None]) / unit[:, None]).sum(2), nan=np.inf)
    order = np.lexsort((distance, ~runs.strict, ~tied), axis=1)
    return runs.take((np.arange(len(home)), order[:, 0]))


class _Probes(NamedTuple):
    """What happens when each parameter in turn is held, by sample and parameter."""

    inward: np.ndarray
    outward: np.ndarray
    """The rise in the objective, some way back and a little further out."""
    carried: np.ndarray
    """On the last axis, how far every parameter moved in that outward probe."""


def _probed(
    kernel: Kernel, rows: np.ndarray, best: Runs, home: np.ndarray, unit: np.ndarray
) -> _Probes:
    size = home.shape[1]
    travel = (best.u - home) / unit
    distance, sign = np.abs(travel), np.where(travel < 0, -1, 1)
    # A parameter that has come far is moved along the route it took, and the others with it.
    route = travel[:, None] / np.maximum(distance, _ON_A_ROUTE)[..., None]
    route = np.where(distance[..., None] > _ON_A_ROUTE, route, np.eye(size) * sign[..., None])
    back = np.where(distance > _LONG_WAY, _RETREAT * distance, np.maximum(_NUDGE, distance / 2))
    moves = np.stack([-back[..., None] * route, _NUDGE * route], axis=1)
    points = best.u[:, None, None] + unit[:, None, None] * moves
    probes = kernel.run(
        rows[:, None, None], points, unit[:, None, None], _PROBE_STEPS, np.eye(size)
    )
    inward, outward = (probes.value[:, side] - best.value[:, None] for side in (0, 1))
    return _Probes(inward, outward, (probes.u[:, 1] - best.u[:, None]) / unit[:, None])


def _explain(
    kernel: Kernel,
    rows: np.ndarray,
    best: Runs,
    home: np.ndarray,
    unit: np.ndarray,
    redundant: np.ndarray,
) -> Solution:
    probes = _probed(kernel, rows, best, home, unit)
    status, drift = _judged(kernel, best, (best.u - home) / unit, unit, probes, redundant)
    change = np.where(np.isfinite(probes.outward), probes.outward, 0.0)
    matters = LEVEL * tolerance(kernel, best.value)[:, None]

    is_bent = (change < -matters).any(1) & (status == Status.BOUNDARY)
    if len(bent := np.flatnonzero(is_bent)):
        where = rows[bent], best.take(bent), home[bent], unit[bent]
        ahead = _chased(kernel, *where, runaways=np.abs(drift[bent]) == 1)
        gains = ahead.value < best.value[bent]
        best.put(bent[gains], ahead.take(gains))
    if not redundant.any():
        has_room = share_of_range(kernel.model, best.u).max(1) < OVERFLOWING
        is_narrow = ~best.strict & (np.abs(best.conditioning) < NARROW) & has_room
        for i in np.flatnonzero(is_narrow & (np.abs(change) > matters).all(1)):
            run, axes = turned_run(kernel, rows[i], best.u[i], square(best.hessian[i]), unit[i])
            if run.strict and run.value <= best.value[i] + matters[i, 0]:
                best.put(i, run._replace(hessian=unturned(run.hessian, axes)))
    status[best.strict], drift[best.strict] = Status.CONVERGED, 0
    for i in np.flatnonzero(status == Status.STEP_LIMIT):
        if len(spike_times(kernel, rows[i], best.u[i])):
            status[i] = Status.BOUNDARY
    if kernel.estimator.solves_equations:
        # However the search ended, what is left over means that the equations have no root.
        status = np.where(best.value > _ROOT, Status.BOUNDARY, status)
    return Solution.of(best, status, unit, drift)


def _judged(
    kernel: Kernel,
    best: Runs,
    travel: np.ndarray,
    unit: np.ndarray,
    probes: _Probes,
    redundant: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's status, and each parameter's drift."""
    (inward, outward, carried), size = probes, travel.shape[1]
    distance, sign = np.abs(travel), np.where(travel < 0, -1, 1)
    slack = tolerance(kernel, best.value)[:, None]
    flat = (np.abs(inward) <= slack) & (np.abs(outward) <= slack) | redundant
    open_ended = (outward <= slack) & (distance > _MOVED) | (distance > FAR)
    runaway = (inward > slack) & open_ended & ~redundant
    # A ridge has sides. With no curvature at all, the objective has run into its limit.
    level = np.abs(best.hessian * unit[:, np.array(pairs(size))].prod(2)).max(1, keepdims=True)
    runaway |= (level < LEVEL * slack) & (distance == distance.max(1, keepdims=True)) & ~redundant
    # A parameter's own probe can lose the valley, yet it still has to follow the others.
    leads = (runaway & (outward <= slack))[..., None]
    follows = (leads & (carried * sign[:, None] > _CARRIED * _NUDGE)).any(1)
    runaway |= follows & (inward > slack) & (distance > _ON_A_ROUTE) & ~redundant
    status = np.select(
        [runaway.any(1), flat.any(1)], [Status.BOUNDARY, Status.UNIDENTIFIED], Status.STEP_LIMIT
    )
    return status, np.where(runaway, sign, FLAT * flat)


def _chased(
    kernel: Kernel,
    rows: np.ndarray,
    best: Runs,
    home: np.ndarray,
    unit: np.ndarray,
    runaways: np.ndarray,
) -> Runs:
    """Double the distance of the furthest runaway for as long as that gains, and then let go.

    The last run is free, so that an optimum which lay further out is found after all.
    """
    lead = (np.abs((best.u - home) / unit) * runaways).argmax(1)
    last = _LAST_LOG * np.log(np.finfo(best.u.dtype).max)
    reach = np.array([np.inf if limits.is_line else last for limits in kernel.model.ranges])[lead]
    going = np.arange(len(rows))
    for _ in range(_DOUBLINGS):
        now, start = best.u[going, lead[going]], home[going, lead[going]]
        target = np.clip(2 * now - start, -reach[going], reach[going])
        where = rows[going], best.u[going], home[going], unit[going]
        ahead = held_at(kernel, *where, lead[going], target)
        gains = ahead.value < best.value[going] - tolerance(kernel, best.value[going])
        best.put(going[gains], ahead.take(gains))
        if not len(going := going[gains]):
            break
    return kernel.run(rows, best.u, unit, _PROBE_STEPS)
