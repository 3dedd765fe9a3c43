"""The compiled kernel: run a solver from many starts, on many samples, in small batches.

It is pure and never raises. Starts, held coordinates, the number of tasks and the step limit are
all traced, so the first pass, the multi-start pass and every profile share one program.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxlife._estimators.base import Estimator
from jaxlife._families.model import Model
from jaxlife._numerics.derivatives import Expansion, expand, value_and_jacobian
from jaxlife._numerics.programs import Program, shared
from jaxlife._solve.backend import OptStep
from jaxlife._solve.batching import batched, lanes, run_tasks
from jaxlife._solve.newton import DampedNewton


class Runs(NamedTuple):
    """Where each run ended, in unconstrained coordinates. The value is inf if it was not finite."""

    u: np.ndarray
    value: np.ndarray
    strict: np.ndarray
    """Whether that is a strict local minimum."""
    conditioning: np.ndarray
    """The least share of a coordinate's curvature that the others cannot absorb."""
    hessian: np.ndarray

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

    def run(
        self, rows: np.ndarray, start: np.ndarray, unit: np.ndarray, steps: int, held: Any = False
    ) -> Runs:
        """Minimise from each start, for the sample in each row. The result has their shape.

        `unit` is the size of an ordinary change in each coordinate.
        """
        shape, size = start.shape[:-1], start.shape[-1]
        tasks = np.empty((*shape, 3, size))
        tasks[..., 0, :], tasks[..., 1, :], tasks[..., 2, :] = start, unit, held
        width = lanes(self.data, self.capacity)
        program = _solver_program(self.model, self.estimator, self.solver, width)
        settings = np.append(self.fixed, steps)
        ended = run_tasks(
            program, settings, self.data, self.capacity, rows, tasks.reshape(*shape, 3 * size)
        )
        return Runs(
            u=ended[..., 3 : 3 + size],
            value=np.where(np.isfinite(ended[..., 0]), ended[..., 0], np.inf),
            strict=ended[..., 1] > 0,
            conditioning=ended[..., 2],
            hessian=ended[..., 3 + size :].reshape(*shape, size, size),
        )

    def evaluate(
        self, function: Callable[..., Array], rows: np.ndarray, u: np.ndarray
    ) -> np.ndarray:
        """`function(estimator, build, u, data)` for each row, where `build(u)` is a distribution."""
        width = lanes(self.data, self.capacity)
        program = _evaluation_program(function, self.model, self.estimator, width)
        return run_tasks(program, self.fixed, self.data, self.capacity, rows, u)


@shared
def _evaluation_program(function: Any, model: Model, estimator: Estimator, width: int) -> Program:
    def evaluate(fixed: Array, data: Any, u: Array) -> Array:
        return function(estimator, lambda at: model.dist(at, fixed), u, data).ravel()

    return batched(evaluate, width)


@shared
def _solver_program(model: Model, estimator: Estimator, solver: Any, width: int) -> Program:
    size = len(model.free)

    def solve(settings: Array, data: Any, task: Array) -> Array:
        fixed, steps = settings[:-1], settings[-1]
        start, unit, held = task.reshape(3, size)

        def build(*offsets: Array) -> Any:
            return model.dist([start[i] + unit[i] * offsets[i] for i in range(size)], fixed)

        if solver is not None:
            offset, value = solver.minimise(partial(_value, estimator, build, data), size)
            return jnp.hstack([value, jnp.zeros(2), start + unit * offset, jnp.zeros(size * size)])

        def expansion(offsets: Array) -> Expansion:
            value, gradient, hessian = _expansion(estimator, build, data, offsets)
            idle = jnp.eye(size) * (jnp.abs(value) + estimator._floor)
            hessian = jnp.where(held[:, None] + held > 0, idle, hessian)
            return value, jnp.where(held > 0, 0.0, gradient), hessian

        tolerance = 3e-5 if start.dtype == jnp.float64 else 3e-3
        newton = DampedNewton(expansion, estimator._floor, maxiter=steps, tol=tolerance)
        proposed, state = drive(newton, jnp.zeros(size))
        strict, conditioning = newton.judge(state)
        move = jnp.where(strict, proposed - state.anchor, 0.0)
        value = state.value + sum(state.gradient * move) / 2
        u, hessian = start + unit * (state.anchor + move), state.hessian / jnp.outer(unit, unit)
        return jnp.hstack([value, strict, conditioning, u, hessian.ravel()])

    return batched(solve, width, outputs=3 + size + size * size)


def drive(solver: Any, start: Array) -> Any:
    """Run a jaxopt solver. Its own `run` unrolls the first step, and so compiles it twice."""
    first = OptStep(start, solver.init_state(start))
    # One flat vector compiles into far fewer kernels than a state of many small arrays.
    flat, restore = ravel_pytree(first)

    def unfinished(vector: Array) -> Array:
        state = restore(vector).state
        return (state.error > solver.tol) & (state.iter_num < solver.maxiter)

    def advance(vector: Array) -> Array:
        return ravel_pytree(solver.update(*restore(vector)))[0]

    return restore(lax.while_loop(unfinished, advance, flat))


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
