"""The parametric bootstrap within a study: each replication's estimate is the truth of many more.

Several replications' resamples are refitted as one batch, so that the solver is as full as it is
in `fit_many`. They depend only on the seed, the replication's cell and index, and its estimate.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxlife._data.batch import Batch
from jaxlife._programs.mapping import take_rows
from jaxlife._schemes.redraw import Redrawing
from jaxlife._simulation.design import Cell, Design
from jaxlife._solve.engine import Problem, solve
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import Solution
from jaxlife._solve.workload import Workload, group_size, groups_in_a_batch, is_large

_MANY_TABLES = 3000  # replications, from which finding their quantiles repays compiling


class Refits(NamedTuple):
    """Of the replications in `rows`. The batch has each one's resamples in turn."""

    rows: np.ndarray
    problem: Problem
    batch: Batch
    solution: Solution

    def by_replication(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(self.rows), -1, *values.shape[1:])


@dataclass(frozen=True)
class Resampler:
    design: Design
    cell: Cell
    first: int
    """The index of the replication in row 0."""

    def refits(self, problem: Problem, solution: Solution) -> Iterator[Refits]:
        """For every replication that has an estimate."""
        design, cell, each = self.design, self.cell, self.design.inquiry.refits
        if not len(found := np.flatnonzero(solution.status == Status.CONVERGED)):
            return
        total = design.reps * each
        groups, large = groups_in_a_batch(total, cell.n), is_large(total, cell.n)
        groups = max(groups, (1 << (each - 1).bit_length()) // group_size(cell.n))
        capacity = groups * group_size(cell.n)
        problem = replace(problem, workload=Workload(total, total * len(design.cells), True))

        redrawing = Redrawing(problem.model, problem.fixed, cell.dist, cell.scheme, cell.n, each)
        values = problem.model.values(solution.u[found])
        keys = np.array([cell.key(design.seed, self.first + row + 1) for row in found.tolist()])
        estimates = values, keys, redrawing.tables(values, design.reps >= _MANY_TABLES)
        for first in range(0, len(found), together := capacity // each):
            some = slice(first, first + together)
            batch = redrawing.batch(take_rows(estimates, some), capacity, groups, large)
            yield Refits(found[some], problem, batch, solve(problem, batch))


def percentiles(drawn: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper along the last axis, leaving out NaN, as `Fit.confint` takes them."""
    ordered, count = np.sort(drawn), (~np.isnan(drawn)).sum(-1, keepdims=True)
    ranks = np.ceil(count * np.array([(1 - level) / 2, (1 + level) / 2])).astype(int)
    low, high = np.moveaxis(np.take_along_axis(ordered, np.maximum(ranks - 1, 0), -1), -1, 0)
    is_blind = (low == high) & np.isfinite(low)
    return np.where(is_blind, np.nan, low), np.where(is_blind, np.nan, high)
