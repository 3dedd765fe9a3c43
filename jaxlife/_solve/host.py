"""Run the solver on the host, with every circuit interpreted. Nothing waits to be compiled."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxlife._estimators.base import Estimator
from jaxlife._families.derived import to_line
from jaxlife._families.model import Model
from jaxlife._numerics import panels
from jaxlife._programs.circuit import Circuit, trace
from jaxlife._programs.interpreter import CACHED_ELEMENTS, interpret
from jaxlife._programs.jets import jet_length, number
from jaxlife._programs.mapping import take_rows
from jaxlife._programs.memo import shared
from jaxlife._programs.routines import canonical
from jaxlife._solve import run
from jaxlife._solve.integration import (
    LANES,
    POINTS,
    compile_panels,
    compiled_tails,
    interpreted_tails,
)
from jaxlife._solve.objective import Part, inner_panels, parts_of, span_of, tail_inputs
from jaxlife._solve.run import Runs, Settings, Task
from jaxlife._solve.terms import careful_term, whole_objective

Jets = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From the lanes' rows, points by coordinate and tolerances, to their jets by entry."""

_LONGEST_PIECE = 1 << 16  # of one sample's column
_FEWEST_COMPILED = 16  # fewer lanes than this are sooner interpreted
_BLOCKS_AHEAD = 2  # begun by XLA while the host finishes an earlier one


def run_on_host(jets: Jets, settings: Settings, rows: np.ndarray, tasks: Task) -> tuple[Runs, Any]:
    """The runs, and how many passes each took. A run leaves the batch as soon as it has ended."""
    count, size = tasks.start.shape
    first_tolerance, advance, conclude = _circuits(size)
    common = [canonical(float(setting)).reshape(1, 1) for setting in settings]
    all_tasks = canonical(np.concatenate(tasks, axis=1, dtype=float).T[:, None].copy())
    ended = canonical(run.packed(run.beginning(size), np)[:, None, None] + np.zeros(count))
    running, task, progress, point = np.arange(count), all_tasks, ended, all_tasks[:size, 0]
    (tolerance,) = interpret(first_tolerance, [*common, *progress])
    while len(running):
        jet = jets(rows[running], point, tolerance.T)[:, None]
        *moved, tolerance, going = interpret(advance, [*common, *task, *progress, *jet])
        point, progress, going = np.concatenate(moved[:size]), np.array(moved[size:]), going[0]
        if not going.all():
            ended[..., running[~going]] = progress[..., ~going]
            running, point, tolerance = running[going], point[:, going], tolerance[:, going]
            task, progress = task.compress(going, -1), progress.compress(going, -1)
    fields = interpret(conclude, [*common, *all_tasks, *ended])
    passes = run.unpacked(run.beginning(size), ended).state.iter_num[0]
    return Runs(*(field[..., 0, :].T.copy() for field in fields)), passes


@shared
def _circuits(size: int) -> tuple[Circuit, Circuit, Circuit]:
    """They know nothing of the family or the estimator."""

    def advance(settings: Settings, task: Task, *others: Any) -> Any:
        progress, going = run.advance(settings, task, *others)
        return (
            run.trial_point(task, progress),
            progress,
            run.tail_tolerance(settings, progress),
            going,
        )

    state = Settings(0, 0, 0, 0), Task(*[(0,) * size] * 3), run.beginning(size)
    state, jet = jax.tree.map(lambda _: number(), state), (number(),) * jet_length(size)
    return (
        trace(run.tail_tolerance, state[0], state[2]),
        trace(advance, *state, jet),
        trace(run.conclude, *state),
    )


def jets_on_host(
    model: Model, estimator: Estimator, fixed: np.ndarray, data: Any, compiles_panels: bool = False
) -> Jets:
    data, known = jax.tree.map(canonical, data), list(canonical(fixed).reshape(-1, 1, 1))
    parts = parts_of(estimator, data)
    if parts is not None:
        return _Sums(model, known, parts, compiles_panels)
    circuit, leaves = whole_objective(model, estimator, data), jax.tree.leaves(data)

    def jets(rows: np.ndarray, point: np.ndarray, _: np.ndarray) -> np.ndarray:
        sample = [np.moveaxis(_rows(leaf, rows), 0, -1)[..., None] for leaf in leaves]
        return np.array(interpret(circuit, [*point[..., None], *known, *sample]))[..., 0]

    return jets


