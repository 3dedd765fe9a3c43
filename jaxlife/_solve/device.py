"""The XLA loop around the Newton update, which runs inside one compiled program.

The tasks wait in a queue. Each turn of the loop takes a `vmap`'s worth from its head, makes one
pass and one update for them, and puts back those that have not ended. So no lane waits for a
slower one, and nothing returns to the host until every run is over.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife._estimators.terms import Form, Term
from jaxlife._programs.compiled import Program
from jaxlife._programs.mapping import lanes, row_count
from jaxlife._programs.memo import shared
from jaxlife._solve.blocks import BlockIndex
from jaxlife._solve.device_evaluator import DeviceEvaluator, Packed
from jaxlife._solve.newton import Tuples
from jaxlife._solve.run import Runs, Settings, Steps, Task
from jaxlife._types import PyTree

# A run that is held back by tails in doubt tries them again every few passes, until it ends.
_LATE_PASSES = 8


class _Queue(NamedTuple):
    """A ring of task numbers. `head` and `tail` count on past its end."""

    waiting: Array
    head: Array
    tail: Array
    progress: Array
    """A packed row for each task: its progress, and a number above 0 after a recent doubt."""


@shared
def solver_program(forms: tuple[Form, ...], is_in_blocks: bool) -> Program:
    """It returns the runs, and which of them the host must continue.

    A pass whose tails are in doubt is a failed step, which does no harm to a run that goes on to a
    strict minimum, or that ends long afterwards.
    """

    def solve(
        settings: Array,
        fixed: Array,
        packed: Packed,
        index: BlockIndex | None,
        count: Array,
        table: tuple[Array, Task],
    ) -> tuple[Runs, Array]:
        evaluator = DeviceEvaluator(packed.terms(forms), fixed, index)
        (rows, tasks), width = table, lanes(evaluator.length, row_count(packed.arrays))
        return run_on_device(evaluator, Settings(*settings), count, rows, tasks, width)

    # Work in blocks is of a size at which compiling is much of the wait.
    return Program(solve, f"the solver for {forms[0].local.family.__name__}", brief=is_in_blocks)


def run_on_device(
    evaluator: DeviceEvaluator,
    settings: Settings,
    count: Array,
    rows: Array,
    tasks: Task,
    width: int,
) -> tuple[Runs, Array]:
    slots, steps = len(tasks.start), Steps(Tuples(), settings)

    def tasks_at(index: Any) -> Task:
        return Task(*(tuple(field[index].T) for field in tasks))

    beginning = steps.beginning(tasks_at(slice(None))), jnp.zeros(slots)

    def turn(queue: _Queue) -> _Queue:
        places = queue.head + jnp.arange(width, dtype=count.dtype)
        # A spare lane repeats the last task, and its answer is dropped.
        is_real = places < queue.tail
        index = queue.waiting[jnp.minimum(places, queue.tail - 1) % slots]
        task = tasks_at(index)
        progress, doubted = _unpacked(beginning, queue.progress[index].T)
        where = rows[index], steps.trial_point(task, progress), steps.tail_tolerance(progress)
        derivatives, is_doubted = evaluator.derivatives(*where, is_real)
        progress, going = steps.advance(task, progress, derivatives)
        moved = _packed((progress, jnp.where(is_doubted, _LATE_PASSES, doubted - 1))).T
        going = going & is_real
        queued = jnp.cumsum(going, dtype=count.dtype)
        back = jnp.where(going, (queue.tail + queued - 1) % slots, slots)
        return _Queue(
            waiting=queue.waiting.at[back].set(index, mode="drop"),
            head=jnp.minimum(queue.head + width, queue.tail),
            tail=queue.tail + queued[-1],
            progress=queue.progress.at[jnp.where(is_real, index, slots)].set(moved, mode="drop"),
        )

    fresh = _packed(beginning).T
    first = _Queue(jnp.arange(slots, dtype=count.dtype), jnp.zeros_like(count), count, fresh)
    ended = lax.while_loop(lambda queue: queue.head < queue.tail, turn, first).progress
    progress, doubted = _unpacked(beginning, ended.T)
    runs = steps.conclude(tasks_at(slice(None)), progress)
    return runs, (doubted > 0) & ~runs.strict


def _packed(tree: PyTree) -> Array:
    """The leaves, which have one shape, as the rows of one array."""
    return jnp.stack(jax.tree.leaves(tree))


def _unpacked(like: PyTree, rows: Array) -> PyTree:
    return jax.tree.unflatten(jax.tree.structure(like), list(rows))


def run_one(
    terms: Sequence[Term],
    fixed: Sequence[Array],
    start: Array,
    unit: Array,
    steps: int,
    floor: float,
) -> tuple[Array, Array]:
    """Where one run ends, and whether that is a strict minimum, inside a user's own program.

    No host can do a run again there, so every tail is accurate.
    """
    evaluator = DeviceEvaluator([replace(term, is_accurate=True) for term in terms], fixed)
    task = Task(start[None], unit[None], 0 * unit[None], jnp.zeros((1, len(start) + 1)))
    first = jnp.zeros(1, np.int32)
    runs, _ = run_on_device(
        evaluator, Settings(steps, floor, 1, False), first[0] + 1, first, task, 1
    )
    return runs.u[0], runs.strict[0]
