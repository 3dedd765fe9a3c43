"""Pieces of a scheme's average sample, in which quadrature nodes stand for times."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlife._data.observations import Block, Observations
from jaxlife._families.expectation import place_quickly
from jaxlife._families.law import Law
from jaxlife._numerics.logspace import Tails, from_probability
from jaxlife._numerics.quadrature import MEDIUM, Nodes, Rule, nodes, restrict, unit_nodes
from jaxlife._numerics.special import beta_tails, log_beta

MOST_RANKED = 100_000_000
_MOST_COUNTED = 1 << 14  # whole numbers, of a discrete family's


class Window(NamedTuple):
    """In a very large test: the shares censored on each side, or the time of stopping."""

    below: Any = None
    above: Any = None
    time: Any = None


def joined(blocks: list[Block]) -> Block:
    return Block(*map(jnp.hstack, zip(*blocks)))


def weighted_quantiles(law: Law, rule: Nodes) -> Block:
    if law.support.is_discrete:
        raise ValueError(
            "A discrete family has expected information for complete samples, Type I tests and "
            'inspections only. Use "mle", with its observed information.'
        )
    points = place_quickly(law, rule, with_ends=False)
    return Block(points.x, jnp.where(points.usable, jnp.exp(points.log_weight), 0.0))


def window_end(law: Law, window: Window) -> tuple[Array, Tails]:
    if window.time is not None:
        time = jnp.reshape(window.time, 1)
        return time, law.tails(time)
    log_q, log_p = from_probability(jnp.reshape(window.above, 1))
    time = law.inverse(log_p, log_q)
    has_jumps = law.support.is_discrete or law.support.has_atom
    return time, law.tails(time) if has_jumps else (log_p, log_q)


def window_population(law: Law, window: Window) -> Observations:
    lower = upper = left = right = None
    if window.below is not None:
        lower = from_probability(jnp.reshape(window.below, 1))
        left = Block(law.inverse(*lower), jnp.exp(lower[0]))
    if window.above is not None or window.time is not None:
        time, upper = window_end(law, window)
        right = Block(time, jnp.exp(upper[1]))
    low = law.support.low
    if law.support.is_discrete:
        x = low + 1.0 + jnp.arange(_MOST_COUNTED)
        is_seen = (x < law.support.high) & (True if right is None else x <= right.x)
        x = jnp.where(is_seen, x, low + 1)
        return Observations(Block(x, is_seen * jnp.exp(law.log_density(x))), right)
    atoms = []
    if law.support.has_atom:
        lower = law.tails(start := jnp.full(1, low))
        atoms = [Block(start, jnp.exp(lower[0]))]
    exact = weighted_quantiles(law, restrict(nodes(MEDIUM), lower, upper))
    return Observations(joined([exact, *atoms]) if atoms else exact, right, left)


def before_rank(rank: Array, n: Array, at: Any) -> tuple[Array, Array]:
    """For a unit at these tails: its chance of being among the first `rank` failures of n, and
    the density there of the share that is censored at that last failure."""
    log_p, log_q = at
    rest = jnp.maximum(n - rank, 1.0)
    seen = jnp.where(rank < n, jnp.exp(beta_tails(rank, rest, log_p - log_q)[1]), 1.0)
    log_density = (rank - 1) * log_p + (n - rank) * log_q - log_beta(rank, n - rank + 1)
    return seen, (n - rank) / n * jnp.exp(log_density)


def rank_nodes(n: int) -> Nodes:
    return Nodes(*unit_nodes(rank_rule(n)))  # type: ignore


def rank_rule(n: int) -> Rule:
    """Nodes close enough to resolve the density of one order statistic of n."""
    if n > MOST_RANKED:
        raise ValueError(
            f"The exact information of a test that stops at a rank is limited to {MOST_RANKED:,} "
            f'units, and this has {n:,}. Use "mle", or give information a fraction and no n.'
        )
    refinement = 2 ** max(0, math.ceil(math.log2(n / 20) / 2))
    return MEDIUM._replace(step=MEDIUM.step / refinement)
