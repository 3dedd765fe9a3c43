"""What more can be found out about one fit that has no estimate. A batch does not wait for it."""

from dataclasses import dataclass, replace

import numpy as np

from jaxlife._data.batch import Batch
from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._solve.engine import Ground, Problem, solve
from jaxlife._solve.kernel import Kernel
from jaxlife._solve.spikes import spike_times
from jaxlife._solve.status import Status
from jaxlife._solve.valleys import held_at
from jaxlife._solve.verdict import LEVEL, Solution, tolerance

# Of the log of the largest float. A formula that squares a parameter overflows at a half.
_OUT_OF_RANGE = 0.4
# The gain from each doubling of a coordinate, over that from the doubling before. Toward a limit
# the ratio is steady, and a half or less. Toward an optimum it starts at 1, and then falls.
_UNDIMINISHED, _FALLING = 0.75, 0.1
_ASIDE = 1e-6  # of a fixed value: near enough to stand for it, and far enough to keep ten digits
_SAME_LIMIT = 1e-3  # of an objective, from either side of that value


@dataclass(frozen=True)
class Diagnosis:
    spikes: tuple[float, ...] = ()
    """The times at which the density grows without bound."""
    out_of_range: str | None = None
    """A parameter that floating point cannot follow to its optimum."""
    supremum: tuple[float, float] | None = None
    """The log-likelihood's limit, if floating point stops short of it, and how far short."""
    singular: tuple[str, float] | None = None
    """A fixed parameter at whose value the formula is 0/0, and a value beside it that works."""


def diagnose(problem: Problem, batch: Batch, solution: Solution) -> Diagnosis:
    status, u = solution.status[0], solution.u[0]
    if status == Status.NOT_FINITE:
        return Diagnosis(singular=_singular_value(problem, batch))
    if status != Status.BOUNDARY or np.isnan(u).any():
        return Diagnosis()
    kernel, _ = next(problem.kernels(batch, np.arange(1)))
    if len(spikes := spike_times(kernel, 0, u)):
        return Diagnosis(spikes=tuple(spikes.tolist()))
    return _beyond_the_floats(kernel, Ground(problem, batch), solution)


def _beyond_the_floats(kernel: Kernel, ground: Ground, solution: Solution) -> Diagnosis:
    """If a parameter ran out of floats, its last three doublings show what lay ahead."""
    u, rows = solution.u, np.arange(1)
    is_logged = np.array([not limits.is_line for limits in kernel.model.ranges])
    size = np.abs(u[0]) * is_logged * (np.abs(solution.drift[0]) == 1)
    if size.max() < _OUT_OF_RANGE * np.log(np.finfo(u.dtype).max):
        return Diagnosis()
    lead, values = size.argmax(keepdims=True), [solution.value[0]]
    for _ in range(3):
        back = held_at(kernel, rows, u, ground.homes(rows), solution.unit, lead, u[0, lead] / 2)
        u, values = back.u, [*values, back.value[0]]
    with np.errstate(all="ignore"):
        last, before, first = np.diff(values)
        ratio, earlier_ratio = last / before, before / first
    if not LEVEL * tolerance(kernel, values[0]) < last < np.inf:
        return Diagnosis()
    if ratio > _UNDIMINISHED or ratio < earlier_ratio - _FALLING:
        return Diagnosis(out_of_range=kernel.model.free[lead[0]])
    if kernel.estimator != MaximumLikelihood() or not 0 < ratio < earlier_ratio + _FALLING:
        return Diagnosis()
    to_come = float(last * ratio / (1 - ratio))
    return Diagnosis(supremum=(to_come - float(values[0]), to_come))


def _singular_value(problem: Problem, batch: Batch) -> tuple[str, float] | None:
    """A formula that fails at a value, and agrees with itself on both sides, is 0/0 there."""
    for index, name in enumerate(problem.model.known):
        step = _ASIDE * (abs(problem.fixed[index]) or 1.0) * np.eye(len(problem.fixed))[index]
        below, above = (
            solve(replace(problem, fixed=problem.fixed + side * step, solver=None), batch).value[0]
            for side in (-1, 1)
        )
        if np.isfinite(above) and np.isclose(below, above, _SAME_LIMIT, _SAME_LIMIT):
            return name, float(problem.fixed[index] + step[index])
    return None
