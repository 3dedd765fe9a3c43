"""A study's findings: what each test decides, and which family each criterion picks."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxlife._data.batch import Batch
from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._families.family import Family
from jaxlife._families.model import Model
from jaxlife._inference import goodness
from jaxlife._inference.criteria import penalty
from jaxlife._inference.likelihood_ratio import has_a_top, irregularity
from jaxlife._inference.standing import rank_of
from jaxlife._simulation.inquiry import Inquiry, Null
from jaxlife._simulation.lines import CRITERIA, Outcome
from jaxlife._simulation.resampling import Resampler
from jaxlife._solve.engine import Problem, solve
from jaxlife._solve.heights import objective_values
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import Solution

_ROUNDING = 1e-5  # a likelihood ratio more negative than this is from a maximum that was missed

Finding = tuple[np.ndarray, np.ndarray]
"""A status and a value for each replication."""


class Decisions:
    """All rest on fits by maximum likelihood, each of which is made once."""

    def __init__(self, problem: Problem, batch: Batch, solution: Solution | None) -> None:
        """`solution` is the study's own by that method, if it has one."""
        self._problem, self._batch = replace(problem, estimator=MaximumLikelihood()), batch
        self._solutions = {} if solution is None else {_key(problem): solution}

    def lines(self, inquiry: Inquiry, resampler: Resampler) -> Outcome:
        findings: list[Finding] = []
        of_fit = None
        for test in inquiry.tests.values():
            if isinstance(test, str):
                of_fit = of_fit or self._tests_of_fit(resampler)
                status, statistic, pvalue = of_fit[0], *of_fit[1][:, goodness.NAMES.index(test)]
            else:
                status, statistic, pvalue = self._likelihood_ratio(test)
            status = np.where(np.isnan(pvalue) & (status == 0), Status.STEP_LIMIT, status)
            findings += [(status, x) for x in (statistic, pvalue, pvalue <= inquiry.alpha)]
        findings += self._choices(list(inquiry.candidates.values())) if inquiry.candidates else []
        status, found = map(np.array, zip(*findings))
        values = np.full((*status.shape, len(inquiry.fields)), np.nan)
        values[..., 0] = np.where(status == Status.CONVERGED, found, np.nan)
        return Outcome(status.astype(np.int8), values)

    def _solved(self, problem: Problem) -> Solution:
        if _key(problem) not in self._solutions:
            self._solutions[_key(problem)] = solve(problem, self._batch)
        return self._solutions[_key(problem)]

    def _held(self, family: type[Family], values: dict[str, float]) -> dict[str, float]:
        own = self._problem
        known = dict(zip(own.model.known, own.fixed.tolist()))
        return known | values if family is own.model.family else values

    def _problem_of(self, family: type[Family], values: dict[str, float]) -> Problem:
        model, fixed = Model.of(family, self._held(family, values))
        return replace(self._problem, model=model, fixed=fixed)

    def _likelihood_ratio(self, null: Null) -> tuple[np.ndarray, ...]:
        """As in `lr_test`, a fit with no finite optimum takes part with its supremum."""
        from scipy.special import chdtrc

        problem, df = self._problem, rank_of(self._problem)
        full, status = self._solved(problem), self._status_of_top(problem)
        may_fall_short = full.status != Status.CONVERGED
        if len(self._held(*null)) < len(null.family.parameters):
            smaller = self._problem_of(*null)
            value, df = self._solved(smaller).value, df - rank_of(smaller)
            status = np.where(status == Status.CONVERGED, self._status_of_top(smaller), status)
            may_fall_short |= irregularity(smaller.model, problem.model) is not None
        else:
            value = self._objective_at(null.values)
        with np.errstate(invalid="ignore"):
            statistic = 2 * (value - full.value)
        is_sound = may_fall_short | (statistic > -_ROUNDING)
        statistic = np.where(is_sound, np.maximum(statistic, 0.0), np.nan)
        return status, statistic, chdtrc(df, statistic)

    def _status_of_top(self, problem: Problem) -> np.ndarray:
        """`CONVERGED` wherever the likelihood has a maximum or a finite supremum."""
        solution = self._solved(problem)
        is_usable = has_a_top(problem, self._batch, solution) & np.isfinite(solution.value)
        return np.where(is_usable, Status.CONVERGED, solution.status)

    def _objective_at(self, values: dict[str, float]) -> np.ndarray:
        """For a null that leaves no parameter free."""
        model, batch = self._problem.model, self._batch
        u = model.unconstrained(np.array([values[name] for name in model.free]))
        points, ceiling = np.tile(u[:, None, None], (1, batch.size, 1)), np.full(batch.size, np.inf)
        kernel = self._problem.likelihood(batch.on_host)
        return objective_values(kernel, np.arange(batch.size), points, ceiling, False)[:, 0]

    def _tests_of_fit(self, resampler: Resampler) -> tuple[np.ndarray, np.ndarray]:
        """The status; and the statistics and the p-values, by test and replication."""
        solution = self._solved(self._problem)
        found = np.full((2, len(goodness.NAMES), self._batch.size), np.nan)
        found[0] = _statistics(self._problem, self._batch, solution).T
        for refits in resampler.refits(self._problem, solution):
            simulated = refits.by_replication(_statistics(*refits[1:]))
            beyond = (simulated >= found[0].T[refits.rows, None]).sum(1)
            count = (~np.isnan(simulated)).sum(1)
            found[1][:, refits.rows] = np.where(count > 0, (1 + beyond) / (1 + count), np.nan).T
        found[1][np.isnan(found[0])] = np.nan
        return solution.status, found

    def _choices(self, families: list[type[Family]]) -> Iterator[Finding]:
        """As in `compare`, a family that has no estimate comes after all that have."""
        problems = [self._problem_of(family, {}) for family in families]
        fits = [self._solved(problem) for problem in problems]
        yield from ((fit.status, -fit.value) for fit in fits)
        converged = np.array([fit.status == Status.CONVERGED for fit in fits])
        sizes, place = np.unique(self._batch.each(self._batch.on_host.n), return_inverse=True)
        for criterion in CRITERIA:
            penalties = [
                [penalty(criterion, len(p.model.free), n) for n in sizes] for p in problems
            ]
            scores = np.array(penalties)[:, place] + [2 * fit.value for fit in fits]
            scores = np.where(converged & ~np.isnan(scores), scores, np.inf)
            status = np.where(np.isfinite(scores).any(0), Status.CONVERGED, Status.BOUNDARY)
            yield from ((status, scores.argmin(0) == index) for index in range(len(fits)))


def _statistics(problem: Problem, batch: Batch, solution: Solution) -> np.ndarray:
    """NaN where there is no estimate."""
    converged = solution.status == Status.CONVERGED
    if not converged.any():
        return np.full((batch.size, len(goodness.NAMES)), np.nan)
    u = np.where(converged[:, None], solution.u, solution.u[converged.argmax()])
    with np.errstate(all="ignore"):
        found = goodness.statistics(problem, batch, solution._replace(u=u))
    return np.where(converged[:, None], found, np.nan)


def _key(problem: Problem) -> Any:
    return problem.model, problem.fixed.tobytes()
