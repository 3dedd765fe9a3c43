"""Estimate for a batch of samples. Fits, bootstraps and studies all come through here."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxlife._data.batch import Batch
from jaxlife._data.observations import Observations
from jaxlife._estimators.base import Estimator
from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._families.model import Model
from jaxlife._programs.compiled import Program
from jaxlife._programs.memo import lazy, shared
from jaxlife._programs.notice import waiting
from jaxlife._solve.atlas import Atlas, atlas_of
from jaxlife._solve.covering import covering
from jaxlife._solve.external import External
from jaxlife._solve.failures import Failures
from jaxlife._solve.kernel import Kernel
from jaxlife._solve.outline import Outline, outline
from jaxlife._solve.proposals import all_proposals, first_proposal, redundant
from jaxlife._solve.regularity import Judge, search_regular
from jaxlife._solve.run import Runs
from jaxlife._solve.starts import several_starts, starts, starts_on_device
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import Solution, search, tolerance
from jaxlife._solve.workload import Workload

_FIRST_STEPS = 20
# An optimum this badly conditioned lies in a long valley, which may hold a better one.
_SUSPECT_CONDITIONING = 1e-3
# With three parameters, the first samples of each group are always searched. If that finds a second
# optimum for any of them, the family has several here, and the rest are searched too.
_SCOUTS = 96
_SECOND_OPTIMUM = 100  # a gain of this many tolerances is more than a polishing of the first
_REORDERING_STEPS = 5  # from an optimum whose components have changed places, for its Hessian


@dataclass(frozen=True)
class Problem:
    """What to estimate, and how."""

    model: Model
    fixed: np.ndarray
    estimator: Estimator
    solver: External | None = None
    start: dict[str, float] = field(default_factory=dict)
    workload: Workload = Workload()
    like: Any = None
    """A distribution whose components give the order of the estimates', as a study's truth does."""

    @property
    def atlas(self) -> Atlas:
        return atlas_of(self.model, tuple(self.fixed))

    def likelihood(self, batch: Batch) -> Kernel:
        return self._kernel(batch, MaximumLikelihood(), batch.observations)

    def kernels(self, batch: Batch, rows: np.ndarray) -> Iterator[tuple[Kernel, np.ndarray]]:
        """Kernels that between them serve these rows: one, unless padding must be cut away."""
        estimator = self.estimator.minimised
        if isinstance(estimator, Summarising):
            yield self._kernel(batch, estimator, estimator.covariances(self, batch)), rows
            return
        if estimator.reads_padding:
            yield self._kernel(batch, estimator, _prepared(estimator, self.model, batch)), rows
            return
        batch = batch.on_host
        data = estimator.prepare(batch, self.model)
        lengths = batch.each(batch.total(batch.observations.exact)).astype(int)[rows]
        for length in np.unique(lengths):
            cut = jax.tree.map(lambda a, end=length: a[:, :end] if a.ndim == 2 else a, data)
            yield self._kernel(batch, estimator, cut), rows[lengths == length]

    def _kernel(self, batch: Batch, estimator: Estimator, data: Any) -> Kernel:
        return Kernel(
            self.model, estimator, self.fixed, data, self.workload, batch.capacity, batch.is_large
        )


@dataclass(frozen=True, repr=False)
class Summarising(Estimator):
    """An estimator that summarises a posterior, and so has no objective for the solver."""

    def solution(self, problem: Problem, batch: Batch) -> Solution:
        raise NotImplementedError

    def covariances(self, problem: Problem, batch: Batch) -> np.ndarray:
        """Each sample's, in the unconstrained coordinates. They are all the data of its kernel."""
        raise NotImplementedError

    def covariance(self, build: Any, u: Any, data: Any) -> Any:
        return data

    def message(self, problem: Problem, batch: Batch) -> str:
        """The verdict on a batch of one sample."""
        raise NotImplementedError

    def posterior(self, problem: Problem, batch: Batch, sample: Any) -> Any:
        raise NotImplementedError


