"""An objective's jets inside a compiled program, for one `vmap` of lanes."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlife._data.observations import TILE
from jaxlife._estimators.base import Estimator
from jaxlife._families.derived import to_line
from jaxlife._families.model import Model
from jaxlife._numerics import panels
from jaxlife._programs.circuit import Circuit
from jaxlife._programs.mapping import longest_row, take_rows
from jaxlife._programs.replay import over_rows, replay, replay_at_points
from jaxlife._solve.objective import Part, inner_panels, span_of, tail_inputs
from jaxlife._solve.terms import line_density, whole_objective

Jets = Callable[[Array, Sequence[Array], Array], tuple[list[Array], Any]]
"""From the lanes' rows, points and tolerances to their jets, and whether each needs more care."""

_LENGTH_OF_A_WHOLE = 64  # what an objective that is no sum counts as, in sizing a `vmap`
_NODES_PER_ROW = 4  # panels are mostly matrix products, which want more lanes


def jets_on_device(
    model: Model, estimator: Estimator | None, fixed: Array, data: Any
) -> tuple[Jets, int]:
    """The jets, and the length of row that they work on. With no estimator, the data are parts."""
    if estimator is None:
        return _sums(model, list(fixed), data)
    return _whole(whole_objective(model, estimator, data), list(fixed), data), _LENGTH_OF_A_WHOLE


def _whole(circuit: Circuit, known: list[Array], data: Any) -> Jets:
    def one(point: Sequence[Array], sample: Any) -> list[Array]:
        return replay(circuit, [*point, *known, *jax.tree.leaves(sample)])

    return lambda rows, point, _: (over_rows(one, point, take_rows(data, rows)), jnp.array(False))


def _sums(model: Model, known: list[Array], parts: list[Part]) -> tuple[Jets, int]:
    inner = inner_panels(model, parts)
    spans = span_of(model, parts, jnp) if inner else None

    def jets(rows: Array, point: Sequence[Array], tolerance: Array) -> tuple[list[Array], Array]:
        if inner:
            span = panels.Span(*take_rows(spans, rows))
            nodes = (array.astype(float) for array in panels.nodes(span, inner))
            weighted = replay_at_points(line_density(model), point, known, *nodes)
            masses = panels.integrate(weighted, jnp)

        def add_up(part: Part) -> list[Array]:
            traced, inputs = part.traced(model), list(part.row)
            if traced.is_quick:
                inputs.append(
                    jnp.broadcast_to(tolerance[:, None], (len(rows), part.weight.shape[1]))
                )
            for x in part.times if traced.reads_panels else ():
                share, lane = span.share(to_line(model.support, x), jnp), jnp.arange(len(rows))
                inputs += tail_inputs(panels.tail_at(masses, inner, lane[:, None], share, jnp))
            entries = replay_at_points(traced.circuit, point, known, *inputs)
            return [jnp.where(part.weight != 0, part.weight * e, 0.0).sum(1) for e in entries]

        totals, is_doubted = [], jnp.array(False)
        for part in take_rows(parts, rows):
            totals.append(_by_tiles(add_up, part))
            if part.traced(model).is_quick:
                is_doubted |= ~jnp.isfinite(sum(totals[-1]))
        return [sum(entries[1:], entries[0]) for entries in zip(*totals)], is_doubted

    return jets, max(longest_row(parts), inner and panels.node_count(inner) // _NODES_PER_ROW)


def _by_tiles(add_up: Callable[[Part], list[Array]], part: Part) -> list[Array]:
    length = part.weight.shape[1]
    if length <= TILE or length % TILE:
        return add_up(part)

    def of_tile(first: Array) -> list[Array]:
        return add_up(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, TILE, 1), part))

    return [entry.sum(0) for entry in lax.map(of_tile, jnp.arange(0, length, TILE))]