class _Sums:
    """The jets of an objective that is a sum over rows."""

    def __init__(
        self, model: Model, known: list[np.ndarray], parts: list[Part], compiles_panels: bool
    ) -> None:
        self._model, self._known = model, known
        self._inner = inner_panels(model, parts)
        self._parts = [(part, part.traced(model)) for whole in parts for part in _pieces(whole)]
        longest = max(part.weight.shape[1] for part, _ in self._parts)
        times = [x for part, traced in self._parts if traced.reads_panels for x in part.times]
        self._compiled_together = 0
        if times:
            self._span, lanes = span_of(model, parts, np), max(map(len, times))
            x = np.hstack([np.broadcast_to(x, (lanes, x.shape[1])) for x in times])
            self._shares = self._span.share(to_line(model.support, x, np), np)
            longest = max(longest, panels.node_count(self._inner))
            self._compiled_together = compiles_panels * min(LANES, POINTS // x.shape[1])
        else:
            self._inner = 0
        if self._compiled_together >= _FEWEST_COMPILED:
            compile_panels(model, self._inner)
        self._together = max(1, CACHED_ELEMENTS // longest)

    def __call__(self, rows: np.ndarray, point: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
        total = np.zeros((jet_length(len(point)), len(rows)), point.dtype)
        is_compiled = min(len(rows), self._compiled_together) >= _FEWEST_COMPILED
        together = self._compiled_together if is_compiled else self._together
        begun: deque[Callable[[], None]] = deque()
        with np.errstate(all="ignore"):
            for first in range(0, len(rows), together):
                some = slice(first, first + together)
                parameters = [*point[:, some, None], *self._known]
                tails = self._tails(rows[some], parameters, is_compiled)
                begun.append(
                    partial(
                        self._add_up, total[:, some], rows[some], parameters, tolerance[some], tails
                    )
                )
                if len(begun) > _BLOCKS_AHEAD:
                    begun.popleft()()
            for finish in begun:
                finish()
        return total

    def _tails(self, rows: np.ndarray, parameters: list[np.ndarray], is_compiled: bool) -> Any:
        if not self._inner:
            return lambda: None
        span, shares = take_rows((self._span, self._shares), rows)
        way = compiled_tails if is_compiled else interpreted_tails
        return way(self._model, self._inner, parameters, span, shares)

    def _add_up(
        self,
        total: np.ndarray,
        rows: np.ndarray,
        parameters: list[np.ndarray],
        tolerance: np.ndarray,
        tails: Any,
    ) -> None:
        tail, column = tails(), 0
        for part, traced in self._parts:
            weight, integrated = _rows(part.weight, rows), [tolerance] * traced.is_quick
            for x in part.times if traced.reads_panels else ():
                integrated += tail_inputs(tail, slice(column, column := column + x.shape[1]))
            if not weight.any():
                continue
            inputs = [*parameters, *(_rows(values, rows) for values in part.row)]
            jets = np.array(interpret(traced.circuit, inputs + integrated))
            sums = np.vecdot(jets, weight)
            if not np.isfinite(sums.sum()):
                jets = np.where(weight != 0, jets, 0.0)
                if traced.is_quick:
                    self._mend(jets, part, inputs)
                sums = np.vecdot(jets, weight)
            total += sums

    def _mend(self, jets: np.ndarray, part: Part, inputs: list[np.ndarray]) -> None:
        """Do again, carefully, each row for which the quick tails had no answer."""
        doubted = ~np.isfinite(jets.sum(0))
        if doubted.any():
            chosen = [np.broadcast_to(x, doubted.shape)[doubted][None] for x in inputs]
            jets[:, doubted] = np.concatenate(
                interpret(careful_term(self._model, part.form), chosen)
            )


def _rows(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return array[rows] if len(array) > 1 else array


def _pieces(part: Part) -> list[Part]:
    """The part without the padding that all its samples have, and a long one in pieces."""
    used = np.flatnonzero(part.weight.any(0))
    cuts = range(used[0], used[-1] + 1, _LONGEST_PIECE) if len(used) else ()
    columns = [slice(first, min(first + _LONGEST_PIECE, used[-1] + 1)) for first in cuts]
    return [
        replace(part, row=tuple(x[:, some] for x in part.row), weight=part.weight[:, some])
        for some in columns
    ]
