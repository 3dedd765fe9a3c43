"""Find a regression's optimum, and reach the verdict that any fit would."""

from typing import Any, NamedTuple

import numpy as np

from jaxlife._data.batch import Batch
from jaxlife._families.ranges import LINE
from jaxlife._regression.layout import Layout
from jaxlife._solve.engine import Ground, Problem, solve
from jaxlife._solve.linear_kernel import Coordinates, LinearKernel
from jaxlife._solve.linear_regularity import LinearJudge
from jaxlife._solve.linear_sums import LinearSums, Predictor
from jaxlife._solve.proposals import redundant
from jaxlife._solve.regularity import search_regular
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import FLAT, Solution, search

_FIRST_STEPS = 60
_SEVERAL_OPTIMA = 3  # a family with so many parameters is always searched from several starts
_MOST_STARTS, _MOST_ROWS_SEARCHED = 24, 20_000


class Beginning(NamedTuple):
    home: np.ndarray
    """An ordinary point, from which the first run starts."""
    unit: np.ndarray
    others: np.ndarray
    """More starts, by start and coordinate."""
    is_searched: bool
    """Whether those are tried even if the first run ends at a strict minimum."""
    has_causes: bool
    """Whether the data tell some failures' causes, and so which component is which."""


def kernel_of(layout: Layout, likelihood: LinearSums, is_brief: bool = False) -> LinearKernel:
    ranges = [LINE] * len(layout.frozen)
    for j in layout.constants:
        ranges[layout.stretches[j].start] = layout.model.ranges[j]
    base = layout.base
    coordinates = Coordinates(base.family, layout.names, ranges, base.support, base.components)
    return LinearKernel(coordinates, likelihood, layout.frozen, is_brief)


def beginning_of(
    problem: Problem, batch: Batch, layout: Layout, predictors: list[Predictor], mass: np.ndarray
) -> Beginning:
    """The starts of a fit without covariates, with every row as near to each as it can be."""
    ground, share = Ground(problem, batch), mass / mass.sum()
    _, members, unit = ground.found
    model = problem.model
    is_hard = len(model.free) >= _SEVERAL_OPTIMA or model.is_irregular or model.is_guessed
    if is_hard:
        plain, several = solve(problem, batch, ground), ground.several(np.arange(1))[0]
        several = several[np.isfinite(several).all(1)]
        several = several[:: -(-len(several) // _MOST_STARTS) or 1]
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
    return Beginning(
        points[0], layout.spread(unit[0], 1.0), points[1:], is_searched, ground.has_causes
    )


def solved(
    problem: Problem, layout: Layout, kernel: LinearKernel, count: int, beginning: Beginning
) -> Solution:
    """For each of the kernel's samples: one run, and then a search for those that need it."""
    rows = np.arange(count)
    home, unit, others = (np.broadcast_to(x, (count, *x.shape)) for x in beginning[:3])
    first = kernel.run(rows, home, unit, _FIRST_STEPS)
    solution = Solution.of(first, Status.CONVERGED, unit.copy())
    hard, judge = ~first.strict | beginning.is_searched, _judge(layout, kernel, rows, beginning)
    if judge is not None:
        hard |= judge.flawed(first.take((slice(None), None)))[:, 0]
    if len(some := np.flatnonzero(hard)):
        points = np.concatenate([first.u[some, None], others[some]], 1)
        where = home[some], points, unit[some], _redundant(layout)
        plain: Any = kernel
        found = search_regular(judge.take(some), *where) if judge else search(plain, some, *where)
        solution.put(some, found)
    likelihood: Any = kernel.objective
    for row in np.flatnonzero(solution.status == Status.UNIDENTIFIED):
        if likelihood.is_separated(row, solution.u[row]):
            solution.status[row] = Status.BOUNDARY
    if layout.base.components > 1 and layout.has_effect and not beginning.has_causes:
        _put_in_order(problem, kernel, solution)
    if layout.frozen.any():
        solution.status[solution.status == Status.CONVERGED] = Status.UNIDENTIFIED
        solution.drift[:, layout.frozen] = FLAT
        solution.u[:, layout.frozen] = 0.0
    return solution


def _judge(layout: Layout, kernel: Any, rows: np.ndarray, beginning: Beginning) -> Any:
    if not layout.base.is_irregular:
        return None
    most = max(len(axis.centre) for axis in layout.axes)
    about = layout.model, layout.fixed, beginning.has_causes, most
    return LinearJudge(kernel, rows, kernel.objective, *about)


def _redundant(layout: Layout) -> np.ndarray:
    """The coordinates of the constants that no data could identify."""
    found, own = np.zeros(len(layout.frozen), bool), [*redundant(layout.base, layout.fixed), False]
    for j in layout.constants:
        found[layout.stretches[j].start] = own[j]
    return found


def _put_in_order(problem: Problem, kernel: LinearKernel, solution: Solution) -> None:
    """A baseline's components, whose parameters are the first coordinates, as a fit orders them."""
    found, size = np.flatnonzero(solution.status == Status.CONVERGED), len(problem.model.free)
    if not len(found):
        return
    u = solution.u[found]
    with np.errstate(all="ignore"):
        u[:, :size] = problem.model.in_order(u[:, :size], problem.fixed, problem.like)
    if (changed := (u != solution.u[found]).any(1)).any():
        moved = found[changed]
        again = kernel.run(moved, u[changed], solution.unit[moved], _FIRST_STEPS)
        solution.u[moved], solution.hessian[moved] = again.u, again.hessian
