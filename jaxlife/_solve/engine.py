"""Estimate for a batch of samples. Fits, bootstraps and studies all come through here."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxlife._data.batch import Batch
from jaxlife._estimators.base import Estimator
from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._families.model import Model
from jaxlife._solve.atlas import Atlas, atlas_of
from jaxlife._solve.external import External
from jaxlife._solve.kernel import Kernel
from jaxlife._solve.starts import Outline, outline, starts
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import SEARCH_STEPS, Solution, search, tolerance

_FIRST_STEPS = 20
# An optimum this badly conditioned lies in a long valley, which may hold a better one.
_SUSPECT_CONDITIONING = 1e-3
# With three parameters, the first samples of a batch are always searched. If that finds a second
# optimum for any of them, the family has several here, and the rest are searched too.
_SCOUTS = 96
_AGREEMENT = 1e-3
_MODELS_SEEN: set[Model] = set()


@dataclass(frozen=True)
class Problem:
    """What to estimate, and how."""

    model: Model
    fixed: np.ndarray
    estimator: Estimator
    solver: External | None = None
    start: dict[str, float] = field(default_factory=dict)

    def likelihood(self, batch: Batch) -> Kernel:
        return Kernel(
            self.model, MaximumLikelihood(), self.fixed, batch.observations, batch.capacity
        )

    def kernels(self, batch: Batch, rows: np.ndarray) -> Iterator[tuple[Kernel, np.ndarray]]:
        """Kernels that between them serve these rows: one, unless padding must be cut away."""
        estimator = self.estimator._minimised
        if (estimator, self.model) not in batch.memo:
            batch.memo[estimator, self.model] = estimator._prepare(batch, self.model)
        data = batch.memo[estimator, self.model]
        if estimator._reads_padding:
            yield Kernel(self.model, estimator, self.fixed, data, batch.capacity), rows
            return
        lengths = batch.each(batch.total(batch.observations.exact)).astype(int)[rows]
        for length in np.unique(lengths):
            cut = jax.tree.map(lambda a, end=length: a[:, :end] if a.ndim == 2 else a, data)
            yield (
                Kernel(self.model, estimator, self.fixed, cut, batch.capacity),
                rows[lengths == length],
            )


def solve(problem: Problem, batch: Batch) -> Solution:
    """The estimate for each sample. One with too few failures has NaN, and no finite optimum."""
    optimum = minimise(problem, batch)
    if problem.estimator._minimised is problem.estimator:
        return optimum
    converged = (optimum.status == Status.CONVERGED)[:, None]
    estimates = np.where(converged, optimum.u, np.nan)
    adjusted = problem.estimator._adjust(problem.model, problem.fixed, estimates, batch)
    inside = np.isfinite(adjusted).all(1, keepdims=True)
    status = np.where((converged & ~inside)[:, 0], Status.BOUNDARY, optimum.status)
    return optimum._replace(u=np.where(inside, adjusted, optimum.u), status=status)


def minimise(problem: Problem, batch: Batch) -> Solution:
    enough = batch.each(batch.failed) >= problem.estimator._fewest_failures(problem.model)
    groups = problem.kernels(batch, np.flatnonzero(enough)) if enough.any() else ()
    parts = [(rows, _two_passes(problem, batch, kernel, rows)) for kernel, rows in groups]
    if len(parts) == 1 and enough.all():
        return parts[0][1]
    shape = batch.size, len(problem.model.free)
    solution = Solution(
        u=np.full(shape, np.nan),
        value=np.full(batch.size, np.nan),
        status=np.full(batch.size, int(Status.BOUNDARY)),
        drift=np.zeros(shape, int),
        unit=np.ones(shape),
        lower_hessian=np.full((*shape, shape[1]), np.nan),
    )
    for rows, part in parts:
        solution.put(rows, part)
    return solution


def _atlas(problem: Problem, kernel: Kernel) -> Atlas:
    """A model's first use compiles two programs, and need not wait for one to begin the other."""
    build = partial(atlas_of, problem.model, tuple(problem.fixed))
    if problem.model in _MODELS_SEEN:
        return build()
    _MODELS_SEEN.add(problem.model)
    with ThreadPoolExecutor(1) as pool:
        atlas, ones = pool.submit(build), np.ones((1, len(problem.model.free)))
        kernel.run(np.zeros(1), ones, ones, steps=0)
        return atlas.result()


def _outline(problem: Problem, batch: Batch) -> Outline:
    if "outline" not in batch.memo:
        batch.memo["outline"] = outline(batch, problem.model.family._range)
    return batch.memo["outline"]


def _two_passes(problem: Problem, batch: Batch, kernel: Kernel, rows: np.ndarray) -> Solution:
    model, size = problem.model, len(problem.model.free)
    atlas, samples = _atlas(problem, kernel), _outline(problem, batch).take(rows)
    home, unit = (array[:, 0] for array in starts(atlas, samples))
    start = home
    if problem.start:
        given = model.unconstrained(np.array([problem.start.get(n, np.nan) for n in model.free]))
        start = np.where(np.isnan(given), home, given)

    first = kernel.run(rows, start, unit, _FIRST_STEPS)
    solution = Solution.of(first, Status.CONVERGED, unit)

    def search_again(chosen: np.ndarray) -> None:
        if not len(hard := np.flatnonzero(chosen)):
            return
        more = [first.u[hard, None], starts(atlas, samples.take(hard), max(4, size * size - 1))[0]]
        if problem.start:
            more.append(home[hard, None])
        if not isinstance(kernel.estimator, MaximumLikelihood):
            more.append(_likelihood_start(problem, batch, rows[hard], home[hard], unit[hard]))
        found = search(kernel, rows[hard], home[hard], np.hstack(more), unit[hard], atlas.redundant)
        solution.put(hard, found)

    # The first pass's arrays are the solution's own, and a search overwrites them.
    hard, first_values = ~first.strict, first.value.copy()
    if size < 3 or kernel.estimator._solves_equations:
        search_again(hard)
    else:
        hard |= (first.conditioning < _SUSPECT_CONDITIONING) | (size > 3)
        scouts = ~hard & (rows < _SCOUTS)
        search_again(hard | scouts)
        gains = first_values[scouts] - solution.value[scouts]
        if (gains > 100 * tolerance(kernel, first_values[scouts])).any():
            search_again(~hard & ~scouts)
    if problem.solver is None:
        return solution
    return _judge_external(problem.solver, kernel, rows, start, solution)


def _likelihood_start(
    problem: Problem, batch: Batch, rows: np.ndarray, home: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """A bounded objective is flat far from the data, where the likelihood still has a slope."""
    return problem.likelihood(batch).run(rows, home, unit, 2 * _FIRST_STEPS).u[:, None]


def _judge_external(
    solver: Any, kernel: Kernel, rows: np.ndarray, start: np.ndarray, ours: Solution
) -> Solution:
    """Another solver reports no success, so its answer counts only where it reaches the optimum."""
    theirs = replace(kernel, solver=solver).run(rows, start, ours.unit, SEARCH_STEPS)
    reached = (np.abs(theirs.u - ours.u) < _AGREEMENT * ours.unit).all(1)
    status = np.select(
        [ours.status != Status.CONVERGED, reached, np.isfinite(theirs.value)],
        [ours.status, Status.CONVERGED, Status.STEP_LIMIT],
        Status.NOT_FINITE,
    )
    own = ours.status == Status.CONVERGED
    u, value = np.where(own[:, None], theirs.u, ours.u), np.where(own, theirs.value, ours.value)
    return ours._replace(u=u, value=value, status=status)