@dataclass(frozen=True)
class Ground:
    """A batch's outlines and first starts, which serve every estimator of one model."""

    problem: Problem
    batch: Batch

    @property
    def is_on_device(self) -> bool:
        batch = self.batch
        return batch.is_large and batch.units is not None and not self.problem.model.is_guessed

    @lazy
    def found(self) -> tuple[Any, Any, Any]:
        """The outlines; and each sample's start, with the size of an ordinary change in it."""
        problem, support = self.problem, self.problem.model.support
        if problem.model.is_guessed:
            return None, *first_proposal(problem.model, problem.fixed, self.failures.cloud)
        if self.is_on_device:
            return starts_on_device(problem.atlas, self.batch, support)
        samples = outline(self.batch.on_host, support).take(slice(self.batch.size))
        start, unit = starts(problem.atlas, samples)
        return samples, start[:, 0], unit[:, 0]

    @lazy
    def failed(self) -> np.ndarray:
        if self.is_on_device:
            return self.batch.each(np.asarray(self.found[0].failed)[:, None])
        return self.batch.each(self.batch.on_host.failed)

    @lazy
    def failures(self) -> Failures:
        with np.errstate(all="ignore"):
            return Failures.of(self.batch.on_host.observations, np.arange(self.batch.size))

    @lazy
    def redundant(self) -> np.ndarray:
        return redundant(self.problem.model, self.problem.fixed)

    def outlines(self, rows: np.ndarray) -> Outline:
        return Outline(*map(np.asarray, self.found[0])).take(rows)

    def homes(self, rows: np.ndarray) -> np.ndarray:
        """These samples' starts, on the host."""
        if self.is_on_device:
            return starts(self.problem.atlas, self.outlines(rows))[0][:, 0]
        return self.found[1][rows]

    def several(self, rows: np.ndarray, is_vague: bool = False) -> np.ndarray:
        """Starts for a search. Vague ones take no notice of the samples' spread."""
        problem, model = self.problem, self.problem.model
        if model.is_guessed:
            points = all_proposals(model, problem.fixed, self.failures.take(rows).cloud)
        else:
            samples = self.outlines(rows)
            if is_vague:
                samples = samples._replace(log_spread=np.full(len(rows), np.nan))
            points = several_starts(problem.atlas, samples, model)
        if not model.support.moves:
            return points
        return covering(model, problem.fixed, points, self.failures.take(rows))

    def judge(self, kernel: Kernel, rows: np.ndarray) -> Judge | None:
        """Only a likelihood can be unbounded."""
        if kernel.estimator != MaximumLikelihood() or not kernel.model.is_irregular:
            return None
        return Judge(kernel, rows, self.failures.take(rows), self.has_causes)

    @property
    def has_causes(self) -> bool:
        return bool(self.problem.model.causes) and self.batch.has_causes


def solve(problem: Problem, batch: Batch, ground: Ground | None = None) -> Solution:
    """The estimate for each sample. One with too few failures has NaN, and no finite optimum."""
    with waiting(f"fitting {problem.model.family.__name__} by {problem.estimator}"):
        if isinstance(problem.estimator, Summarising):
            return problem.estimator.solution(problem, batch)
        optimum = _minimise(problem, batch, ground)
        if problem.estimator.minimised is problem.estimator:
            return optimum
        converged = (optimum.status == Status.CONVERGED)[:, None]
        estimates = np.where(converged, optimum.u, np.nan)
        adjusted = problem.estimator.adjust(problem.model, problem.fixed, estimates, batch)
    inside = np.isfinite(adjusted).all(1, keepdims=True)
    status = np.where((converged & ~inside)[:, 0], Status.BOUNDARY, optimum.status)
    return optimum._replace(u=np.where(inside, adjusted, optimum.u), status=status)


def _minimise(problem: Problem, batch: Batch, ground: Ground | None) -> Solution:
    ground = ground or Ground(problem, batch)
    enough = np.flatnonzero(ground.failed >= problem.estimator.fewest_failures(problem.model))
    groups = problem.kernels(batch, enough) if len(enough) else ()
    parts = [(rows, _two_passes(problem, ground, kernel, rows)) for kernel, rows in groups]
    if len(parts) == 1 and len(enough) == batch.size:
        return parts[0][1]
    solution = Solution.without_estimates(batch.size, len(problem.model.free))
    for rows, part in parts:
        solution.put(rows, part)
    return solution


