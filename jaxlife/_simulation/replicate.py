"""The unit of a study's work: draw some replications of one cell, and fit them by every method."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxlife._data.batch import Batch
from jaxlife._data.observations import padded_length
from jaxlife._families.law import FamilyLaw
from jaxlife._families.ranges import Range
from jaxlife._inference.covariance import covariances
from jaxlife._inference.quantities import wald
from jaxlife._programs.memo import shared
from jaxlife._schemes.draw import Source
from jaxlife._schemes.life_tests import Complete
from jaxlife._simulation.design import Cell, Design
from jaxlife._solve.engine import Ground, Problem, solve
from jaxlife._solve.integration import anticipate_panels
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import Solution
from jaxlife._solve.workload import Workload, group_size, groups_in_a_batch, is_large

FIELDS = ("estimate", "stderr", "lower", "upper")

_SMALLEST_CLASS = 64
# In multiples of a large batch: the work that repays compiling for a class of sizes, and for one.
_SHARED_PROGRAMS, _OWN_PROGRAMS = 4, 32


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


class _Sharing(NamedTuple):
    """How a cell's work is done, which the cells that can share its programs decide together."""

    samples: int
    is_large: bool
    length: int


def spans(design: Design) -> Iterator[Span]:
    """The pieces in which a study is computed."""
    for index, cell in enumerate(design.cells):
        yield from _cut(Span(index, 0, design.reps), _groups(design, cell) * _group_size(cell))


def stored_spans(design: Design, span: Span) -> Iterator[Span]:
    """The pieces in which a checkpoint holds it, which are the same on every machine."""
    return _cut(span, _group_size(design.cells[span.cell]))


def _cut(span: Span, size: int) -> Iterator[Span]:
    end = span.first + span.size
    return (Span(span.cell, i, min(size, end - i)) for i in range(span.first, end, size))


def _group_size(cell: Cell) -> int:
    return group_size(_size_class(cell))


def _groups(design: Design, cell: Cell) -> int:
    return groups_in_a_batch(design.reps, _size_class(cell))


def _size_class(cell: Cell) -> int:
    return max(_SMALLEST_CLASS, 1 << (cell.n - 1).bit_length())


def _sharing(design: Design, cell: Cell) -> _Sharing:
    """Cells of nearby sizes are padded alike, unless one has the work for programs of its own."""
    alike = [other for other in design.cells if type(other.scheme) is type(cell.scheme)]
    own = design.reps * sum(other.n == cell.n for other in alike)
    if is_large(own // _OWN_PROGRAMS, cell.n):
        return _Sharing(own, True, 0)
    sizes = [other.n for other in alike if _size_class(other) == _size_class(cell)]
    samples = design.reps * len(sizes)
    large = is_large(max(design.reps, samples // _SHARED_PROGRAMS), max(sizes))
    # Interpreted, a cell's padding is its own, so that other cells do not touch its last digits.
    return _Sharing(samples, large, padded_length(max(sizes)) if large else _size_class(cell) // 2)


def is_light(design: Design) -> bool:
    """Whether it is all interpreted, so that threads would only get in one another's way."""
    is_closed_form = FamilyLaw(design.cells[0].dist).inverts_directly
    return is_closed_form and not any(_sharing(design, cell).is_large for cell in design.cells)


class Replicator:
    """Computes spans of one design, from any thread."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self._plan = shared(self._make_plan)
        self._ranges = shared(self._find_ranges)

    def __call__(self, span: Span) -> Outcome:
        design, cell = self.design, self.design.cells[span.cell]
        (source, problems), groups = self._plan(span.cell), _groups(design, cell)
        capacity = groups * _group_size(cell)
        batch = source.batch(span.first, span.size, capacity, groups)
        ground = Ground(problems[0], batch)
        status = np.empty((len(problems), span.size), np.int8)
        values = np.empty((*status.shape, len(design.quantities), len(kept_fields(design.level))))
        # Neighbouring spans begin with different methods, so threads compile different programs.
        turn = (span.cell + span.first // capacity) * max(1, len(problems) // 2)
        for index in (np.arange(len(problems)) + turn) % len(problems):
            solution = solve(problems[index], batch, ground)
            status[index] = solution.status
            values[index] = self._estimates(problems[index], batch, solution, span.cell)
        return Outcome(status, values)

    def _estimates(self, problem: Problem, batch: Batch, solution: Solution, cell: int) -> Any:
        """By replication, quantity and field."""
        design, model = self.design, self.design.model
        converged = solution.status == Status.CONVERGED
        if not converged.any():
            return np.nan
        targets = design.target_quantities(design.cells[cell], batch.is_large)
        # A failed fit borrows an estimate, so that its wild point slows no root finder.
        u, failed = solution.u.copy(), np.flatnonzero(~converged)
        u[failed] = u[converged.argmax()]
        if design.level is None:
            found = np.hstack([model.values(u), *(t.values(u) for t in targets)])[..., None]
            found[failed] = np.nan
            return found
        covariance = covariances(problem, batch, solution)
        errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)) * model.slopes(u)
        pairs = [(model.values(u), errors), *(t.with_stderr(u, covariance) for t in targets)]
        estimates, errors = (np.hstack(side).T for side in zip(*pairs))
        columns = [
            np.column_stack([estimate, error, *wald(estimate, error, limits, design.level)])
            for estimate, error, limits in zip(estimates, errors, self._ranges(cell))
        ]
        found = np.stack(columns, axis=1)
        found[failed] = np.nan
        return found

    def _make_plan(self, index: int) -> tuple[Source, list[Problem]]:
        design, cell = self.design, self.design.cells[index]
        samples, large, length = _sharing(design, cell)
        workload = Workload(samples, design.reps * len(design.cells) * len(design.methods), True)
        problems = [
            Problem(
                design.model, design.fixed(cell), method, design.solver, {}, workload, cell.dist
            )
            for method in design.methods.values()
        ]
        if workload.repays_compiling_panels and design.model.integrates_tails and not large:
            methods = design.methods.values()
            if cell.scheme != Complete() or any(method.reads_tails for method in methods):
                anticipate_panels(design.model, cell.n)
        return cell.source(design.seed, large, length), problems

    def _find_ranges(self, index: int) -> list[Range]:
        design, cell = self.design, self.design.cells[index]
        targets = design.target_quantities(cell)
        return design.model.ranges + [t.ranges(design.true_point(cell))[0] for t in targets]
