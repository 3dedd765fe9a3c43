"""One run of the solver, from its task to its ending. The host and the device loop over these.

The solver moves an *offset* from the start, in units of an ordinary change in each coordinate.
Every leaf here is one number, or over a batch one array.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxlife._programs.jets import Jet, pairs
from jaxlife._solve.backend import OptStep
from jaxlife._solve.newton import DampedNewton, Expansion, Vector

# Newton's method squares the error, and the last step is taken: so this leaves about 1e-9.
_TOLERANCE, _SINGLE_PRECISION_TOLERANCE = 3e-5, 3e-3
# Far from the optimum a pass need only point the way, and there quick tails are at their worst.
TAIL_TOLERANCE, _ROUGH_TAIL = 1e-10, 1e-5
# A run is far in its first passes, and while a step promises this share of the objective.
_FIRST_PASSES, _FAR_GAIN = 2, 0.02
# A rough value is raised by this share, so that its error never outbids an accurate one.
_ROUGH_MARGIN = 1e-3


class Task(NamedTuple):
    start: Any
    unit: Any
    held: Any
    """1 for a coordinate that stays at its start, and 0 for one that moves."""


class Settings(NamedTuple):
    """They are traced, so the first pass, the search and every profile share one program."""

    steps: Any
    floor: Any
    confirm: Any
    rough: Any
    """Whether passes far from the optimum may have rough tails. No run converges on one."""


class Runs(NamedTuple):
    """Where each run ended, in unconstrained coordinates. The value is inf if it was not finite."""

    u: Any
    value: Any
    strict: Any
    """Whether that is a strict local minimum."""
    conditioning: Any
    """The least share of a coordinate's curvature that the others cannot absorb."""
    hessian: Any
    """The lower triangle, in the order of `pairs`."""

    def take(self, index: Any) -> "Runs":
        return Runs(*(field[index] for field in self))

    def put(self, index: Any, other: "Runs") -> None:
        for field, values in zip(self, other):
            field[index] = values


def packed(tree: Any, xp: Any) -> Any:
    """The leaves, which have one shape, as the rows of one array."""
    return xp.stack(jax.tree.leaves(tree))


def unpacked(like: Any, rows: Any) -> Any:
    return jax.tree.unflatten(jax.tree.structure(like), list(rows))


def beginning(size: int) -> OptStep:
    """The progress of every run before its first step."""
    origin = (0.0,) * size
    return OptStep(origin, _newton(Settings(0, 0, False, 0), None).init_state(origin))


def trial_point(task: Task, progress: OptStep) -> Vector:
    return tuple(x + unit * move for x, unit, move in zip(task.start, task.unit, progress.params))


def tail_tolerance(settings: Settings, progress: OptStep) -> Any:
    """The relative error that a quick tail may have in a run's next pass."""
    return jnp.where(_is_rough(settings, progress), _ROUGH_TAIL, TAIL_TOLERANCE)


def _is_rough(settings: Settings, progress: OptStep) -> Any:
    proposed, state = progress
    steps = zip(state.best.gradient, proposed, state.anchor)
    gain = sum(slope * (old - new) for slope, new, old in steps)
    is_far = gain > _FAR_GAIN * (jnp.abs(state.best.value) + settings.floor)
    is_last = state.iter_num + 1 >= settings.steps
    return (settings.rough > 0) & ((state.iter_num < _FIRST_PASSES) | is_far) & ~is_last


def advance(settings: Settings, task: Task, progress: OptStep, jet: Jet) -> tuple[OptStep, Any]:
    """One update, given the objective's jet at the trial point; and whether to go on."""
    is_rough = _is_rough(settings, progress)
    value = jet[0] + jnp.where(is_rough, _ROUGH_MARGIN * (jnp.abs(jet[0]) + settings.floor), 0.0)
    newton = _newton(settings, lambda _: _in_offsets(task, [value, *jet[1:]], settings.floor))
    progress = newton.update(*progress)
    must_confirm = is_rough & (progress.state.error >= 0)
    return progress, is_unfinished(newton, progress.state) | must_confirm


def conclude(settings: Settings, task: Task, progress: OptStep) -> Runs:
    """At a strict minimum the last step is taken too, and its gain is known without a pass."""
    proposed, state = progress
    strict, conditioning = _newton(settings, None).judge(state)
    move = [jnp.where(strict, new - old, 0.0) for new, old in zip(proposed, state.anchor)]
    value = state.best.value + sum(g * step for g, step in zip(state.best.gradient, move)) / 2
    offset = tuple(old + step for old, step in zip(state.anchor, move))
    units = [task.unit[i] * task.unit[j] for i, j in pairs(len(move))]
    return Runs(
        u=jnp.stack(trial_point(task, OptStep(offset, state)), -1),
        value=jnp.where(jnp.isfinite(value), value, jnp.inf),
        strict=strict,
        conditioning=conditioning,
        hessian=jnp.stack([entry / unit for entry, unit in zip(state.best.hessian, units)], -1),
    )


def is_unfinished(solver: Any, state: Any) -> Any:
    return (state.error > solver.tol) & (state.iter_num < solver.maxiter)


def step_tolerance() -> float:
    return _TOLERANCE if jax.enable_x64.value else _SINGLE_PRECISION_TOLERANCE


def _newton(settings: Settings, fun: Any) -> DampedNewton:
    return DampedNewton(fun, settings.floor, settings.steps, step_tolerance(), settings.confirm > 0)


def _in_offsets(task: Task, jet: Jet, floor: Any) -> Expansion:
    """A held coordinate is given no slope, and a curvature of its own, so that it stays put."""
    (_, unit, held), size, value = task, len(task.start), jet[0]
    gradient = tuple(jnp.where(held[i] > 0, 0.0, jet[1 + i] * unit[i]) for i in range(size))
    hessian = tuple(
        jnp.where(
            held[i] + held[j] > 0,
            jnp.abs(value) + floor if i == j else 0.0,
            entry * unit[i] * unit[j],
        )
        for entry, (i, j) in zip(jet[1 + size :], pairs(size))
    )
    return Expansion(value, gradient, hessian)
