"""Find a regression's optimum, and reach the verdict that any fit would."""

from typing import NamedTuple

import numpy as np

from jaxlife._data.batch import Batch
from jaxlife._families.ranges import LINE
from jaxlife._regression.layout import Layout
from jaxlife._solve.engine import Ground, Problem, solve
from jaxlife._solve.linear_kernel import Coordinates, LinearKernel
from jaxlife._solve.linear_sums import LinearSums, Predictor
from jaxlife._solve.starts import starts
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import FLAT, Solution, search

_FIRST_STEPS = 60
_SEVERAL_OPTIMA = 3  # a family with so many parameters is always searched from several starts
_STARTS, _MOST_ROWS_SEARCHED = 4, 20_000


class Beginning(NamedTuple):
    home: np.ndarray
    """An ordinary point, from which the first run starts."""
    unit: np.ndarray
    others: np.ndarray
    """More starts, by start and coordinate."""
    is_searched: bool = False
    """Whether those are tried even if the first run ends at a strict minimum."""


def kernel_of(layout: Layout, likelihood: LinearSums, is_brief: bool = False) -> LinearKernel:
    ranges = [LINE] * len(layout.frozen)
    for j in layout.constants:
        ranges[layout.stretches[j].start] = layout.model.ranges[j]
    coordinates = Coordinates(layout.base.family, layout.names, ranges)
    return LinearKernel(coordinates, likelihood, layout.frozen, is_brief)


def beginning_of(
    problem: Problem, batch: Batch, layout: Layout, predictors: list[Predictor], mass: np.ndarray
) -> Beginning:
    """The starts of a fit without covariates, with every row as near to each as it can be."""
    ground, share = Ground(problem, batch), mass / mass.sum()
    _, members, unit = ground.found
    is_hard = members.shape[1] >= _SEVERAL_OPTIMA or not problem.model.support.is_plain
    if is_hard:
        plain = solve(problem, batch, ground)
        several = starts(problem.atlas, ground.outlines(np.arange(1)), _STARTS)[0][0]
        found = [plain.u, members] if plain.status[0] == Status.CONVERGED else [members, plain.u]
        members = np.vstack([*found, several])
    wanted = np.column_stack([members, np.zeros(len(members))]).T
    points = np.hstack(
        [
            np.outer(level, basis @ share) - (0.0 if offset is None else basis @ (share * offset))
            for level, (basis, offset, _) in zip(wanted, predictors)
        ]
    )
    points[:, layout.frozen] = 0.0
    is_searched = is_hard and len(mass) <= _MOST_ROWS_SEARCHED
    return Beginning(points[0], layout.spread(unit[0], 1.0), points[1:], is_searched)


def solved(
    problem: Problem, layout: Layout, kernel: LinearKernel, count: int, beginning: Beginning
) -> Solution:
    """For each of the kernel's samples: one run, and then a search for those that need it."""
    rows = np.arange(count)
    home, unit, others = (np.broadcast_to(x, (count, *x.shape)) for x in beginning[:3])
    first = kernel.run(rows, home, unit, _FIRST_STEPS)
    solution = Solution.of(first, Status.CONVERGED, unit.copy())
    if len(hard := np.flatnonzero(~first.strict | beginning.is_searched)):
        points = np.concatenate([first.u[hard, None], others[hard]], 1)
        redundant = np.zeros(home.shape[1], bool)
        for j in layout.constants[: len(problem.model.free)]:
            redundant[layout.stretches[j].start] = [*problem.atlas.redundant, False][j]
        found = search(kernel, hard, home[hard], points, unit[hard], redundant)  # type: ignore[arg-type]
        solution.put(hard, found)
    if layout.frozen.any():
        solution.status[solution.status == Status.CONVERGED] = Status.UNIDENTIFIED
        solution.drift[:, layout.frozen] = FLAT
        solution.u[:, layout.frozen] = 0.0
    return solution
