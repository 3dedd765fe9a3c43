"""The unit of a study's work: draw some replications of one cell, and fit them by every method."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxlife._data.batch import Batch
from jaxlife._data.draw import Source
from jaxlife._data.schemes import drawn_length
from jaxlife._families.ranges import Range
from jaxlife._inference.covariance import covariances
from jaxlife._inference.quantities import wald
from jaxlife._numerics.programs import shared
from jaxlife._simulation.design import Design
from jaxlife._solve.batching import batch_capacity
from jaxlife._solve.engine import Problem, solve
from jaxlife._solve.status import Status

FIELDS = ("estimate", "stderr", "lower", "upper")


def kept_fields(level: float | None) -> tuple[str, ...]:
    """A study without intervals keeps the estimate alone."""
    return FIELDS if level else FIELDS[:1]


class Span(NamedTuple):
    """Consecutive replications of one cell."""

    cell: int
    first: int
    size: int


class Outcome(NamedTuple):
    status: np.ndarray
    """By method and replication."""
    values: np.ndarray
    """By method, replication, quantity and field. NaN where a fit failed."""


def spans(design: Design) -> Iterator[Span]:
    for index, cell in enumerate(design.cells):
        capacity = batch_capacity(drawn_length(cell.n))
        for first in range(0, design.reps, capacity):
            yield Span(index, first, min(capacity, design.reps - first))


class Replicator:
    """Computes spans of one design, from any thread."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self._source = shared(self._make_source)
        self._ranges = shared(self._find_ranges)

    def __call__(self, span: Span) -> Outcome:
        design, cell = self.design, self.design.cells[span.cell]
        capacity = batch_capacity(drawn_length(cell.n))
        batch = self._source(span.cell).batch(span.first, span.size, capacity)
        estimators, fields = list(design.methods.values()), len(kept_fields(design.level))
        status = np.empty((len(estimators), span.size), np.int8)
        values = np.full((*status.shape, len(design.quantities), fields), np.nan)
        # Neighbouring spans begin with different methods, so threads compile different programs.
        turn = (span.first // capacity) * max(1, len(estimators) // 2)
        for index in np.roll(np.arange(len(estimators)), turn):
            problem = Problem(design.model, design.fixed(cell), estimators[index], design.solver)
            self._estimate(problem, batch, span.cell, status[index], values[index])
        return Outcome(status, values)

    def _estimate(
        self, problem: Problem, batch: Batch, cell: int, status: np.ndarray, values: np.ndarray
    ) -> None:
        design, model = self.design, self.design.model
        solution = solve(problem, batch)
        status[:] = solution.status
        converged = solution.status == Status.CONVERGED
        if not converged.any():
            return
        u, targets = solution.u[converged], design.target_quantities(design.cells[cell])
        if design.level is None:
            values[converged, :, 0] = np.hstack([model.values(u), *(t.values(u) for t in targets)])
            return
        covariance = covariances(problem, batch, solution)[converged]
        errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)) * model.slopes(u)
        pairs = [(model.values(u), errors), *(t.with_stderr(u, covariance) for t in targets)]
        estimates, errors = (np.hstack(side).T for side in zip(*pairs))
        for i, (estimate, error, limits) in enumerate(zip(estimates, errors, self._ranges(cell))):
            ends = wald(estimate, error, limits, design.level)
            values[converged, i] = np.column_stack([estimate, error, *ends])

    def _make_source(self, cell: int) -> Source:
        return self.design.cells[cell].source(self.design.seed)

    def _find_ranges(self, index: int) -> list[Range]:
        design, cell = self.design, self.design.cells[index]
        targets = design.target_quantities(cell)
        return design.model.ranges + [t.ranges(design.true_point(cell))[0] for t in targets]


def replicate_elsewhere(payload: bytes, span: Any) -> Outcome:
    """The entry point on another process, which unpickles each design once."""
    return _unpickled(payload)(Span(*span))


@lru_cache(maxsize=4)
def _unpickled(payload: bytes) -> Replicator:
    import cloudpickle

    return Replicator(cloudpickle.loads(payload))
