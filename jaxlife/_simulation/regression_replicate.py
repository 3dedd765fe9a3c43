"""The unit of a regression study's work: draw some replications of one cell, and fit them."""

from typing import Any, NamedTuple

import numpy as np

from jaxlife._data.observations import placed
from jaxlife._data.rows import Rows
from jaxlife._estimators.likelihood import MaximumLikelihood, likelihood_sums
from jaxlife._families.ranges import LINE
from jaxlife._inference.quantities import wald
from jaxlife._inference.setup import batch_of
from jaxlife._programs.jets import square
from jaxlife._programs.memo import shared
from jaxlife._regression.layout import Layout
from jaxlife._regression.solving import Beginning, beginning_of, kernel_of, solved
from jaxlife._simulation.lines import Outcome
from jaxlife._simulation.regression_design import RegressionDesign
from jaxlife._simulation.replicate import Span
from jaxlife._solve.engine import Problem
from jaxlife._solve.linear_sums import LinearSums, Predictor
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import Solution

_PILOT_ROWS = 4096
_SECOND_OPTIMUM = 1e-4  # a gain in log-likelihood that is more than a polishing of the first


class _Plan(NamedTuple):
    source: Any
    problem: Problem
    layout: Layout
    predictors: list[Predictor]
    beginning: Any = None

    def solve(self, rows: Rows, beginning: Beginning, samples: int = 1) -> Solution:
        layout = self.layout
        about = np.zeros(1, int), layout.base.support, len(layout.base.causes)
        sums = likelihood_sums(placed(rows, *about))
        kernel = kernel_of(
            layout, LinearSums(layout.model, layout.fixed, self.predictors, sums, samples)
        )
        solution = solved(self.problem, layout, kernel, len(rows.lower), beginning)
        solution.status[np.isinf(rows.upper).all(1)] = Status.BOUNDARY
        return solution


class RegressionReplicator:
    """Computes spans of one design, from any thread."""

    def __init__(self, design: RegressionDesign) -> None:
        self.design, self._plan = design, shared(self._make_plan)

    def __call__(self, span: Span) -> Outcome:
        design, plan = self.design, self._plan(span.cell)
        solution = plan.solve(plan.source.rows(span.first, span.size), plan.beginning, design.reps)
        inquiry, arms = design.inquiry, []
        values = np.full((span.size, len(design.quantities), len(inquiry.fields)), np.nan)
        if (converged := solution.status == Status.CONVERGED).any():
            found = solution.u[converged], solution.hessian[converged]
            values[converged] = self._estimates(plan.layout, *found, span.cell)
        for kind in (kind for kinds in inquiry.kinds.values() for kind in kinds):
            arms.append(lines := values.swapaxes(0, 1).copy())
            if kind == "wald-plain" and inquiry.level:
                ends = wald(lines[..., 0], lines[..., 1], LINE, inquiry.level)
                lines[..., 2:] = np.stack(ends, -1)
        values = np.concatenate(arms)
        return Outcome(np.tile(solution.status, (len(values), 1)), values)

    def _estimates(self, layout: Layout, u: np.ndarray, hessian: np.ndarray, index: int) -> Any:
        """By replication, quantity and field."""
        design, cell = self.design, self.design.cells[index]
        (vectors, slopes), targets = layout.reported(u), design.target_quantities(cell)
        if targets:
            local, along = (x[:, 0] for x in layout.local(design.place(layout), u))
        if (level := design.inquiry.level) is None:
            return np.hstack([layout.values(vectors), *(t.values(local) for t in targets)])[
                ..., None
            ]
        covariance = np.linalg.inv(square(hessian))
        with np.errstate(all="ignore"):
            errors = np.sqrt(((slopes @ covariance) * slopes).sum(2)) * layout.value_slopes(vectors)
        columns = [
            np.column_stack([estimate, error, *wald(estimate, error, limits, level)])
            for estimate, error, limits in zip(layout.values(vectors).T, errors.T, layout.ranges)
        ]
        for target in targets:
            (limits,) = target.ranges(design.true_point(cell))
            columns.append(target.wald(local, along @ covariance @ along.mT, limits, level))
        return np.stack(columns, axis=1)

    def _make_plan(self, index: int) -> _Plan:
        design, cell = self.design, self.design.cells[index]
        layout, rig = design.layout(cell), design.rig
        rows = np.arange(cell.n) % rig.covariates.length
        predictors = [p.take(rows) for p in layout.predictors(layout.matrices(rig.covariates))]
        problem = Problem(design.model, design.fixed(cell), MaximumLikelihood(), like=cell.dist)
        plan = _Plan(cell.source(design.seed), problem, layout, predictors)
        return plan._replace(beginning=_piloted(plan, cell.n))


def _piloted(plan: _Plan, n: int) -> Beginning:
    """No start uses the truth. The first few replications are fitted as `regress` would fit the
    one with the most failures, and every replication then starts from the median of those."""
    rows = plan.source.rows(0, max(1, _PILOT_ROWS // n))
    fullest = plan.source.rows(int(np.isfinite(rows.upper).sum(1).argmax()), 1)
    if np.isinf(fullest.upper).all():  # with no failure at all, the times still give a scale
        fullest = fullest._replace(upper=fullest.lower)
    sample = plan.source.sample_of(fullest)
    batch = batch_of(plan.problem, [sample], capacity=1)
    beginning = beginning_of(plan.problem, batch, plan.layout, plan.predictors, np.ones(n))
    pilot = plan.solve(rows, beginning)
    if not (converged := pilot.status == Status.CONVERGED).any():
        return beginning
    others = np.vstack([beginning.home, beginning.others])
    home = np.median(pilot.u[converged], axis=0)
    quick = beginning._replace(home=home, others=others, is_searched=False)
    if not beginning.is_searched:
        return quick
    # If the search found a better optimum for any of these, the family has several here.
    gains = (plan.solve(rows, quick).value - pilot.value)[converged]
    return quick._replace(is_searched=bool((gains > _SECOND_OPTIMUM).any()))
