"""The compiled kernel: run a solver from many starts, on many samples, in small batches.

It is pure and never raises. Starts, held coordinates, the number of tasks and the step limit are
all traced, so the first pass, the multi-start pass and every profile share one program.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxlife._estimators.base import Estimator
from jaxlife._families.model import Model
from jaxlife._numerics.derivatives import Expansion, expand, value_and_jacobian
from jaxlife._numerics.programs import Program, shared
from jaxlife._solve.backend import OptStep
from jaxlife._solve.batching import batched, lanes, run_tasks
from jaxlife._solve.loop import drive, is_unfinished
from jaxlife._solve.newton import DampedNewton


class Runs(NamedTuple):
    """Where each run ended, in unconstrained coordinates. The value is inf if it was not finite."""

    u: np.ndarray
    value: np.ndarray
    strict: np.ndarray
    """Whether that is a strict local minimum."""
    conditioning: np.ndarray
    """The least share of a coordinate's curvature that the others cannot absorb."""
    lower_hessian: np.ndarray

    def take(self, index: Any) -> "Runs":
        return Runs(*(field[index] for field in self))


@dataclass(frozen=True)
class Kernel:
    """An objective bound to one batch's prepared data."""

    model: Model
    estimator: Estimator
    fixed: np.ndarray
    data: Any
    capacity: int
    solver: Any = None

    @cached_property
    def is_brief(self) -> bool:
        """Whether this is one small sample, which takes far longer to compile than to fit."""
        return self.capacity == 1 and all(leaf.size <= 4096 for leaf in jax.tree.leaves(self.data))

    def run(
        self, rows: np.ndarray, start: np.ndarray, unit: np.ndarray, steps: int, held: Any = False
    ) -> Runs:
        """Minimise from each start, for the sample in each row. The result has their shape.

        `unit` is the size of an ordinary change in each coordinate.
        """
        shape, size = start.shape[:-1], start.shape[-1]
        answer = 3 + size + size * size
        tasks = np.zeros((*shape, 3 * size + _state_size(size)))
        for i, part in enumerate((start, unit, held)):
            tasks[..., i * size : (i + 1) * size] = part
        tasks, rows = tasks.reshape(-1, tasks.shape[-1]), (rows + np.zeros(shape, int)).ravel()
        width = lanes(self.data, self.capacity)
        program = _solver_program(self.model, self.estimator, self.solver, width, self.is_brief)

        # A batch does not wait for its slowest quarter: they resume, exactly, among their like.
        ended, pending = np.empty((len(tasks), answer)), np.arange(len(tasks))
        while len(pending):
            spare = width // 4 if len(pending) > 8 * width else 0
            settings = np.append(self.fixed, (steps, spare))
            answers = run_tasks(program, settings, self.data, self.capacity, rows[pending], tasks)
            ended[pending], paused = answers[:, 1 : 1 + answer], answers[:, 0] > 0
            pending, tasks = pending[paused], tasks[paused]
            tasks[:, 3 * size :] = answers[paused, 1 + answer :]
        ended = ended.reshape(*shape, answer)
        return Runs(
            u=ended[..., 3 : 3 + size],
            value=np.where(np.isfinite(ended[..., 0]), ended[..., 0], np.inf),
            strict=ended[..., 1] > 0,
            conditioning=ended[..., 2],
            lower_hessian=ended[..., 3 + size :].reshape(*shape, size, size),
        )

    def evaluate(
        self, function: Callable[..., Array], rows: np.ndarray, u: np.ndarray
    ) -> np.ndarray:
        """`function(estimator, build, u, data)` for each row; `build(u)` is a distribution."""
        width = lanes(self.data, self.capacity)
        program = _evaluation_program(function, self.model, self.estimator, width, self.is_brief)
        return run_tasks(program, self.fixed, self.data, self.capacity, rows, u)


@shared
def _evaluation_program(
    function: Any, model: Model, estimator: Estimator, width: int, brief: bool
) -> Program:
    def evaluate(fixed: Array, data: Any, u: Array) -> Array:
        return function(estimator, lambda at: model.dist(at, fixed), u, data).ravel()

    return batched(evaluate, width, brief=brief)


@shared
def _solver_program(
    model: Model, estimator: Estimator, solver: Any, width: int, brief: bool
) -> Program:
    size = len(model.free)

    def solve(settings: Array, data: Any, task: Array) -> Array:
        fixed, steps, spare = settings[:-2], settings[-2], settings[-1]
        (start, unit, held), saved = task[: 3 * size].reshape(3, size), task[3 * size :]

        def build(*offsets: Array) -> Any:
            return model.dist([start[i] + unit[i] * offsets[i] for i in range(size)], fixed)

        if solver is not None:
            offset, value = solver.minimise(partial(_value, estimator, build, data), size)
            blank = jnp.zeros(size * size)
            return jnp.hstack([0.0, value, 0.0, 0.0, start + unit * offset, blank, saved])

        def expansion(offsets: Array) -> Expansion:
            value, gradient, hessian = _expansion(estimator, build, data, offsets)
            idle = jnp.eye(size) * (jnp.abs(value) + estimator._floor)
            hessian = jnp.where(held[:, None] + held > 0, idle, hessian)
            return value, jnp.where(held > 0, 0.0, gradient), hessian

        tolerance = 3e-5 if start.dtype == jnp.float64 else 3e-3
        newton = DampedNewton(expansion, estimator._floor, steps, tolerance, confirm=brief)
        fresh, restore = ravel_pytree(OptStep(jnp.zeros(size), newton.init_state(jnp.zeros(size))))
        proposed, state = ended = drive(
            newton, restore(jnp.where(saved.any(), saved, fresh)), spare
        )
        strict, conditioning = newton.judge(state)
        move = jnp.where(strict, proposed - state.anchor, 0.0)
        value = state.value + sum(state.gradient * move) / 2
        u, hessian = start + unit * (state.anchor + move), state.hessian / jnp.outer(unit, unit)
        answer = value, strict, conditioning, u, hessian.ravel()
        return jnp.hstack([is_unfinished(newton, state), *answer, ravel_pytree(ended)[0]])

    return batched(solve, width, outputs=4 + size + size * size + _state_size(size), brief=brief)


def _state_size(size: int) -> int:
    """The length of a flattened Newton step: five numbers, four vectors and a matrix."""
    return 5 + 4 * size + size * size


def _value(estimator: Estimator, build: Any, data: Any, offsets: Array) -> Array:
    if estimator._solves_equations:
        return (estimator._residuals(build(*offsets), data) ** 2).sum() / 2
    return estimator._objective(build(*offsets), data)


def _expansion(estimator: Estimator, build: Any, data: Any, offsets: Array) -> Expansion:
    if not estimator._solves_equations:
        return expand(lambda *at: estimator._objective(build(*at), data), offsets)
    # Gauss-Newton, which for a square system is Newton's method for its root.
    residuals, jacobian = value_and_jacobian(
        lambda at: estimator._residuals(build(*at), data), offsets
    )
    gradient = (jacobian * residuals[:, None]).sum(0)
    return (residuals**2).sum() / 2, gradient, (jacobian[:, :, None] * jacobian[:, None]).sum(0)
