"""Run the solver inside one compiled program.

The tasks wait in a queue. Each turn of the loop takes a `vmap`'s worth from its head, makes one
pass and one update for them, and puts back those that have not ended. So no lane waits for a
slower one, and nothing returns to the host until every run is over.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlife._estimators.base import Estimator
from jaxlife._families.model import Model
from jaxlife._programs.compiled import Program
from jaxlife._programs.mapping import lanes, row_count
from jaxlife._programs.memo import shared
from jaxlife._solve import run
from jaxlife._solve.device_jets import Jets, jets_on_device
from jaxlife._solve.run import Runs, Settings, Task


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
        jets, length = jets_on_device(model, estimator, fixed, data)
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
        is_real = places < queue.tail
        index = queue.waiting[jnp.minimum(places, queue.tail - 1) % slots]
        task = tasks_at(index)
        progress, doubted = run.unpacked(beginning, queue.progress[index].T)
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
