"""Run the solver inside one compiled program.

The tasks wait in a queue. Each turn of the loop takes a `vmap`'s worth from its head, makes one
pass and one update for them, and puts back those that have not ended. So no lane waits for a
slower one, and nothing returns to the host until every run is over.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlife._data.observations import TILE
from jaxlife._estimators.base import Estimator
from jaxlife._families.derived import to_line
from jaxlife._families.model import Model
from jaxlife._numerics import panels
from jaxlife._programs.circuit import Circuit
from jaxlife._programs.compiled import Program
from jaxlife._programs.mapping import lanes, longest_row, row_count, take_rows
from jaxlife._programs.memo import shared
from jaxlife._programs.replay import over_rows, replay, replay_at_points
from jaxlife._solve import run
from jaxlife._solve.objective import Part, inner_panels, span_of, tail_inputs
from jaxlife._solve.run import Runs, Settings, Task
from jaxlife._solve.terms import line_density, whole_objective

Jets = Callable[[Array, Sequence[Array], Array], tuple[list[Array], Any]]
"""From the lanes' rows, points and tolerances to their jets, and whether each needs more care."""


class _Queue(NamedTuple):
    """A ring of task numbers. `head` and `tail` count on past its end."""

    waiting: Array
    head: Array
    tail: Array
    progress: Array
    """A packed row for each task: its progress, and 1 if any of its passes was in doubt."""


@shared
def solver_program(model: Model, estimator: Estimator | None) -> Program:
    """With no estimator, the data are a list of parts, which say all that is needed.

    It returns the runs, and which must be done again on the host. A pass whose tails are in doubt
    is a failed step, which does no harm to a run that goes on to a strict minimum.
    """

    def solve(settings: Array, fixed: Array, data: Any, count: Array, table: Any) -> Any:
        known = list(fixed)
        if estimator is None:
            jets, length = _sums(model, known, data)
        else:
            jets, length = _whole(whole_objective(model, estimator, data), known, data), 64
        width = lanes(length, row_count(data))
        rows, tasks = table
        return _run_all(jets, Settings(*settings), count, rows, tasks, width)

    return Program(solve, f"the solver for {model.family.__name__}")


def _run_all(
    jets: Jets, settings: Settings, count: Array, rows: Array, tasks: Task, width: int
) -> tuple[Runs, Array]:
    slots, size = tasks.start.shape
    beginning = run.beginning(size), 0.0

    def tasks_at(index: Any) -> Task:
        return Task(*(tuple(field[index].T) for field in tasks))

    def turn(queue: _Queue) -> _Queue:
        places = queue.head + jnp.arange(width, dtype=count.dtype)
        # A spare lane repeats the last task, and its answer is dropped.
        index, is_real = (
            queue.waiting[jnp.minimum(places, queue.tail - 1) % slots],
            places < queue.tail,
        )
        task, (progress, doubted) = (
            tasks_at(index),
            run.unpacked(beginning, queue.progress[index].T),
        )
        tolerance = run.tail_tolerance(settings, progress)
        jet, is_doubted = jets(rows[index], run.trial_point(task, progress), tolerance)
        progress, going = run.advance(settings, task, progress, jet)
        moved = run.packed((progress, jnp.maximum(doubted, is_doubted)), jnp).T
        going = going & is_real
        queued = jnp.cumsum(going, dtype=count.dtype)
        back = jnp.where(going, (queue.tail + queued - 1) % slots, slots)
        return _Queue(
            waiting=queue.waiting.at[back].set(index, mode="drop"),
            head=jnp.minimum(queue.head + width, queue.tail),
            tail=queue.tail + queued[-1],
            progress=queue.progress.at[jnp.where(is_real, index, slots)].set(moved, mode="drop"),
        )

    fresh = jnp.tile(run.packed(beginning, jnp), (slots, 1))
    first = _Queue(jnp.arange(slots, dtype=count.dtype), jnp.zeros_like(count), count, fresh)
    ended = lax.while_loop(lambda queue: queue.head < queue.tail, turn, first).progress
    progress, doubted = run.unpacked(beginning, ended.T)
    runs = run.conclude(settings, tasks_at(slice(None)), progress)
    return runs, (doubted > 0) & ~runs.strict


def _whole(circuit: Circuit, known: list[Array], data: Any) -> Jets:
    def one(point: Sequence[Array], sample: Any) -> list[Array]:
        return replay(circuit, [*point, *known, *jax.tree.leaves(sample)])

    return lambda rows, point, _: (over_rows(one, point, take_rows(data, rows)), jnp.array(False))


def _sums(model: Model, known: list[Array], parts: list[Part]) -> tuple[Jets, int]:
    """The jets, and the length of a sample's longest row."""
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

    return jets, max(longest_row(parts), inner and panels.node_count(inner) // 4)


def _by_tiles(add_up: Callable[[Part], list[Array]], part: Part) -> list[Array]:
    length = part.weight.shape[1]
    if length <= TILE or length % TILE:
        return add_up(part)

    def of_tile(first: Array) -> list[Array]:
        return add_up(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, TILE, 1), part))

    return [entry.sum(0) for entry in lax.map(of_tile, jnp.arange(0, length, TILE))]
