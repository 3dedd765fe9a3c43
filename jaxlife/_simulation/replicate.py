"""The unit of a study's work: draw some replications of one cell, and fit them by every method."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxlife._bayes.estimator import BayesRule
from jaxlife._data.observations import padded_length
from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._families.ranges import Range
from jaxlife._inference.estimands import Estimand
from jaxlife._inference.optimum import Optimum
from jaxlife._likelihoods.family import FamilyLikelihood
from jaxlife._programs.memo import shared
from jaxlife._programs.routines import has_accelerator
from jaxlife._schemes.life_tests import Complete
from jaxlife._simulation.decisions import Decisions
from jaxlife._simulation.design import Cell, Design
from jaxlife._simulation.estimating import Fitted, lines_of_fits
from jaxlife._simulation.lines import Outcome
from jaxlife._simulation.posteriors import lines_of_posteriors
from jaxlife._simulation.resampling import Resampler
from jaxlife._solve.integration import anticipate_panels
from jaxlife._solve.likelihood import Problem
from jaxlife._solve.parallel import in_order
from jaxlife._solve.verdict import Solution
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
    return (
        design.inquiry.resamples
        or _has_bayes(design)
        and len(design.quantities) - len(design.targets) > _GRIDDED
    )


def _has_bayes(design: Design) -> bool:
    return any(isinstance(method, BayesRule) for method in design.methods.values())


def _size_class(cell: Cell) -> int:
    return max(_SMALLEST_CLASS, 1 << (cell.n - 1).bit_length())


def _sharing(design: Design, cell: Cell) -> _Sharing:
    """Cells of nearby sizes are padded alike, unless one has the work for programs of its own."""
    if not design.can_compile:
        return _Sharing(design.reps, False, 0)
    alike = [other for other in design.cells if type(other.scheme) is type(cell.scheme)]
    own = design.reps * sum(other.n == cell.n for other in alike)
    if is_large(own // _OWN_PROGRAMS, cell.n):
        return _Sharing(own, True, 0)
    sizes = [other.n for other in alike if _size_class(other) == _size_class(cell)]
    samples = design.reps * len(sizes)
    large = is_large(max(design.reps, samples // _SHARED_PROGRAMS), max(sizes))
    if large:
        return _Sharing(samples, True, padded_length(max(sizes)))
    # Its padding is its own, so that other cells do not touch its last digits. Any program that it
    # needs is in blocks, and serves every n.
    samples = design.reps * sum(other.n for other in alike) // cell.n
    return _Sharing(samples, False, _size_class(cell) // 2)


def is_light(design: Design) -> bool:
    """Whether it is all interpreted, so that threads would only get in one another's way."""
    is_closed_form = all(cell.draws_cheaply for cell in design.cells)
    refits = design.reps * design.inquiry.refits * design.inquiry.resamples * design.can_compile
    is_much = (_sharing(design, c).is_large or is_large(refits, c.n) for c in design.cells)
    return is_closed_form and not (any(is_much) or design.is_searched or _has_bayes(design))


class _Plan(NamedTuple):
    """What all the spans of one cell share."""

    source: Any
    problems: dict[str, Problem]
    estimands: list[Estimand]
    ranges: list[Range]
    """Of the parameters and the targets, if there are intervals."""


class Replicator:
    """Computes spans of one design, from any thread. If it `has_threads`, it may start more.

    `report` is called with a span each time that one method has fitted it.
    """

    def __init__(
        self,
        design: Design,
        has_threads: bool = False,
        report: Callable[[Span], None] = lambda _: None,
    ) -> None:
        self.design, self._plan, self._report = design, shared(self._make_plan), report
        # A paper's study has a span for each n, and those are too few and too unequal to share out.
        self._shares_methods = has_threads and not (_is_slow(design) or has_accelerator())

    def __call__(self, span: Span) -> Outcome:
        # The span may have been cut on a machine whose batches are larger than this one's.
        cell = self.design.cells[span.cell]
        groups = _groups(self.design, cell)
        capacity = groups * _group_size(self.design, cell)
        outcomes = [self._batch(piece, capacity, groups) for piece in _cut(span, capacity)]
        return Outcome(*(np.concatenate(parts, axis=1) for parts in zip(*outcomes)))

    def _batch(self, span: Span, capacity: int, groups: int) -> Outcome:
        design, cell, inquiry = self.design, self.design.cells[span.cell], self.design.inquiry
        source, problems, estimands, ranges = self._plan(span.cell)
        batch = source.batch(span.first, span.size, capacity, groups)
        bayesian = {k: p for k, p in problems.items() if isinstance(p.estimator, BayesRule)}
        found, likeliest = lines_of_posteriors(design, bayesian, batch), None
        first, labels = next(iter(problems.values())), [k for k in problems if k not in bayesian]
        starts, resampler = first.starts(batch), Resampler(design, cell, source, span.first)

        # Neighbouring spans begin with different methods, so threads compile different programs.
        turn = (span.cell + span.first // capacity) * max(1, len(labels) // 2)
        labels = [labels[(turn + i) % len(labels)] for i in range(len(labels))]

        def fit_by(index: int) -> Solution:
            optimum = Optimum.solved(problems[label := labels[index]], batch, starts)
            fitted = Fitted(optimum, estimands)
            found[label] = lines_of_fits(fitted, inquiry, label, ranges, resampler)
            self._report(span)
            return optimum.solution

        if self._shares_methods and labels and not batch.is_large:
            solutions = in_order(fit_by, len(labels), cell.working_bytes)
        else:
            solutions = list(map(fit_by, range(len(labels))))
        for label, solution in zip(labels, solutions):
            if problems[label].estimator == MaximumLikelihood():
                likeliest = solution
        parts = [found[label] for label in problems]
        if inquiry.tests or inquiry.candidates:
            parts.append(Decisions(resampler, first, batch, likeliest).lines())
        return Outcome(*map(np.concatenate, zip(*parts)))

    def _make_plan(self, index: int) -> _Plan:
        design, cell = self.design, self.design.cells[index]
        samples, large, length = _sharing(design, cell)
        workload = Workload(samples, design.reps * len(design.cells) * len(design.methods), True)
        likelihood, model = design.likelihood(cell), design.model
        # A study that is searched compiles the whole solver, and the panels with it.
        is_interpreted = isinstance(likelihood, FamilyLikelihood) and not (
            large or design.is_searched
        )
        if is_interpreted and workload.repays_compiling_panels and model.integrates_tails:
            methods = design.methods.values()
            if cell.scheme != Complete() or any(method.reads_tails for method in methods):
                anticipate_panels(model, cell.n)
        source, problem = (
            cell.source(design.seed, large, length),
            Problem(likelihood, like=cell.dist),
        )
        near = likelihood.pilot(
            problem, lambda first, size: replace(source.batch(first, size, size), is_large=False)
        )
        problem = replace(
            problem, solver=design.solver, workload=workload, near=near, is_local=design.is_local
        )
        problems = {label: replace(problem, estimator=e) for label, e in design.methods.items()}
        estimands, ranges = design.estimands(cell, large), likelihood.parameters.ranges
        for estimand in estimands if design.inquiry.level else ():
            where = design.true_point(cell), near.unit if near else 1.0
            ranges = ranges + replace(estimand, is_large=False).ranges(*where)
        return _Plan(source, problems, estimands, ranges)