def _two_passes(problem: Problem, ground: Ground, kernel: Kernel, rows: np.ndarray) -> Solution:
    """One run for every sample, and then a search from many starts for those that need it."""
    size = len(problem.model.free)
    first, unit = _first_pass(problem, ground, kernel, rows)
    solution = Solution.of(first, Status.CONVERGED, unit)

    def search_from(some: np.ndarray, home: np.ndarray, points: np.ndarray, unit: Any) -> Solution:
        if judge := ground.judge(kernel, some):
            return search_regular(judge, home, points, unit, ground.redundant)
        return search(kernel, some, home, points, unit, ground.redundant)

    def search_again(chosen: np.ndarray) -> None:
        if not len(hard := np.flatnonzero(chosen)):
            return
        some, home = rows[hard], ground.homes(rows[hard])
        more = [first.u[hard, None], ground.several(some)]
        if problem.start:
            more.append(home[:, None])
        if not isinstance(kernel.estimator, MaximumLikelihood):
            # A bounded objective is flat far from the data, where the likelihood has a slope.
            likeliest = problem.likelihood(ground.batch).run(
                some, home, unit[hard], 2 * _FIRST_STEPS
            )
            more.append(likeliest.u[:, None])
        solution.put(hard, search_from(some, home, np.hstack(more), unit[hard]))
        lost = hard[solution.status[hard] == Status.NOT_FINITE]
        if len(lost) and not problem.model.is_guessed:
            # A member as narrow as the sample may be out of range, where an ordinary one is not.
            wide = ground.several(rows[lost], is_vague=True)
            solution.put(lost, search_from(rows[lost], wide[:, 0], wide, unit[lost]))

    # The first pass's arrays are the solution's own, and a search overwrites them.
    hard, first_values = ~first.strict, first.value.copy()
    if judge := ground.judge(kernel, rows):
        hard |= judge.flawed(first.take((slice(None), None)))[:, 0]
    is_guessed = problem.model.is_guessed
    if size < 3 and problem.model.components == 1 or kernel.estimator.solves_equations:
        search_again(hard)
    else:
        if not is_guessed:
            hard |= (first.conditioning < _SUSPECT_CONDITIONING) | (size > 3)
        group, place = np.divmod(rows, ground.batch.capacity // ground.batch.groups)
        scouts = ~hard & (place < _SCOUTS)
        search_again(hard | scouts)
        gains = first_values[scouts] - solution.value[scouts]
        finders = gains > _SECOND_OPTIMUM * tolerance(kernel, first_values[scouts])
        search_again(~hard & ~scouts & np.isin(group, group[scouts][finders]))
    if problem.solver is not None:
        start = _given_start(problem, ground.homes(rows))
        solution = problem.solver.judged(kernel, rows, start, solution)
    if problem.model.components > 1 and not ground.has_causes:
        _put_in_order(problem, kernel, rows, solution)
    return solution


def _put_in_order(problem: Problem, kernel: Kernel, rows: np.ndarray, solution: Solution) -> None:
    if not len(found := np.flatnonzero(solution.status == Status.CONVERGED)):
        return
    with np.errstate(all="ignore"):
        ordered = problem.model.in_order(solution.u[found], problem.fixed, problem.like)
    if (changed := (ordered != solution.u[found]).any(1)).any():
        moved = found[changed]
        again = kernel.run(rows[moved], ordered[changed], solution.unit[moved], _REORDERING_STEPS)
        solution.u[moved], solution.hessian[moved] = again.u, again.hessian


def _first_pass(
    problem: Problem, ground: Ground, kernel: Kernel, rows: np.ndarray
) -> tuple[Runs, np.ndarray]:
    """The runs, and the size of an ordinary change in each coordinate."""
    _, start, unit = ground.found
    if ground.is_on_device and len(rows) == ground.batch.size and not problem.start:
        return kernel.run_in_place(len(rows), start, unit, _FIRST_STEPS), np.array(unit)[
            : len(rows)
        ]
    unit = np.asarray(unit)[rows]
    start = _given_start(problem, ground.homes(rows))
    return kernel.run(rows, start, unit, _FIRST_STEPS, is_far=True), unit


def _given_start(problem: Problem, home: np.ndarray) -> np.ndarray:
    if not problem.start:
        return home
    model = problem.model
    given = model.unconstrained(np.array([problem.start.get(n, np.nan) for n in model.free]))
    return np.where(np.isnan(given), home, given)


def _prepared(estimator: Estimator, model: Model, batch: Batch) -> Any:
    if batch.xp is np or type(estimator).prepare is Estimator.prepare:
        return estimator.prepare(batch, model)
    return _preparation(estimator, model, batch.capacity, batch.is_alike)(batch.observations)


@shared
def _preparation(estimator: Estimator, model: Model, capacity: int, is_alike: bool) -> Program:
    def prepare(observations: Observations) -> Any:
        return estimator.prepare(Batch(observations, capacity, capacity, is_alike=is_alike), model)

    return Program(prepare, f"the ranks for {estimator}")
