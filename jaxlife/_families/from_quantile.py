"""The density and tails of a family that gives only its quantile function.

The formula is read as a function of z = log(-log(1 - p)), so that p and 1 - p both keep their
digits. The tails at x come from the z at which it equals x.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._families.adoption import as_typed, bare, probability_at, rearranged_value
from jaxlife._families.derived import to_line
from jaxlife._families.law import broadcast
from jaxlife._families.ranges import LINE, Support
from jaxlife._families.verification import Forms, Formula, verified
from jaxlife._numerics.derivatives import value_and_slope
from jaxlife._numerics.logspace import Tails, log, log_failure, log_neg_log
from jaxlife._numerics.roots import invert
from jaxlife._programs.memo import shared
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
    return verified(_QUANTILE, dist, log_neg_log(log_q, log_p))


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


def _forms(then: Callable[[Any, Array], Array], is_relative: bool) -> Forms:
    """Of a function of the quantile, given z."""

    @shared
    def formula_of(typed: Formula) -> Formula:
        def quantile(own: Any, z: Array) -> Array:
            return then(own, typed(own, probability_at(z)))

        quantile.__qualname__ = typed.__qualname__
        return quantile

    def rearranged(dist: Any, z: Array) -> Array:
        return rearranged_value(formula_of(_formula(dist)), dist, z, LINE)

    return Forms(
        rearranged, lambda dist, z: as_typed(formula_of(_formula(dist)), dist, z), is_relative
    )


def _on_line(dist: Any, x: Array) -> Array:
    is_lifetime = (dist._range.low, dist._range.high) == (0, math.inf)
    return jnp.log(x) if is_lifetime else to_line(dist._range, x)


_QUANTILE = _forms(lambda dist, x: x, is_relative=True)
ALONG_LINE = _forms(_on_line, is_relative=False)
_along_line = partial(verified, ALONG_LINE)


@jax.jit
def _root(dist: Any, x: Array) -> Array:
    target = to_line(dist._range, broadcast(dist, x))
    return invert(_as_logit, _FURTHEST, dist, target, jnp.zeros_like(target))


def _as_logit(dist: Any, z: Array) -> tuple[Array, Array, Array]:
    """The root finder takes a logit as two log-tails, and its slope as a density."""
    value, slope = value_and_slope(lambda at: _along_line(dist, at), z)
    return log(slope), value / 2, -value / 2
