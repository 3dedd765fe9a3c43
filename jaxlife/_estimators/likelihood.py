"""The likelihood, for every kind of censoring and truncation, and the estimators built on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife._data.batch import Batch, Pattern
from jaxlife._data.observations import Observations
from jaxlife._estimators.base import Estimator
from jaxlife._families.family import Family
from jaxlife._families.model import Model
from jaxlife._numerics.logspace import log, log_mass_between

_TILE = 4096


def log_likelihood(dist: Family, observations: Observations) -> Array:
    """The log-likelihood, without combinatorial constants."""
    exact, *censored = observations
    total = jnp.zeros(()) if exact is None else weighted_sum(dist._logpdf, *exact)
    terms = [
        lambda tails: tails[1],
        lambda tails: tails[0],
        log_mass_between,
        lambda tails: -tails[1],
    ]
    present: Any = [(term, block) for term, block in zip(terms, censored) if block]
    times = [column for _, block in present for column in block[:-1]]
    if len(times) < 2 or max(map(len, times)) > _TILE:
        for term, block in present:
            total += weighted_sum(lambda *x, term=term: term(*map(dist._tails, x)), *block)
        return total
    # One call for all the blocks: tails that need quadrature are slow to compile.
    cuts = np.cumsum([len(column) for column in times[:-1]])
    tails = zip(*(jnp.split(side, cuts) for side in dist._tails(jnp.concatenate(times))))
    for term, block in present:
        total += _masked_sum(block.weight, term(*(next(tails) for _ in block[:-1])))
    return total


def _masked_sum(weight: Array, values: Array) -> Array:
    return jnp.where(weight != 0, weight * values, 0.0).sum()


def weighted_sum(term: Callable[..., Array], *columns: Array) -> Array:
    """The sum of `term` over rows, weighted by the last column. Long columns go tile by tile."""

    def add_up(tile: tuple[Array, ...]) -> Array:
        return _masked_sum(tile[-1], term(*tile[:-1]))

    length = len(columns[-1])
    if length <= _TILE or length % _TILE:
        return add_up(columns)
    return lax.map(add_up, tuple(values.reshape(-1, _TILE) for values in columns)).sum()


@dataclass(frozen=True, repr=False)
class MaximumLikelihood(Estimator):
    """Maximum likelihood: `"mle"`."""

    _name = "mle"
    _takes = Pattern.ANY
    _uncertainty = "observed information"
    _floor = 1.0

    def _prepare(self, batch: Batch, model: Model) -> Any:
        return batch.observations

    def _objective(self, dist: Family, data: Any) -> Array:
        return -log_likelihood(dist, data)


@dataclass(frozen=True, repr=False)
class Unbiased(MaximumLikelihood):
    """The exactly unbiased estimator of `power` when the base is known: `"unbiased"`.

    It is (n - 1) / T, where T = -sum(log G(x)) has a gamma distribution.
    """

    _name = "unbiased"
    _takes = Pattern.COMPLETE
    _uncertainty = "exact variance"

    def _objection(self, model: Model) -> str | None:
        if model.free == (model.family._power,):
            return None
        return "it estimates only the `power` of an exponentiated family, with the rest known"

    def _fewest_failures(self, model: Model) -> int:
        return 2

    def _objective(self, dist: Family, data: Any) -> Array:
        return log(dist.params[str(dist._power)]) - log_likelihood(dist, data)

    def _covariance(self, build: Callable[[Array], Family], u: Array, data: Any) -> Array:
        return jnp.full((1, 1), 1 / (data.exact.weight.sum() - 2))
