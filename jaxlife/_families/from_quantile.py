"""The density and tails of a family that gives only its quantile function.

The formula is read as a function of z = log(-log(1 - p)), so that p and 1 - p both keep their
digits. The tails at x come from the z at which it equals x.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._families.adoption import bare, probability_at, through_terms
from jaxlife._families.derived import to_line
from jaxlife._families.law import broadcast
from jaxlife._families.ranges import LINE, Support
from jaxlife._numerics.derivatives import value_and_slope
from jaxlife._numerics.logspace import Tails, log, log_failure, log_neg_log
from jaxlife._numerics.roots import invert
from jaxlife._programs.routines import map_on_host

_FURTHEST = 1e30
_TRIALS = np.array([-2.3, -0.7, 0.4, 1.9, 1.1])  # of each parameter, unconstrained


def logpdf(dist: Any, x: Array) -> Array:
    z = _root(dist, x)
    slope = value_and_slope(lambda at: _along_line(dist, at), z)[1]
    stretch = value_and_slope(lambda at: to_line(dist._range, at), broadcast(dist, x))[1]
    return z - jnp.exp(z) - log(slope) + log(stretch)


def tails(dist: Any, x: Array) -> Tails:
    z = _root(dist, x)
    return log_failure(jnp.exp(z), z), -jnp.exp(z)


def inverse(dist: Any, log_p: Array, log_q: Array) -> Array:
    return _read(dist, log_neg_log(log_q, log_p), lambda x: x)


def ends(dist: Any) -> tuple[Any, Any]:
    """The quantiles at 0 and 1. One that the formula cannot give is left where it was."""
    own = jnp.vectorize(lambda p, *values: _formula(dist)(bare(dist, values), p))
    low, high = (own(p, *dist.params.values()) for p in (0.0, 1.0))
    return (
        jnp.where(jnp.isnan(low), dist._range.low, low),
        jnp.where(jnp.isnan(high), dist._range.high, high),
    )


def support(family: Any) -> Support:
    """As the ends fall for a few sets of parameters."""
    ranges = list(family._ranges.values())
    values = [limits.constrain(np.roll(_TRIALS, i), np) for i, limits in enumerate(ranges)]
    low, high = map_on_host(lambda _, dist: ends(dist), (), family._of(values))
    stays = [bool((end == end[0]).all()) for end in (low, high)]
    return Support(
        float(low[0]) if stays[0] else 0.0 if low.min() >= 0 else -math.inf,
        float(high[0]) if stays[1] else math.inf,
        moves=not all(stays),
    )


def _formula(dist: Any) -> Any:
    return type(dist)._quantile.__wrapped__


def _read(dist: Any, z: Array, then: Any) -> Array:
    def quantile(own: Any, at: Array) -> Array:
        return then(_formula(dist)(own, probability_at(at)))

    quantile.__qualname__ = _formula(dist).__qualname__
    return through_terms(lambda reading: reading.result.value, quantile, dist, z, LINE)


def _along_line(dist: Any, z: Array) -> Array:
    is_lifetime = (dist._range.low, dist._range.high) == (0, math.inf)
    return _read(dist, z, jnp.log if is_lifetime else lambda x: to_line(dist._range, x))


@jax.jit
def _root(dist: Any, x: Array) -> Array:
    target = to_line(dist._range, broadcast(dist, x))
    return invert(_as_logit, _FURTHEST, dist, target, jnp.zeros_like(target))


def _as_logit(dist: Any, z: Array) -> tuple[Array, Array, Array]:
    """The root finder takes a logit as two log-tails, and its slope as a density."""
    value, slope = value_and_slope(lambda at: _along_line(dist, at), z)
    return log(slope), value / 2, -value / 2
