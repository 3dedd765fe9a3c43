"""Derive the functions that a family does not give from those that it does."""

import math
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxlife._families.guards import Formula, with_limits
from jaxlife._families.ranges import Range
from jaxlife._numerics.derivatives import value_and_slope
from jaxlife._numerics.logspace import Tails, log_complement
from jaxlife._numerics.roots import invert
from jaxlife._numerics.tails import log_tails

if TYPE_CHECKING:
    from jaxlife._families.family import Family

# Below this log-probability, the complement of a naive formula has lost too many digits.
_COMPLEMENT_FLOOR = -9.0
# Below this log-tail, the difference logpdf - log-tail has lost too many digits.
_RATIO_FLOOR = -1e3
_NODES = 112
_LANDMARKS = (-100.0, -50.0, -30.0, *(2.5 * k for k in range(-9, 10)), 30.0, 50.0, 100.0)


def to_line(support: Range, x: Array) -> Array:
    """Map the support onto a line along which power-law tails are straight."""
    return jnp.arcsinh(x) if support.is_line else support.unconstrain(x)


def from_line(support: Range, z: Array) -> Array:
    return jnp.sinh(z) if support.is_line else support.constrain(z)


def line_logpdf(dist: "Family", z: Array) -> Array:
    """The log-density of `to_line(X)`."""
    support = dist._range
    if support.is_line:
        return dist._logpdf(jnp.sinh(z)) + jnp.logaddexp(z, -z) - math.log(2)
    x = support.constrain(z)
    # Beside an end other than 0, x is rounded: take the Jacobian at the point evaluated.
    exact = z if (support.low, support.high) == (0, math.inf) else support.unconstrain(x)
    return dist._logpdf(x) + support.log_slope(exact)


def line_limits(support: Range) -> tuple[float, float]:
    """How far along the line a formula is trusted: to 1e+-100, or to where x rounds to an end."""
    width = support.high - support.low if support.is_bounded else 1.0
    furthest = 0.325 * math.log(jnp.finfo(float).max)

    def limit(end: float) -> float:
        return furthest if end == 0 or math.isinf(end) else 25.0 - math.log(abs(end) / width)

    return -limit(support.low), limit(support.high)


def logpdf(dist: "Family", x: Array) -> Array:
    """Differentiate whichever tail is given; of two, the smaller."""
    x = dist._broadcast(x)

    def from_tail(formula: Formula, sign: float) -> Tails:
        value, slope = value_and_slope(lambda at: formula(dist, at), x)
        return value, value + jnp.log(sign * slope)

    if not dist._gives("logcdf"):
        return from_tail(type(dist)._logsf, -1.0)[1]
    log_p, from_below = from_tail(type(dist)._logcdf, 1.0)
    if not dist._gives("logsf"):
        return from_below
    log_q, from_above = from_tail(type(dist)._logsf, -1.0)
    return jnp.where(log_p < log_q, from_below, from_above)


@jax.jit
def integrated_tails(dist: "Family", x: Array) -> Tails:
    z = to_line(dist._range, dist._broadcast(x))
    height, slope = stop_gradient(value_and_slope(partial(line_logpdf, dist), z))
    # Far below the landmark the mass lies toward it, whatever a ripple or an overflow suggests.
    landmark, summit = _landmark(dist)
    upward = jnp.where(
        jnp.isfinite(height + slope) & (height > summit - 10), slope < 0, z > landmark
    )
    return log_tails(partial(line_logpdf, dist), z, upward, line_limits(dist._range), _NODES)


def _landmark(dist: "Family") -> tuple[Array, Array]:
    """The highest point of the density on a coarse grid along the line, and its height."""
    grid = dist._broadcast_nodes(jnp.asarray(_LANDMARKS))
    heights = line_logpdf(stop_gradient(dist), grid)
    heights = jnp.where(jnp.isfinite(heights), heights, -jnp.inf)
    highest = heights.max(0)
    place = jnp.where(heights == highest, grid, -jnp.inf).max(0)
    return jnp.where(highest > -jnp.inf, place, 0.0), highest


def tails(dist: "Family", x: Array) -> Tails:
    """Both log-tails. A compiler drops whichever is not used."""
    if dist._gives("logcdf") and dist._gives("logsf"):
        return dist._logcdf(x), dist._logsf(x)
    below, above = integrated_tails(dist, x)
    if dist._gives("logcdf"):
        log_p = dist._logcdf(x)
        return log_p, _other_tail(log_p, above)
    if dist._gives("logsf"):
        log_q = dist._logsf(x)
        return _other_tail(log_q, below), log_q
    return below, above


def _other_tail(given: Array, integrated: Array) -> Array:
    reliable = given < -math.exp(_COMPLEMENT_FLOOR)
    return jnp.where(reliable, log_complement(jnp.where(reliable, given, -1.0)), integrated)


@jax.jit
def quantile(dist: "Family", log_p: Array, log_q: Array) -> Array:
    """Invert the CDF. A family's own `quantile` is the first guess: p alone cannot reach a tail."""
    support, target = dist._range, dist._broadcast(log_p - log_q)
    limit = math.log(jnp.finfo(float).max) - 2
    guess = jnp.broadcast_to(_landmark(dist)[0], target.shape)
    if dist._gives("quantile"):
        given = stop_gradient(to_line(support, dist._quantile(jnp.exp(log_p))))
        guess = jnp.where(jnp.abs(given) < limit, given, guess)
    z = invert(_line_logs, limit, dist, target, guess)
    end = jnp.where(z > 0, support.high, support.low)
    return jnp.where(jnp.abs(z) > limit - 1e-6, end, from_line(support, z))


def _line_logs(dist: "Family", z: Array) -> tuple[Array, Array, Array]:
    return line_logpdf(dist, z), *dist._tails(from_line(dist._range, z))


@jax.jit
def hazard(dist: "Family", x: Array) -> Array:
    value = with_limits(_log_hazard, dist, x, (-math.inf, math.inf))
    if math.isinf(dist._range.high):
        value = jnp.where(x == math.inf, _limit_at_infinity(dist), value)
    return jnp.exp(value)


@jax.jit
def reversed_hazard(dist: "Family", x: Array) -> Array:
    return jnp.exp(with_limits(_log_reversed_hazard, dist, x, (math.inf, -math.inf)))


def _log_hazard(dist: "Family", x: Array) -> Array:
    return _log_ratio(dist, x, type(dist)._logsf, -1.0)


def _log_reversed_hazard(dist: "Family", x: Array) -> Array:
    return _log_ratio(dist, x, type(dist)._logcdf, 1.0)


def _log_ratio(dist: "Family", x: Array, tail: Formula, sign: float) -> Array:
    """The log of the density over a tail: far out, that of the log-tail's own slope."""
    value, slope = value_and_slope(lambda at: tail(dist, at), x)
    far = value < _RATIO_FLOOR
    steepness = jnp.where(jnp.isnan(slope) | jnp.isinf(value), jnp.inf, sign * slope)
    return jnp.where(far, jnp.log(jnp.where(far, steepness, 1.0)), dist._logpdf(x) - value)


def _limit_at_infinity(dist: "Family") -> Array:
    points = dist._broadcast_nodes(jnp.array([1e29, 1e30]))
    nearer, further = stop_gradient(_log_hazard(dist, points))
    level = jnp.abs(further - nearer) < 1e-6
    return jnp.where(level, further, jnp.where(further < nearer, -jnp.inf, jnp.inf))
