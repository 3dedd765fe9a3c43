"""The unit of a study's work: draw some replications of one cell, and fit them by every method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlife._bayes.estimator import BayesRule
from jaxlife._data.observations import padded_length
from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._families.law import FamilyLaw
from jaxlife._families.ranges import Range
from jaxlife._programs.memo import shared
from jaxlife._schemes.draw import Source
from jaxlife._schemes.life_tests import Complete
from jaxlife._simulation.decisions import Decisions
from jaxlife._simulation.design import Cell, Design
from jaxlife._simulation.estimating import Fitted, lines_of_fits
from jaxlife._simulation.lines import Outcome
from jaxlife._simulation.posteriors import lines_of_posteriors
from jaxlife._simulation.resampling import Resampler
from jaxlife._solve.engine import Ground, Problem, solve
from jaxlife._solve.integration import anticipate_panels
from jaxlife._solve.workload import Workload, group_size, groups_in_a_batch, is_large

_SMALLEST_CLASS = 64
# In multiples of a large batch: the work that repays compiling for a class of sizes, and for one.
_SHARED_PROGRAMS, _OWN_PROGRAMS = 4, 32
_SLOW_SPAN = 64  # replications
_GRIDDED = 2  # parameters: a posterior with more is as much work as a bootstrap


class Span(NamedTuple):
    """Consecutive replications of one cell."""

    cell: int
    first: int
    size: int


class _Sharing(NamedTuple):
    """How a cell's work is done, which the cells that can share its programs decide together."""

    samples: int
    is_large: bool
    length: int


def spans(design: Design) -> Iterator[Span]:
    """The pieces in which a study is computed."""
    for index, cell in enumerate(design.cells):
        yield from _cut(
            Span(index, 0, design.reps), _groups(design, cell) * _group_size(design, cell)
        )


def stored_spans(design: Design, span: Span) -> Iterator[Span]:
    """The pieces in which a checkpoint holds it, which are the same on every machine."""
    return _cut(span, _group_size(design, design.cells[span.cell]))


def _cut(span: Span, size: int) -> Iterator[Span]:
    end = span.first + span.size
    return (Span(span.cell, i, min(size, end - i)) for i in range(span.first, end, size))


def _group_size(design: Design, cell: Cell) -> int:
    size = group_size(_size_class(cell))
    return min(size, _SLOW_SPAN) if _is_slow(design) else size


def _groups(design: Design, cell: Cell) -> int:
    return 1 if _is_slow(design) else groups_in_a_batch(design.reps, _size_class(cell))


def _is_slow(design: Design) -> bool:
    """Then its spans are short, so that there are enough to share out, and little to lose."""
    return design.inquiry.resamples or _has_bayes(design) and len(design.model.free) > _GRIDDED


def _has_bayes(design: Design) -> bool:
    return any(isinstance(method, BayesRule) for method in design.methods.values())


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
    is_closed_form = all(FamilyLaw(cell.dist).inverts_directly for cell in design.cells)
    refits = design.reps * design.inquiry.refits * design.inquiry.resamples
    is_much = (_sharing(design, c).is_large or is_large(refits, c.n) for c in design.cells)
    return is_closed_form and not any(is_much) and not _has_bayes(design)


class Replicator:
    """Computes spans of one design, from any thread."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self._plan = shared(self._make_plan)
        self._ranges = shared(self._find_ranges)

    def __call__(self, span: Span) -> Outcome:
        design, cell = self.design, self.design.cells[span.cell]
        (source, problems), groups = self._plan(span.cell), _groups(design, cell)
        capacity, inquiry = groups * _group_size(design, cell), design.inquiry
        batch = source.batch(span.first, span.size, capacity, groups)
        bayesian = {k: p for k, p in problems.items() if isinstance(p.estimator, BayesRule)}
        found, likeliest = lines_of_posteriors(design, bayesian, batch), None

        first, labels = next(iter(problems.values())), [k for k in problems if k not in bayesian]
        ground, resampler = Ground(first, batch), Resampler(design, cell, span.first)
        targets = design.target_quantities(cell, batch.is_large)
        ranges = self._ranges(span.cell) if inquiry.level else []
        # Neighbouring spans begin with different methods, so threads compile different programs.
        turn = (span.cell + span.first // capacity) * max(1, len(labels) // 2)
        for label in (labels[(turn + i) % len(labels)] for i in range(len(labels))):
            fitted = Fitted(problems[label], batch, solve(problems[label], batch, ground), targets)
            found[label] = lines_of_fits(fitted, inquiry, label, ranges, resampler)
            if problems[label].estimator == MaximumLikelihood():
                likeliest = fitted.solution

        parts = [found[label] for label in problems]
        if inquiry.tests or inquiry.candidates:
            parts.append(Decisions(first, batch, likeliest).lines(inquiry, resampler))
        return Outcome(*map(np.concatenate, zip(*parts)))

    def _make_plan(self, index: int) -> tuple[Source, dict[str, Problem]]:
        design, cell = self.design, self.design.cells[index]
        samples, large, length = _sharing(design, cell)
        workload = Workload(samples, design.reps * len(design.cells) * len(design.methods), True)
        fixed, solver = design.fixed(cell), design.solver
        problems = {
            label: Problem(design.model, fixed, method, solver, {}, workload, cell.dist)
            for label, method in design.methods.items()
        }
        if workload.repays_compiling_panels and design.model.integrates_tails and not large:
            methods = design.methods.values()
            if cell.scheme != Complete() or any(method.reads_tails for method in methods):
                anticipate_panels(design.model, cell.n)
        return cell.source(design.seed, large, length), problems

    def _find_ranges(self, index: int) -> list[Range]:
        design, cell = self.design, self.design.cells[index]
        targets = design.target_quantities(cell)
        return design.model.ranges + [t.ranges(design.true_point(cell))[0] for t in targets]
