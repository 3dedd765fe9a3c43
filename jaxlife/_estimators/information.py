"""Expected information, and the Cox-Snell bias correction that comes from it.

Both differentiate the ordinary likelihood of a scheme's average sample.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._data.batch import Batch, Pattern
from jaxlife._estimators.base import Estimator
from jaxlife._estimators.likelihood import MaximumLikelihood, log_likelihood
from jaxlife._families.law import FamilyLaw
from jaxlife._families.model import Model
from jaxlife._numerics.derivatives import value_and_jacobian
from jaxlife._numerics.linear import inverse_of
from jaxlife._programs.mapping import Mapped
from jaxlife._programs.memo import shared
from jaxlife._schemes.causes import without_causes
from jaxlife._schemes.scheme import rule_of


def curvature(model: Model, fixed: Array, values: Array, observations: Any) -> Array:
    """Minus the Hessian of the log-likelihood, in the free parameters themselves."""

    def height(at: Array) -> Array:
        return log_likelihood(FamilyLaw(model.at(at, fixed)), observations)

    return -jax.jacfwd(jax.jacfwd(height))(values)


@shared
def expected_information(model: Model, population: Any) -> Callable[..., Any]:
    def information(values: Array, fixed: Array, plan: Any) -> tuple[Array, Any]:
        """The matrix, and the share of the units that the quadrature accounted for."""
        average = population(FamilyLaw(model.at(values, fixed)), plan)
        share = sum(block.weight.sum() for block in average.units)
        return curvature(model, fixed, values, average), share

    return information


@shared
def _bias(model: Model, population: Any) -> Callable[..., Any]:
    def bias(common: Any, _: None, values: Array) -> Array:
        """n times the first-order bias, in Cordeiro and Klein's form.

        It needs dI/dt + E(third derivatives) / 2. The sample and the likelihood each move with t;
        letting the likelihood move at half speed gives that sum in one derivative.
        """
        fixed, plan = common

        def information(step: Array) -> Array:
            average = population(FamilyLaw(model.at(values + step, fixed)), plan)
            return curvature(model, fixed, values + step / 2, average)

        matrix, change = value_and_jacobian(information, jnp.zeros_like(values))
        inverse = inverse_of(matrix)
        return -inverse @ jnp.einsum("rst,st->r", change, inverse)

    return bias


@dataclass(frozen=True, repr=False)
class BiasCorrected(MaximumLikelihood):
    """Maximum likelihood less its Cox-Snell first-order bias."""

    name: str = "mle-corrected"
    takes = Pattern.ANY & ~(Pattern.TRUNCATED | Pattern.RIGHT_TRUNCATED | Pattern.CAUSES)
    uncertainty = "observed information at the uncorrected estimate"

    @property
    def minimised(self) -> Estimator:
        return MaximumLikelihood()

    def adjust(self, model: Model, fixed: np.ndarray, u: np.ndarray, batch: Batch) -> np.ndarray:
        values, sizes = model.values(u), batch.each(batch.on_host.n)
        groups = defaultdict(list)
        for row in np.flatnonzero(np.isfinite(u).all(1)).tolist():
            groups[batch.schemes[row % len(batch.schemes)], int(sizes[row])].append(row)
        for (scheme, n), rows in groups.items():
            assert scheme is not None
            rule = rule_of(without_causes(scheme))
            if not rule.is_exact:
                raise ValueError(
                    f"Method {self.name!r} needs the exact expected information, but that of "
                    f"{scheme} can only be simulated. Methods that would work: 'mle'."
                )
            bias = Mapped(_bias(model, rule.population), "the bias correction", batch.is_large)
            values[rows] -= bias((fixed, rule.population_plan(n)), values[rows]) / n
        corrected = model.unconstrained(values)
        # A correction that cancels the whole estimate leaves rounding error, not a value.
        cancelled = model.slopes(corrected) < 1e-7 * model.slopes(u)
        return np.where(cancelled, np.nan, corrected)
