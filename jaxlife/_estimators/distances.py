"""Estimators that bring the CDF at the ordered failures close to where it is expected to be."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._data.batch import Batch, Pattern, Ranks
from jaxlife._estimators.base import Estimator
from jaxlife._estimators.likelihood import weighted_sum
from jaxlife._families.family import Family
from jaxlife._families.model import Model
from jaxlife._families.parametric import unknown_name
from jaxlife._numerics.derivatives import value_and_slope
from jaxlife._numerics.linear import inverse_of
from jaxlife._numerics.logspace import log_failure


class Ranked(NamedTuple):
    """Ordered failures, with the plotting position and the weight of each."""

    x: Any
    p: Any
    weight: Any
    hazard_variance: Any


@dataclass(frozen=True, repr=False)
class Distance(Estimator):
    """Minimises a weighted sum of discrepancies between failures and their positions."""

    _takes = Pattern.RIGHT | Pattern.LEFT | Pattern.WITHDRAWN
    _uncertainty = "order-statistic sandwich"

    def _fewest_failures(self, model: Model) -> int:
        return len(model.free)

    def _positions(self, ranks: Ranks) -> np.ndarray:
        return ranks.mean

    def _weights(self, ranks: Ranks) -> np.ndarray:
        return ranks.weight

    def _discrepancy(self, dist: Family, x: Array, p: Array) -> Array:
        return (dist._cdf(x) - p) ** 2

    def _prepare(self, batch: Batch, model: Model) -> Any:
        ranks = batch.ranks
        return Ranked(ranks.x, self._positions(ranks), self._weights(ranks), ranks.hazard_variance)

    def _objective(self, dist: Family, data: Any) -> Array:
        return weighted_sum(lambda x, p: self._discrepancy(dist, x, p), data.x, data.p, data.weight)

    def _pull(self, build: Any, u: Array, data: Any, x: Array, spacing: Array) -> Array:
        """How the objective's gradient moves as each failure moves by its `spacing`."""

        def slopes(at: Array) -> Array:
            terms = jax.jvp(lambda t: self._discrepancy(build(at), t, data.p), (x,), (spacing,))
            return data.weight * terms[1]

        return jax.jacfwd(slopes)(u)

    def _covariance(self, build: Callable[[Array], Family], u: Array, data: Any) -> Array:
        """Linearise about the failures' positions. The steps in cumulative hazard from one
        failure to the next are independent, and each moves every later failure."""
        x, spacing = value_and_slope(
            lambda hazard: build(u)._invert(log_failure(hazard, jnp.log(hazard)), -hazard),
            -jnp.log1p(-data.p),
        )
        ideal = data._replace(x=x)
        bread = inverse_of(jax.jacfwd(jax.jacfwd(lambda at: self._objective(build(at), ideal)))(u))
        influence = jnp.cumsum(self._pull(build, u, data, x, spacing)[::-1], axis=0)[::-1] @ bread
        return influence.T @ (data.hazard_variance[:, None] * influence)


@dataclass(frozen=True, repr=False)
class LeastSquares(Distance):
    """Least squares between F at the failures and its expectation, i / (n + 1): `"lse"`."""

    _name = "lse"


@dataclass(frozen=True, repr=False)
class WeightedLeastSquares(Distance):
    """Least squares, each term divided by the variance of F at that failure: `"wlse"`."""

    _name = "wlse"

    def _weights(self, ranks: Ranks) -> np.ndarray:
        return ranks.weight / ranks.variance


@dataclass(frozen=True, repr=False)
class CramerVonMises(Distance):
    """Minimises the Cramer-von Mises statistic: `"cvm"`."""

    _name = "cvm"

    def _positions(self, ranks: Ranks) -> np.ndarray:
        return ranks.positions(0.5)


@dataclass(frozen=True, repr=False)
class AndersonDarling(CramerVonMises):
    """Minimises the Anderson-Darling statistic: `"ad"`, or `"ad-right"` with `tail="right"`.

    Up to a constant, each statistic is a sum of terms that are least where F equals the
    failure's position. That form extends to censored samples.
    """

    tail: str = "both"
    _name = "ad"

    def __post_init__(self) -> None:
        if self.tail not in ("both", "right"):
            raise unknown_name("tail", self.tail, ("both", "right"))

    def _discrepancy(self, dist: Family, x: Array, p: Array) -> Array:
        log_p, log_q = dist._tails(x)
        lower = p * log_p if self.tail == "both" else jnp.exp(log_p)
        return -2 * (lower + (1 - p) * log_q)

    def __repr__(self) -> str:
        return "ad" if self.tail == "both" else "ad-right"
