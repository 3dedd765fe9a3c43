"""Run one function over many tasks, a small `vmap` at a time, in a program of fixed shape."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife._numerics.programs import Program

Task = Callable[[Array, Any, Array], Array]
"""Takes the shared settings, one sample's data and one task's numbers, and returns a vector."""

LANE = "lane"
"""The name of the axis along which tasks run together."""
_FEWEST_SLOTS = 32


def batch_capacity(length: int) -> int:
    """How many samples of this padded length make a batch: enough to hide the cost of a call."""
    cells, most = (1 << 18, 2048) if jax.default_backend() == "cpu" else (1 << 23, 1 << 16)
    return max(1, min(most, cells >> (length - 1).bit_length()))


def lanes(data: Any, capacity: int) -> int:
    """How many samples go through `vmap` together.

    All wait for the slowest, and a CPU's should fit its cache. A GPU wants them all at once.
    """
    if jax.default_backend() != "cpu":
        return capacity
    width = max((leaf[0].size for leaf in jax.tree.leaves(data)), default=256)
    return min(32, capacity, 1 << max(0, 11 - (width - 1).bit_length()))


def batched(task: Task, width: int, outputs: int | None = None, brief: bool = False) -> Program:
    """The number of tasks is traced, so any number shares the program."""

    def run_all(settings: Array, data: Any, tasks: Array) -> Array:
        # An array with one row is shared by every sample.
        axes = jax.tree.map(lambda leaf: 0 if len(leaf) > 1 else None, data)

        def run_batch(index: Array) -> Array:
            batch = lax.dynamic_slice_in_dim(tasks, index * width, width)
            rows = batch[:, 0].astype(int)
            chosen = jax.tree.map(lambda leaf: leaf[rows] if len(leaf) > 1 else leaf[0], data)
            return jax.vmap(partial(task, settings[:-1]), (axes, 0), axis_name=LANE)(
                chosen, batch[:, 1:]
            )

        def store(index: Array, answers: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(answers, run_batch(index), index * width, 0)

        size = outputs or jax.eval_shape(run_batch, jnp.array(0)).shape[1]
        batches = (settings[-1].astype(int) + width - 1) // width
        return lax.fori_loop(0, batches, store, jnp.zeros((len(tasks), size)))

    return Program(run_all, brief)


def run_tasks(
    program: Program, settings: np.ndarray, data: Any, capacity: int, rows: Any, tasks: np.ndarray
) -> np.ndarray:
    """One answer for each task, on the sample in its row. Leading axes are kept."""
    shape, slots = tasks.shape[:-1], max(capacity, _FEWEST_SLOTS)
    count = tasks.size // tasks.shape[-1]
    table = np.empty((-(-count // slots) * slots, 1 + tasks.shape[-1]))
    filled = table[:count].reshape(*shape, -1)
    filled[..., 0], filled[..., 1:] = rows, tasks
    table[count:] = table[count - 1]
    answers = [
        np.asarray(program(np.append(settings, min(slots, count - i)), data, table[i : i + slots]))
        for i in range(0, count, slots)
    ]
    joined = answers[0] if len(answers) == 1 else np.concatenate(answers)
    return joined[:count].astype(float, copy=False).reshape(*shape, -1)
