"""Both tails of a distribution on the real line, by quadrature of its log-density."""

from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jaxlife._numerics.derivatives import value_and_slope
from jaxlife._numerics.logspace import Tails, log, log_complement

LogDensity = Callable[[Array], Array]

_NEGLIGIBLE = 37.0  # e^-37 is below float64's resolution
_COARSE_PROBES = 8.0 ** np.arange(-11, 5)
_FINE_PROBES = 8.0 ** (np.arange(1, 7) / 6)


def log_tails(
    log_density: LogDensity,
    z: Array,
    upward: Array,
    limits: tuple[ArrayLike, ArrayLike],
    nodes: int,
) -> Tails:
    """The log-mass below and above `z`, which must already have the shape of the result.

    The density is integrated from z, `upward` or not, which should be downhill: then the small
    tail is never a difference. Beyond `limits` the log-density is taken to be linear. Nodes are
    placed without derivatives, so the derivatives of the sum are the integrals of the density's.
    """
    # Everything is relative to this height, whose derivatives would otherwise cancel far out.
    anchor, height = stop_gradient(z), log_density(z)
    direction = jnp.where(upward, 1.0, -1.0)
    room = stop_gradient(jnp.maximum(jnp.where(upward, limits[1] - z, z - limits[0]), 0.0))
    reach = _reach(lambda s: stop_gradient(log_density(anchor + direction * s) - height), room)

    offsets, weights = (_leading(column, z) for column in _rule(nodes))
    inside = _usable(log_density(z + direction * reach * offsets) - height)
    end, end_slope = value_and_slope(log_density, z + direction * reach)
    falling = (direction * end_slope < 0) & jnp.isfinite(end) & jnp.isfinite(end_slope)
    beyond = _usable(end - height) / jnp.where(falling, -direction * end_slope, 1.0)
    mass = reach * (weights * inside).sum(0) + jnp.where(falling, beyond, 0.0)

    near = jnp.where(jnp.isfinite(height) & (mass > 0), height + log(mass), -jnp.inf)
    far = log_complement(near)
    return jnp.where(upward, far, near), jnp.where(upward, near, far)


def log_integral_around(log_f: LogDensity, turn: Array, unit: Array, nodes: int) -> Array:
    """The log of the integral of f over (0, inf), where f has a peak or a cliff at `turn`.

    Three rules share the work: from 0 toward `turn`, and from `turn` in each direction. f changes
    over no less than about 1e-9 `unit`.
    """
    turn, unit = stop_gradient((turn, unit))
    start, direction = jnp.stack([0 * turn, turn, turn]), _leading(np.array([1.0, -1, 1]), turn)
    room = jnp.stack([turn / 2, turn / 2, jnp.full_like(turn, jnp.inf)])
    heights = log_f(start)
    # A derivative has a weight that grows along the line, so it needs the rule to reach further.
    reach = unit * _reach(
        lambda s: stop_gradient(log_f(start + direction * unit * s) - heights) / 2, room / unit
    )
    # As in `log_tails`, the sum is relative to a height that has its own derivatives.
    top = jnp.where(heights[0] > heights[1], heights[0], heights[1])
    offsets, weights = (_leading(column, start) for column in _rule(nodes))
    values = jnp.exp(log_f(start + direction * reach * offsets) - top)
    return top + log((reach * weights * values).sum((0, 1)))


def _reach(drop: LogDensity, room: Array) -> Array:
    """How far to integrate: to where the density is negligible, or its formula breaks down."""

    def probe(distances: Array) -> tuple[Array, Array, Array]:
        distances = jnp.minimum(distances, room)
        values = drop(distances)
        alive = (values > -_NEGLIGIBLE) & (values < jnp.inf)
        last = jnp.where(alive, distances, 0.0).max(0)
        following = jnp.where(distances > last, distances, distances[-1]).min(0)
        return last, following, ((distances == following) & ~(values < jnp.inf)).any(0)

    coarse = jnp.maximum(probe(_leading(_COARSE_PROBES, room))[0], _COARSE_PROBES[0] / 8)
    last, following, broken = probe(coarse * _leading(_FINE_PROBES, room))
    # A naive log(1 - exp(-x)) loses its digits well before it breaks: stop short of that.
    return jnp.where(broken, 0.6 * jnp.maximum(last, jnp.minimum(coarse, room)), following)


def _usable(log_ratio: Array) -> Array:
    finite = jnp.isfinite(log_ratio)
    return jnp.where(finite, jnp.exp(jnp.where(finite, log_ratio, 0.0)), 0.0)


def _leading(column: np.ndarray, like: Array) -> Array:
    """Put nodes on a new first axis, so that parameters still broadcast against the rest."""
    return jnp.asarray(column).reshape(-1, *(1,) * like.ndim)


@cache
def _rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre on (0, 1), crowded toward 0, where a long tail has its fine structure."""
    roots, weights = np.polynomial.legendre.leggauss(nodes)
    t = (roots + 1) / 2
    return t**3, 1.5 * t**2 * weights
