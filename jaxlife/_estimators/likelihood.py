"""The likelihood, for every kind of censoring and truncation, and the estimators built on it."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlife._data.batch import Batch, Pattern
from jaxlife._data.observations import Observations
from jaxlife._estimators.base import Build, Estimator, Sum
from jaxlife._families.law import FamilyLaw, Law
from jaxlife._families.model import Model
from jaxlife._numerics.logspace import log, log_mass_between


def failed_at(law: Law, x: Array) -> Array:
    return -law.log_density(x)


def outlasted(law: Law, x: Array) -> Array:
    return -law.tails(x)[1]


def failed_before(law: Law, x: Array) -> Array:
    return -law.tails(x)[0]


def failed_between(law: Law, lower: Array, upper: Array) -> Array:
    return -log_mass_between(law.tails(lower), law.tails(upper))


def entered_at(law: Law, x: Array) -> Array:
    return law.tails(x)[1]


def likelihood_sums(observations: Observations) -> list[Sum]:
    """Minus the log-likelihood, without combinatorial constants."""
    terms: Any = failed_at, outlasted, failed_before, failed_between, entered_at
    return [
        Sum(term, block[:-1], block.weight) for term, block in zip(terms, observations) if block
    ]


def log_likelihood(law: FamilyLaw, observations: Observations) -> Array:
    return -MaximumLikelihood().objective(law, observations)


@dataclass(frozen=True, repr=False)
class MaximumLikelihood(Estimator):
    name: str = "mle"
    takes = Pattern.ANY
    uncertainty = "observed information"
    floor = 1.0

    def sums(self, data: Any) -> list[Sum]:
        return likelihood_sums(data)


@dataclass(frozen=True, repr=False)
class Unbiased(MaximumLikelihood):
    """The exactly unbiased estimator of `power` when the base is known.

    It is (n - 1) / T, where T = -sum(log G(x)) has a gamma distribution.
    """

    name: str = "unbiased"
    takes = Pattern.COMPLETE
    uncertainty = "exact variance"

    def objection(self, model: Model) -> str | None:
        if model.free == (model.power,):
            return None
        return "it estimates only the `power` of an exponentiated family, with the rest known"

    def fewest_failures(self, model: Model) -> int:
        return 2

    def prepare(self, batch: Batch, model: Model) -> Any:
        return batch.observations, batch.xp.ones((1, 1))

    def sums(self, data: Any) -> list[Sum]:
        observations, once = data
        return [*likelihood_sums(observations), Sum(_log_power, (), once)]

    def covariance(self, build: Build, u: Array, data: Any) -> Array:
        return jnp.full((1, 1), 1 / (data[0].exact.weight.sum() - 2))


def _log_power(law: FamilyLaw) -> Array:
    assert law.exponentiation is not None
    return log(law.exponentiation[0])
