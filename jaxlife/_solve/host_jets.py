"""An objective's jets on the host, for some lanes at a time, from its interpreted circuits."""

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
from jaxlife._programs.interpreter import CACHED_ELEMENTS, interpret
from jaxlife._programs.jets import jet_length
from jaxlife._programs.mapping import take_rows
from jaxlife._programs.routines import canonical
from jaxlife._solve.integration import (
    LANES,
    POINTS,
    compile_panels,
    compiled_tails,
    interpreted_tails,
)
from jaxlife._solve.objective import Part, inner_panels, parts_of, span_of, tail_inputs
from jaxlife._solve.terms import careful_term, whole_objective

Jets = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From the lanes' rows, points by coordinate and tolerances, to their jets by entry."""

_LONGEST_PIECE = 1 << 16  # of one sample's column
_FEWEST_COMPILED = 16  # fewer lanes than this are sooner interpreted
_BLOCKS_AHEAD = 2  # begun by XLA while the host finishes an earlier one


def jets_on_host(
    model: Model, estimator: Estimator, fixed: np.ndarray, data: Any, compiles_panels: bool = False
) -> Jets:
    data, known = jax.tree.map(canonical, data), list(canonical(fixed).reshape(-1, 1, 1))
    parts = parts_of(estimator, data)
    if parts is not None:
        return _Sums(model, known, parts, compiles_panels)
    circuit, leaves = whole_objective(model, estimator, data), jax.tree.leaves(data)

    def jets(rows: np.ndarray, point: np.ndarray, _: np.ndarray) -> np.ndarray:
        sample = [np.moveaxis(take_rows(leaf, rows), 0, -1)[..., None] for leaf in leaves]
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
                block = total[:, some], rows[some], parameters, tolerance[some], tails
                begun.append(partial(self._add_up, *block))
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
            weight = take_rows(part.weight, rows)
            integrated = [tolerance] if traced.is_quick else []
            for x in part.times if traced.reads_panels else ():
                integrated += tail_inputs(tail, slice(column, column + x.shape[1]))
                column += x.shape[1]
            if not weight.any():
                continue
            inputs = [*parameters, *take_rows(part.row, rows)]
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


def _pieces(part: Part) -> list[Part]:
    """The part without the padding that all its samples have, and a long one in pieces."""
    used = np.flatnonzero(part.weight.any(0))
    cuts = range(used[0], used[-1] + 1, _LONGEST_PIECE) if len(used) else ()
    columns = [slice(first, min(first + _LONGEST_PIECE, used[-1] + 1)) for first in cuts]
    return [
        replace(part, row=tuple(x[:, some] for x in part.row), weight=part.weight[:, some])
        for some in columns
    ]
