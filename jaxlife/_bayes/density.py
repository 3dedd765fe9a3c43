"""A posterior's density as an objective for the solver: the likelihood, and terms of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlife._bayes.losses import Tilting
from jaxlife._bayes.priors import Prior
from jaxlife._data.batch import Batch
from jaxlife._estimators.base import Sum
from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._families.law import FamilyLaw
from jaxlife._families.model import Model
from jaxlife._families.ranges import Range


@dataclass(frozen=True)
class _Narrowed(Model):
    """Its coordinates span only the prior's support, so that the posterior has no cliff there."""

    prior_ranges: tuple[Range, ...] = ()

    @property
    def ranges(self) -> list[Any]:
        return list(self.prior_ranges)


def narrowed(model: Model, prior: Prior) -> Model:
    if list(prior.ranges) == model.ranges:
        return model
    return _Narrowed(model.family, model.free, prior_ranges=prior.ranges)


@dataclass(frozen=True)
class PriorTerm:
    prior: Prior
    is_unconstrained: bool = True
    """Whether it is the density of the coordinates, or of the parameters themselves."""

    def __call__(self, law: FamilyLaw) -> Array:
        prior, values = self.prior, law.dist.params
        total = prior.log_density(values, law.dist)
        for name, limits in zip(prior.names, prior.ranges) if self.is_unconstrained else ():
            total += limits.log_slope(limits.unconstrain(values[name]))
        return -total


@dataclass(frozen=True)
class TiltTerm:
    loss: Tilting
    formula: Callable[[Any], Array]

    def __call__(self, law: FamilyLaw) -> Array:
        return -self.loss._log_tilt(self.formula(law.dist), jnp)


@dataclass(frozen=True, repr=False, kw_only=True)
class Density(MaximumLikelihood):
    name: str = "the posterior"
    terms: tuple[Callable[[FamilyLaw], Array], ...]

    def prepare(self, batch: Batch, model: Model) -> Any:
        return batch.observations, batch.xp.ones((1, 1))

    def sums(self, data: Any) -> list[Sum]:
        observations, once = data
        return [*super().sums(observations), *(Sum(term, (), once) for term in self.terms)]
