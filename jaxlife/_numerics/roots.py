"""Quantiles by bracketed root finding, elementwise, with implicit derivatives of any order."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

Logs = Callable[[Any, Array], tuple[Array, Array, Array]]
"""A distribution's log-density and both log-tails, given its parameters and a point."""

_MAX_STEPS = 120


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def invert(function: Logs, limit: float, args: Any, target: Array, guess: Array) -> Array:
    """The z in [-limit, limit] at which the logit of the CDF equals `target`.

    `target` and `guess` have the shape of the result. A root beyond the range gives its end.
    """
    tolerance = jnp.finfo(guess.dtype).eps

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, z, low, high, last_step, done = state
        value, slope = _logit_and_slope(function, args, z)
        # asinh makes a doubly exponential tail linear, where Newton's method would crawl.
        gap = jnp.arcsinh(value) - jnp.arcsinh(target)
        # A formula gives NaN only far out, so that counts as having gone too far.
        above = jnp.where(jnp.isnan(gap), z > jnp.clip(guess, low, high), gap > 0)
        low, high = jnp.where(above, low, z), jnp.where(above, z, high)
        newton = z - gap * jnp.hypot(1.0, value) / jnp.where(jnp.abs(value) < 1e13, slope, jnp.nan)
        arrived = jnp.abs(gap) < 0.1 * jnp.sqrt(tolerance)
        shrinking = (count < 6) | (jnp.abs(newton - z) < 0.7 * last_step)
        trusted = (newton > low) & (newton < high) & (shrinking | arrived)
        middle = jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2)
        # Trying the end of the range settles at once a root that lies beyond it.
        end = jnp.where(above, low, high)
        escaping = (jnp.abs(end) == limit) & (jnp.abs(newton) > limit) & (count > 2)
        middle = jnp.where(escaping & (z * end > 0), end * (1 - 4 * tolerance), middle)
        moved = jnp.where(trusted, newton, jnp.where(arrived, z, middle))
        closed = high - low <= 8 * tolerance * jnp.abs(z)
        step = jnp.abs(moved - z)
        return count + 1, jnp.where(done, z, moved), low, high, step, done | arrived | closed

    edge = jnp.full_like(guess, limit)
    start: tuple[Array, ...] = (jnp.array(0), guess, -edge, edge, edge, jnp.isnan(target))
    root = lax.while_loop(lambda s: (s[0] < _MAX_STEPS) & ~s[-1].all(), refine, start)[1]
    return jnp.where(jnp.isnan(target), jnp.nan, root)


@invert.defjvp
def _invert_jvp(function: Logs, limit: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    args = primals[0]
    root = invert(function, limit, *primals)
    (_, slope), (drift, _) = jax.jvp(
        lambda moved: _logit_and_slope(function, moved, root), (args,), (tangents[0],)
    )
    return root, (tangents[1] - drift) / slope


def _logit_and_slope(function: Logs, args: Any, z: Array) -> tuple[Array, Array]:
    """The slope comes from the density, and cancels once the logit nears 1 / epsilon."""
    log_density, log_p, log_q = function(args, z)
    return log_p - log_q, jnp.exp(log_density - log_p - log_q)
