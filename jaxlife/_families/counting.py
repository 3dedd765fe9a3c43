"""The functions of a discrete family that its formulas do not give."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlife._families.accuracy import ACCURACY
from jaxlife._families.law import FamilyLaw, broadcast
from jaxlife._numerics.derivatives import for_each
from jaxlife._numerics.logspace import Tails, from_logit, log_complement, log_sum

_TOGETHER, _MOST_TERMS = 64, 2**20
_NEGLIGIBLE = 40.0  # in the log of a term, below the sum so far
_SMALL_TAIL = 1e-4  # is summed, since the complement of the other would have lost digits
_LARGEST = 2.0**53  # beyond it, floats skip whole numbers
_ROUNDING = 1e-13  # in a logit: p that was computed as the CDF at k must give back k


@jax.jit
def summed_tails(law: FamilyLaw, x: Array) -> Tails:
    """NaN where a tail would take more than a million terms."""
    return for_each(_summed_tails, law, x)


def _summed_tails(law: FamilyLaw, x: Array) -> Tails:
    x, (low, high) = jnp.floor(x), law.ends
    below, _ = _sum(law, low + 1, jnp.where(x - low < _MOST_TERMS, x, low), stops_early=False)
    below = jnp.where(x - low < _MOST_TERMS, below, jnp.nan)
    is_far = below > jnp.log1p(-_SMALL_TAIL)
    above, is_whole = _sum(law, x + 1, jnp.where(is_far, high - 1, x), stops_early=True)
    has_digits = -below > 10 * jnp.finfo(float).eps / ACCURACY
    rest = jnp.where(has_digits, log_complement(jnp.where(has_digits, below, -1.0)), jnp.nan)
    return from_logit(below - jnp.where(is_far & is_whole, above, rest))


def _sum(law: FamilyLaw, first: Any, last: Any, stops_early: bool) -> tuple[Array, Array]:
    """The log of the mass from `first` to `last`, and whether the sum was finished."""

    def add(state: Any) -> Any:
        start, total, _ = state
        points = start + jnp.arange(_TOGETHER)
        logs = jnp.where(points <= last, law.log_density(points), -jnp.inf)
        top = lax.stop_gradient(jnp.maximum(logs.max(), jnp.finfo(float).min))
        terms = jnp.where(logs > -jnp.inf, jnp.exp(logs - top), 0.0)
        total = log_sum([total, top + jnp.log(terms.sum())])
        has_faded = stops_early & ~(top > total - _NEGLIGIBLE)
        return start + _TOGETHER, total, (start + _TOGETHER > last) | has_faded

    start = jnp.asarray(first, float), jnp.array(-jnp.inf, float), jnp.asarray(~(first <= last))
    _, total, is_whole = lax.while_loop(
        lambda state: ~state[2] & (state[0] - first < _MOST_TERMS), add, start
    )
    return total, is_whole


@jax.jit
def quantile(law: FamilyLaw, log_p: Array, log_q: Array) -> Array:
    """The least whole number whose CDF reaches p: by doubling, and then by halving."""
    law, target = lax.stop_gradient((law, broadcast(law, log_p - log_q)))
    origin = law.support.low

    def is_open(state: tuple[Array, Array]) -> Array:
        short, enough = state
        return (enough - short > 1) & (short < _LARGEST)

    def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        short, enough = state
        trial = jnp.where(jnp.isinf(enough), 2 * short + 1, jnp.floor((short + enough) / 2))
        excess = jnp.subtract(*law.tails(origin + trial)) - target
        reaches = excess >= -_ROUNDING * (1 + jnp.minimum(jnp.abs(target), _LARGEST))
        moved = jnp.where(reaches, short, trial), jnp.where(reaches, trial, enough)
        short, enough = (jnp.where(is_open(state), *pair) for pair in zip(moved, state))
        return short, jnp.where(is_open(state) & jnp.isnan(excess), jnp.nan, enough)

    start = jnp.zeros_like(target), jnp.full_like(target, jnp.inf)
    enough = lax.while_loop(lambda state: is_open(state).any(), narrow, start)[1]
    return origin + jnp.where(jnp.isinf(enough), jnp.nan, enough)
