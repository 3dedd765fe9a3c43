"""An objective's value alone, at very many points for each sample.

It runs the solver's own circuits without their derivatives. Quick tails that give out are done
again carefully, as they are there.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._estimators.likelihood import failed_before, failed_between, outlasted
from jaxlife._families.derived import to_line
from jaxlife._families.model import Model
from jaxlife._numerics import panels
from jaxlife._programs.circuit import Circuit
from jaxlife._programs.interpreter import CACHED_ELEMENTS, interpret
from jaxlife._programs.jets import jet_length
from jaxlife._programs.mapping import Mapped, take_rows
from jaxlife._programs.memo import shared
from jaxlife._programs.replay import replay
from jaxlife._programs.routines import canonical
from jaxlife._solve.kernel import Kernel
from jaxlife._solve.objective import Part, inner_panels, parts_of, span_of, tail_inputs
from jaxlife._solve.terms import Form, careful_term, line_density, quick_term

_TAIL_TOLERANCE = 1e-7
_NEVER_NEGATIVE = (outlasted, failed_before, failed_between)
_TILE = 64  # points in one task of the compiled program, which so serves any number of them
_LONG_ROW, _MOST_AT_ONCE = 256, 1 << 20  # points for NumPy to be quick; elements to fit memory
_LANES_OF_PANELS = 128


def objective_values(
    kernel: Kernel, rows: np.ndarray, points: np.ndarray, ceiling: np.ndarray, compiles: bool
) -> np.ndarray:
    """By sample and point. `points` are by coordinate, sample and point, and NaN ones give NaN.

    A value that is sure to pass its sample's `ceiling` may be given as inf.
    """
    model, parts = kernel.model, parts_of(kernel.estimator, kernel.data)
    assert parts is not None
    quick = [part for part in parts if part.traced(model).is_quick]
    only_rises = all(part.form.term in _NEVER_NEGATIVE for part in quick)
    total = np.where(np.isnan(points).any(0), np.nan, 0.0)
    with np.errstate(all="ignore"):
        for part in sorted(parts, key=lambda part: part.traced(model).is_quick):
            traced = part.traced(model)
            if traced.is_quick and only_rises:
                total[total > ceiling[:, None]] = np.inf
            wanted = np.isfinite(total)
            if compiles and not traced.reads_panels and part.row:
                values = _compiled(kernel, part, rows, points)
            else:
                values = _interpreted(kernel, part, rows, points, wanted, _quickly)
            if traced.is_quick and (doubted := wanted & ~np.isfinite(values)).any():
                again = _interpreted(kernel, part, rows, points, doubted, _carefully)
                values[doubted] = again[doubted]
            total[wanted] += values[wanted]
    return total


Way = Callable[[Model, Part, list[np.ndarray]], np.ndarray]
"""From one sample's part, and each parameter as a row of points, to its terms by time and point."""


def _interpreted(
    kernel: Kernel, part: Part, rows: np.ndarray, points: np.ndarray, wanted: np.ndarray, way: Way
) -> np.ndarray:
    values, known = np.zeros(wanted.shape), list(canonical(kernel.fixed).reshape(-1, 1, 1))
    if not part.row and len(part.weight) == 1:  # the same for every sample, as a prior is
        terms = way(kernel.model, part, [*canonical(points[:, None, wanted]), *known])
        values[wanted] = part.weight.sum() * terms[0]
        return values
    for i in np.flatnonzero(wanted.any(1)):
        own = take_rows(part, slice(rows[i], rows[i] + 1))
        if not (real := own.weight[0] != 0).any():
            continue
        own = jax.tree.map(lambda column, real=real: canonical(column[:, real]), own)
        places, length = np.flatnonzero(wanted[i]), real.sum()
        together = max(CACHED_ELEMENTS // length, min(_LONG_ROW, _MOST_AT_ONCE // length), 1)
        for some in np.array_split(places, max(1, len(places) // together)):
            terms = way(kernel.model, own, [*canonical(points[:, i][:, None, some]), *known])
            values[i, some] = own.weight[0] @ terms
    return values


def _carefully(model: Model, part: Part, parameters: list[np.ndarray]) -> np.ndarray:
    circuit = _value_of(careful_term(model, part.form))
    return interpret(circuit, [*parameters, *(column.T for column in part.row)])[0]


def _quickly(model: Model, part: Part, parameters: list[np.ndarray]) -> np.ndarray:
    traced = part.traced(model)
    tolerance = [canonical(np.full((1, 1), _TAIL_TOLERANCE))] * traced.is_quick
    inputs = [*parameters, *(column.T for column in part.row), *tolerance]
    if traced.reads_panels:
        inputs += _panel_tails(model, part, parameters)
    return interpret(_value_of(traced.circuit), inputs)[0]


def _panel_tails(model: Model, part: Part, parameters: list[np.ndarray]) -> list[np.ndarray]:
    """As a term's circuit takes them, with zeros for the derivatives that it will not read."""
    inner, span = inner_panels(model, [part]), span_of(model, [part], np)
    nodes = [canonical(array) for array in panels.nodes(span, inner)]
    shares = span.share(to_line(model.support, np.hstack(part.times), np), np)
    density, pieces = _value_of(line_density(model)), []
    for first in range(0, parameters[0].size, _LANES_OF_PANELS):
        some = take_rows([row.T for row in parameters], slice(first, first + _LANES_OF_PANELS))
        masses = panels.integrate(interpret(density, [*some, *nodes]), np)
        pieces.append(panels.tail_at(masses, inner, np.arange(len(some[0]))[:, None], shares, np))
    tail = jax.tree.map(lambda *parts: np.vstack(parts), *pieces)
    unread = [np.zeros_like(tail.error)] * (jet_length(len(model.free)) - 1)
    tail, length = tail._replace(mass=[*tail.mass, *unread]), part.weight.shape[1]
    starts = range(0, shares.shape[1], length)
    return [x.T for first in starts for x in tail_inputs(tail, slice(first, first + length))]


@shared
def _value_of(jet: Circuit) -> Circuit:
    return Circuit(jet.inputs, jet.outputs[:1])


def _compiled(kernel: Kernel, part: Part, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    size, samples, count = points.shape
    tiles = -(-count // _TILE)
    padded = np.zeros((size, samples, tiles * _TILE))
    padded[..., :count] = points
    mapped = Mapped(_over_a_tile(kernel.model, part.form), "the likelihood", True, kernel.capacity)
    tasks = list(canonical(padded).reshape(size, -1, _TILE))
    found = mapped(canonical(kernel.fixed), tasks, (part.row, part.weight), rows.repeat(tiles))
    return found.reshape(samples, -1)[:, :count]


@shared
def _over_a_tile(model: Model, form: Form) -> Callable[..., Array]:
    traced = quick_term(model, form)
    circuit = _value_of(traced.circuit)

    def total(fixed: Array, sample: Any, tile: list[Array]) -> Array:
        tolerance = [jnp.asarray(_TAIL_TOLERANCE, float)] * traced.is_quick

        def term(row: Any, weight: Array) -> Array:
            at = jax.vmap(lambda *point: replay(circuit, [*point, *fixed, *row, *tolerance])[0])
            return jnp.where(weight != 0, weight * at(*tile), 0.0)

        return jax.vmap(term)(*sample).sum(0)

    return total
