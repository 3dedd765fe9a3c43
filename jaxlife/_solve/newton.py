"""A damped Newton method, as a jaxopt solver.

One pass over the data gives the value, gradient and Hessian at a trial point. That pass also
tests the step which led there, so there is no line search.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlife._numerics.derivatives import Expansion
from jaxlife._solve.backend import IterativeSolver, OptStep

_FIRST_RADIUS = 2.0
_PATIENCE = 4


class NewtonState(NamedTuple):
    iter_num: Array
    error: Array
    """The size of the next step if it is undamped; -1 once no progress is possible."""
    anchor: Array
    """The best point so far, at which the next three were evaluated."""
    value: Array
    gradient: Array
    hessian: Array
    radius: Array
    idle: Array
    """How many steps in a row have promised no gain."""
    pivots: Array


class Step(NamedTuple):
    move: Array
    undamped: Array
    pivots: Array


@dataclass(eq=False)
class DampedNewton(IterativeSolver):
    """`fun` returns a value, a gradient and a Hessian. `floor` is the objective's ordinary size."""

    fun: Callable[..., Expansion]
    floor: float = 1.0
    maxiter: Any = 100
    tol: float = 3e-5
    confirm: bool = False
    """Evaluate once more after converging, so that the Hessian is the optimum's own."""
    verbose: bool = False
    implicit_diff: bool = False
    jit: bool = False
    unroll: bool = False

    def init_state(self, init_params: Array, *args: Any) -> NewtonState:
        infinite, zeros = jnp.full((), jnp.inf, init_params.dtype), jnp.zeros_like(init_params)
        return NewtonState(
            iter_num=jnp.zeros_like(infinite),
            error=infinite,
            anchor=init_params,
            value=infinite,
            gradient=zeros,
            hessian=jnp.outer(zeros, zeros),
            radius=jnp.full_like(infinite, _FIRST_RADIUS),
            idle=jnp.zeros_like(infinite),
            pivots=zeros,
        )

    def update(self, params: Array, state: NewtonState, *args: Any) -> OptStep:
        value, gradient, hessian = self.fun(params, *args)
        taken = _largest(params - state.anchor)
        # The last few steps gain less than the value's own rounding error.
        slack = jnp.where(taken < 1e-3, 1e4 * _epsilon() * self.size(state.value), 0.0)
        better = jnp.isfinite(value + sum(gradient) + sum(hessian.ravel())) & (
            value <= state.value + slack
        )
        anchor, value, gradient, hessian = (
            jnp.where(better, new, old)
            for new, old in zip((params, value, gradient, hessian), state[2:6])
        )
        widest = 3 + _largest(anchor) / 2
        radius = jnp.where(better, jnp.clip(2 * taken, state.radius, widest), taken / 4)

        step = newton_step(gradient, hessian, radius)
        gain = -sum(gradient * step.move)
        idle = jnp.where(gain > 5e3 * _epsilon() * self.size(value), 0, state.idle + 1)
        error = jnp.where(step.undamped, _largest(step.move), jnp.inf)
        stuck = (idle >= _PATIENCE) & (error > self.tol) | ~jnp.isfinite(value)
        error = jnp.where(stuck, -1.0, jnp.maximum(error, taken) if self.confirm else error)
        state = NewtonState(
            state.iter_num + 1, error, anchor, value, gradient, hessian, radius, idle, step.pivots
        )
        return OptStep(anchor + step.move, state)

    def size(self, value: Array) -> Array:
        return jnp.abs(value) + self.floor

    def judge(self, state: NewtonState) -> tuple[Array, Array]:
        """Whether the run ended at a strict minimum, and how well conditioned that is.

        On the way to a boundary the steps never shrink. On a ridge they do, but the curvature
        along its crest is no larger than the gradient that is left.
        """
        diagonal = [state.hessian[j, j] for j in range(len(state.pivots))]
        conditioning = _least([pivot / entry for pivot, entry in zip(state.pivots, diagonal)])
        remaining = _largest([slope / entry for slope, entry in zip(state.gradient, diagonal)])
        strict = (
            (state.error >= 0)
            & (state.error <= self.tol)
            & (_least(state.pivots) > min(1e4 * _epsilon(), 1e-5) * self.size(state.value))
            & (conditioning > jnp.maximum(min(1e5 * _epsilon(), 1e-4), 50 * remaining))
        )
        return strict, conditioning


def newton_step(gradient: Array, hessian: Array, radius: Array) -> Step:
    """Solve by LDL', inline, raising any pivot that is negative or would overstep the radius."""
    size = len(gradient)
    rows = [[hessian[i, j] for j in range(size)] for i in range(size)]
    right = [-gradient[i] for i in range(size)]
    largest = _largest([rows[i][j] for i in range(size) for j in range(i + 1)])
    pivots, raised = [], []
    for j in range(size):
        pivot = jnp.maximum(jnp.abs(rows[j][j]), jnp.abs(right[j]) / radius)
        pivot = jnp.maximum(pivot, 100 * _epsilon() * jnp.abs(hessian[j, j]) + _tiny())
        for i in range(j + 1, size):
            # Gill and Murray's bound: it never binds when the Hessian is positive definite.
            pivot = jnp.maximum(pivot, rows[i][j] * (rows[i][j] / (2 * largest + _tiny())))
        pivots.append(rows[j][j])
        raised.append(pivot)
        for i in range(j + 1, size):
            factor = rows[i][j] / pivot
            right[i] = right[i] - factor * right[j]
            for k in range(j + 1, i + 1):
                rows[i][k] = rows[i][k] - factor * rows[k][j]
    solved: dict[int, Array] = {}
    for j in reversed(range(size)):
        solved[j] = (right[j] - sum(rows[i][j] * solved[i] for i in solved)) / raised[j]
    move = jnp.stack([solved[j] for j in range(size)])
    longest = _largest(solved.values())
    undamped = (_least([a - b for a, b in zip(pivots, raised)]) >= 0) & (longest <= radius)
    return Step(
        move * jnp.where(longest > radius, radius / longest, 1.0), undamped, jnp.stack(pivots)
    )


# Unrolled, because XLA compiles each reduction, however short, as a kernel of its own.
def _largest(values: Iterable[Array]) -> Array:
    return reduce(jnp.maximum, map(jnp.abs, values))


def _least(values: Iterable[Array]) -> Array:
    return reduce(jnp.minimum, values)


def _epsilon() -> float:
    return float(jnp.finfo(float).eps)


def _tiny() -> float:
    return float(jnp.finfo(float).tiny) * 1e8
