"""Bracketed root finding, elementwise, with implicit derivatives of any order."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlife._numerics.derivatives import value_and_slope

Increasing = Callable[[Any, Array], Array]

_MAX_STEPS = 120


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def invert(function: Increasing, limit: float, args: Any, target: Array, guess: Array) -> Array:
    """The z in [-limit, limit] at which `function(args, z)` equals `target`.

    `target` and `guess` have the shape of the result. A root beyond the range gives its end.
    """
    tolerance = jnp.finfo(guess.dtype).eps

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, z, low, high, last_step, done = state
        value, slope = value_and_slope(partial(function, args), z)
        # asinh makes a doubly exponential tail linear, where Newton's method would crawl.
        gap = jnp.arcsinh(value) - jnp.arcsinh(target)
        # A formula gives NaN only far out, so that counts as having gone too far.
        above = jnp.where(jnp.isnan(gap), z > jnp.clip(guess, low, high), gap > 0)
        low, high = jnp.where(above, low, z), jnp.where(above, z, high)
        newton = z - gap * jnp.hypot(1.0, value) / slope
        arrived = jnp.abs(gap) < 0.1 * jnp.sqrt(tolerance)
        shrinking = (count < 6) | (jnp.abs(newton - z) < 0.7 * last_step)
        trusted = (newton > low) & (newton < high) & (shrinking | arrived)
        middle = jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2)
        moved = jnp.where(trusted, newton, jnp.where(arrived, z, middle))
        closed = high - low <= 8 * tolerance * jnp.abs(z)
        step = jnp.abs(moved - z)
        return count + 1, jnp.where(done, z, moved), low, high, step, done | arrived | closed

    edge = jnp.full_like(guess, limit)
    start = (jnp.array(0), guess, -edge, edge, edge, jnp.isnan(target))
    root = lax.while_loop(lambda s: (s[0] < _MAX_STEPS) & ~s[-1].all(), refine, start)[1]
    return jnp.where(jnp.isnan(target), jnp.nan, root)


@invert.defjvp
def _invert_jvp(
    function: Increasing, limit: float, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    args = primals[0]
    root = invert(function, limit, *primals)
    _, slope = value_and_slope(partial(function, args), root)
    _, drift = jax.jvp(lambda moved: function(moved, root), (args,), (tangents[0],))
    return root, (tangents[1] - drift) / slope
