"""The damped Newton method on NumPy arrays, for objectives with many coordinates.

The traced step has an operation for every entry that the elimination touches, which is a third of
a million at 100 coordinates. Here it takes a few NumPy calls for each column, and nothing is
traced. Lanes run along the last axis: a vector is (size, lanes), and a Hessian (size, size, lanes).
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlife._solve.backend import OptStep
from jaxlife._solve.newton import (
    FIRST_RADIUS,
    PIVOT_NOISE,
    Algebra,
    DampedNewton,
    Expansion,
    NewtonState,
    Step,
    epsilon,
    tiny,
)
from jaxlife._solve.run import Runs, Settings, Task, is_unfinished, step_tolerance

Objective = Callable[[np.ndarray, np.ndarray], Expansion]
"""From the lanes' rows and points to their expansions."""


class Arrays(Algebra):
    xp = np

    def each(self, function: Callable[..., Any], *vectors: Any) -> Any:
        return function(*vectors)

    def total(self, vector: Any) -> Any:
        return vector.sum(0)

    def largest(self, vector: Any) -> Any:
        return np.abs(vector).max(0)

    def least(self, vector: Any) -> Any:
        return vector.min(0)

    def is_finite(self, at: Any) -> Any:
        return np.isfinite(at.value + at.gradient.sum(0) + at.hessian.sum((0, 1)))

    def diagonal(self, at: Any) -> Any:
        return at.hessian.diagonal().T

    def step(self, at: Any, radius: Any) -> Step:
        """`newton_step`, a column at a time."""
        matrix, right, size = at.hessian.copy(), -at.gradient, len(at.gradient)
        bound = 2 * np.abs(matrix).max((0, 1)) + tiny()
        raised = PIVOT_NOISE * epsilon() * np.abs(self.diagonal(at)) + tiny()
        for j in range(size):
            below, pivot = matrix[j + 1 :, j], raised[j]
            np.maximum(
                pivot, np.maximum(np.abs(matrix[j, j]), np.abs(right[j]) / radius), out=pivot
            )
            if len(below):
                np.maximum(pivot, (below * (below / bound)).max(0), out=pivot)
                factor = below / pivot
                right[j + 1 :] -= factor * right[j]
                matrix[j + 1 :, j + 1 :] -= factor[:, None] * below
        for j in reversed(range(size)):
            right[j] /= raised[j]
            right[:j] -= matrix[j, :j] * right[j]
        pivots, longest = matrix.diagonal().T, self.largest(right)
        undamped = (self.least(pivots - raised) >= 0) & (longest <= radius)
        return Step(right * np.where(longest > radius, radius / longest, 1.0), undamped, pivots)


class DenseNewton(DampedNewton):
    algebra = Arrays()


def run_dense(objective: Objective, settings: Settings, rows: np.ndarray, tasks: Task) -> Runs:
    """The tasks have a row for each lane. A run leaves the batch as soon as it has ended."""
    every = Task(*(np.ascontiguousarray(field.T) for field in tasks))
    running, task, progress = np.arange(len(rows)), every, _beginning(*every.start.shape)
    ended = jax.tree.map(np.copy, progress)

    def in_offsets(offsets: np.ndarray) -> Expansion:
        found = objective(rows[running], task.start + task.unit * offsets)
        return _in_offsets(task, found, settings.floor)

    confirm = bool(settings.confirm)
    newton = DenseNewton(in_offsets, settings.floor, settings.steps, step_tolerance(), confirm)
    with np.errstate(all="ignore"):
        while len(running):
            progress = newton.update(*progress)
            going = is_unfinished(newton, progress.state)
            if going.all():
                continue
            for whole, part in zip(*map(jax.tree.leaves, (ended, progress))):
                whole[..., running[~going]] = part.compress(~going, -1)
            running, task, progress = _kept(going, running, task, progress)
        return _concluded(newton, every, ended)


def _kept(going: np.ndarray, *trees: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.compress(going, -1), trees)


def _beginning(size: int, lanes: int) -> OptStep:
    origin: Any = np.zeros((size, lanes))
    flat: Any = np.zeros((size, size, lanes))
    none, endless = np.zeros(lanes), np.full(lanes, np.inf)
    unknown = Expansion(endless, origin, flat)
    state = NewtonState(none, endless, origin, unknown, none + FIRST_RADIUS, none, origin)
    return OptStep(origin, state)


def _in_offsets(task: Task, at: Any, floor: float) -> Expansion:
    """A held coordinate is given no slope, and a curvature of its own, so that it stays put."""
    gradient, hessian = at.gradient * task.unit, at.hessian * task.unit * task.unit[:, None]
    if task.held.any():
        own = np.eye(len(gradient))[..., None] * (np.abs(at.value) + floor)
        gradient = np.where(task.held, 0.0, gradient)
        hessian = np.where(task.held | task.held[:, None], own, hessian)
    return Expansion(at.value, gradient, hessian)


def _concluded(newton: DenseNewton, task: Task, progress: OptStep) -> Runs:
    """At a strict minimum the last step is taken too, and its gain is known without a pass."""
    proposed, state = progress
    strict, conditioning = newton.judge(state)
    move = np.where(strict, proposed - state.anchor, 0.0)
    value = state.best.value + (state.best.gradient * move).sum(0) / 2
    hessian = state.best.hessian / task.unit / task.unit[:, None]
    return Runs(
        u=(task.start + task.unit * (state.anchor + move)).T.copy(),
        value=np.where(np.isfinite(value), value, np.inf),
        strict=strict,
        conditioning=conditioning,
        hessian=hessian[np.tri(len(move), dtype=bool)].T.copy(),
    )
