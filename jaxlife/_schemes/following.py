"""The average course of a test that withdraws units as it goes.

Think of all n lifetimes in order, whether or not their units stay on test. Withdrawals are blind,
so the next of those lifetimes is a failure on test with chance (units on test) / (lifetimes left).
That gives the chance of each *state*, the number of failures seen, after each rank. How many of a
unit's n - 1 companions lie below a time is binomial, which turns ranks into times. Every term is
positive, unlike those of the usual alternating sums.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._data.observations import Block, Observations
from jaxlife._families.law import Law
from jaxlife._numerics.logspace import Tails
from jaxlife._numerics.quadrature import Nodes, restrict
from jaxlife._programs.memory import require_memory
from jaxlife._schemes.population import Window, joined, weighted_quantiles, window_end

_MOST_FOLLOWED, _BYTES_PER_CHANCE = 1_000_000, 64


class Course(NamedTuple):
    """A test in three stretches of time, which `earliest` and `latest` divide.

    For a unit that has k lifetimes below its own, a stretch holds three rows by k: the chance that
    it fails on test, the units that are then withdrawn, and the chance that the test then ends.
    What happens at a dividing time has two: the chance that the unit is withdrawn then, and the
    same over the number of units on test. Whatever does not occur is None.
    """

    nodes: Nodes
    log_ways: Any
    earliest: Window | None
    latest: Window | None
    stretches: tuple[Any, Any, Any]
    divides: tuple[Any, Any]


class Average(NamedTuple):
    exact: Block
    right: Block
    ends: Block
    """The times at which the test may end, with their chances."""

    @property
    def observations(self) -> Observations:
        return Observations(self.exact, self.right)


def few_enough(n: int) -> int:
    if n > _MOST_FOLLOWED:
        raise ValueError(
            f"The expected information of a progressive test is limited to {_MOST_FOLLOWED:,} "
            f'units, and this has {n:,}. Use "mle", with its observed information.'
        )
    return n


def require_followable(n: int, nodes: Nodes) -> None:
    size = _BYTES_PER_CHANCE * few_enough(n) * len(nodes.log_p)
    require_memory(size, f"The average sample of {n:,} units", 'Use "mle" instead')


def by_rank(at_risk: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """Rows of what follows a failure in each state, as rows by the rank of a lifetime."""
    n = int(at_risk[0])
    state, found = np.eye(1, len(at_risk))[0], np.zeros((len(outcomes), n))
    for rank in range(n):
        fails = state * at_risk / (n - rank)
        found[:, rank] = outcomes @ fails
        state = state - fails + np.append(0.0, fails[:-1])
    return found


def log_ways(n: int) -> np.ndarray:
    """The logs of the binomial coefficients of n - 1."""
    from scipy.special import betaln

    return -np.log(n) - betaln(np.arange(n) + 1, n - np.arange(n))


def at_times(rows: Array, ways: Array, tails: Tails) -> Array:
    """Rows by rank, as rows by the times that have these tails."""
    below = jnp.arange(len(ways))[:, None]
    return rows @ jnp.exp(ways[:, None] + below * tails[0] + below[::-1] * tails[1])


def stretch_of(law: Law, nodes: Nodes, rows: Array, n: int) -> Average:
    """From its three rows at each node."""
    x, weight = weighted_quantiles(law, nodes)
    return Average(*(Block(x, weight * row) for row in (rows[0], rows[1], n * rows[2])))


def together(parts: list[Average]) -> Average:
    return Average(*(joined([block for block in kind if block]) for kind in zip(*parts)))


def average_of(law: Law, course: Course) -> Average:
    n, parts = len(course.log_ways), []
    edges = [edge and window_end(law, edge) for edge in (course.earliest, course.latest)]
    limits = [None, *(edge and edge[1] for edge in edges), None]
    for lower, upper, rows in zip(limits, limits[1:], course.stretches):
        if rows is not None:
            nodes = restrict(course.nodes, lower, upper)
            parts.append(stretch_of(law, nodes, at_times(rows, course.log_ways, nodes[:2]), n))
    for edge, rows in zip(edges, course.divides):
        if edge and rows is not None:
            withdrawn, ending = jnp.exp(edge[1][1]) * at_times(rows, course.log_ways, edge[1])
            parts.append(Average(None, Block(edge[0], withdrawn), Block(edge[0], n * ending)))  # type: ignore[arg-type]
    return together(parts)
