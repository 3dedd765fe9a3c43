"""The NumPy loop around the Newton update. Nothing is traced, and nothing waits to be compiled.

Lanes run along the last axis: a vector is (size, lanes), and so is a Hessian's lower triangle.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxlife._programs.jets import pairs, places_in_triangle
from jaxlife._programs.notice import Progress, measured
from jaxlife._solve.host_evaluator import HostEvaluator
from jaxlife._solve.newton import PIVOT_NOISE, Expansion, Step, Tuples, epsilon, tiny
from jaxlife._solve.run import Runs, Settings, Steps, Task
from jaxlife._types import Floats

_MOST_ENTRIES = 1 << 20  # of all the Hessians that are solved together
_LANES_IN_A_TURN = 20  # a turn of the loop has a cost of its own, about that of this many lanes


class Arrays(Tuples):
    """The same algebra in a few NumPy calls, however many coordinates there are."""

    xp = np

    def each(self, function: Callable[..., Any], *vectors: Floats) -> Floats:
        return function(*vectors)

    def total(self, vector: Floats) -> Floats:
        return np.add.reduce(vector)

    def largest(self, vector: Floats) -> Floats:
        return np.maximum.reduce(np.abs(vector))

    def least(self, vector: Floats) -> Floats:
        return np.minimum.reduce(vector)

    def is_finite(self, at: Expansion) -> Floats:
        return np.isfinite(at.value + self.total(at.gradient) + self.total(at.hessian))

    def diagonal(self, at: Expansion) -> Floats:
        return np.take(at.hessian, places_in_triangle(len(at.gradient)).diagonal(), 0)

    def pairwise(self, vector: Floats) -> tuple[Floats, Floats, Floats]:
        first, second, is_diagonal = _pairs(len(vector))
        return vector.take(first, 0), vector.take(second, 0), is_diagonal

    def stacked(self, vector: Floats) -> Floats:
        return vector.T.copy()

    def step(self, at: Expansion, radius: Floats) -> Step:
        """`newton_step`, a column at a time."""
        size, right = len(at.gradient), np.negative(at.gradient)
        matrix = at.hessian.take(places_in_triangle(size), 0)
        bound = 2 * self.largest(at.hessian) + tiny()
        raised = PIVOT_NOISE * epsilon() * np.abs(matrix.diagonal().T) + tiny()
        for j in range(size):
            below = matrix[j + 1 :, j]
            pivot = np.maximum(
                raised[j], np.maximum(np.abs(matrix[j, j]), np.abs(right[j]) / radius)
            )
            if len(below):
                pivot = np.maximum(pivot, np.maximum.reduce(below * (below / bound)))
                factor = below / pivot
                right[j + 1 :] -= factor * right[j]
                matrix[j + 1 :, j + 1 :] -= factor[:, None] * below
            raised[j] = pivot
        for j in reversed(range(size)):
            right[j] /= raised[j]
            right[:j] -= matrix[j, :j] * right[j]
        pivots, longest = matrix.diagonal().T.copy(), self.largest(right)
        undamped = (self.least(pivots - raised) >= 0) & (longest <= radius)
        return Step(right * np.where(longest > radius, radius / longest, 1.0), undamped, pivots)


@cache
def _pairs(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    first, second = np.array(pairs(size)).T.copy()
    return first, second, (first == second)[:, None]


def run_on_host(
    evaluator: HostEvaluator, settings: Settings, samples: np.ndarray, tasks: Task
) -> tuple[Runs, np.ndarray]:
    """The runs, and how many passes each took. The tasks have a row for each lane."""
    steps, together = Steps(Arrays(), settings), max(1, _MOST_ENTRIES // tasks.start.shape[1] ** 2)
    pieces = (slice(first, first + together) for first in range(0, len(samples), together))
    with np.errstate(all="ignore"), measured() as shown:
        found = [
            _run(evaluator, steps, samples[s], Task(*(x[s] for x in tasks)), shown) for s in pieces
        ]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *found) if found[1:] else found[0]


def _run(
    evaluator: HostEvaluator, steps: Steps, samples: np.ndarray, tasks: Task, shown: Progress
) -> tuple[Runs, np.ndarray]:
    """A run leaves the batch as soon as it has ended."""
    task = Task(*(np.array(field.T, float, order="C") for field in tasks))
    running, progress = np.arange(len(samples)), steps.beginning(task)
    every = task = Task(task.start, task.unit, task.held if task.held.any() else None, None)
    ended, work, turn = None, 0, 0
    while True:
        # At worst, every run that is still going takes all its steps.
        cost = len(running) + _LANES_IN_A_TURN
        shown.share = work / (work + cost * max(1, steps.settings.steps - turn))
        work, turn = work + cost, turn + 1
        points, tolerance = steps.trial_point(task, progress).T, None
        if steps.settings.rough:
            tolerance = steps.tail_tolerance(progress)
        derivatives: Floats = evaluator.derivatives(samples[running], points, tolerance)
        progress, going = steps.advance(task, progress, derivatives)
        if going.all():
            continue
        if ended is None:
            ended = progress
        else:
            for whole, part in zip(*map(jax.tree.leaves, (ended, progress))):
                whole[..., running[~going]] = part.compress(~going, -1)
        if not going.any():
            return steps.conclude(every, ended), ended.state.iter_num
        running, task, progress = jax.tree.map(
            lambda leaf, going=going: leaf.compress(going, -1), (running, task, progress)
        )
