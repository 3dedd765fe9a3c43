"""Expected information, and the Cox-Snell bias correction that comes from it.

Both differentiate the ordinary likelihood of a scheme's average sample.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._data.batch import Batch, Pattern
from jaxlife._estimators.base import Estimator
from jaxlife._estimators.likelihood import MaximumLikelihood, log_likelihood
from jaxlife._families.model import Model
from jaxlife._numerics.derivatives import value_and_jacobian
from jaxlife._numerics.linear import inverse_of
from jaxlife._numerics.programs import Program, shared

_GROUP = 64


def _curvature(model: Model, fixed: Array, values: Array, average: Any) -> Array:
    return -jax.jacfwd(jax.jacfwd(lambda at: log_likelihood(model.at(at, fixed), average)))(values)


@shared
def observed_program(model: Model) -> Program:
    return Program(partial(_curvature, model), brief=True)


@shared
def information_program(model: Model, population: Any) -> Program:
    def information(values: Array, fixed: Array, plan: Any) -> tuple[Array, Any]:
        """The matrix, and the share of the units that the quadrature accounted for."""
        average = population(model.at(values, fixed), plan)
        share = sum(block.weight.sum() for block in average if block)
        return _curvature(model, fixed, values, average), share

    return Program(information, brief=True)


@shared
def _bias_program(model: Model, population: Any) -> Program:
    def bias(values: Array, fixed: Array, plan: Any) -> Array:
        """n times the first-order bias, in Cordeiro and Klein's form.

        It needs dI/dt + E(third derivatives) / 2. The sample and the likelihood each move with t;
        letting the likelihood move at half speed gives that sum in one derivative.
        """

        def information(step: Array) -> Array:
            average = population(model.at(values + step, fixed), plan)
            return _curvature(model, fixed, values + step / 2, average)

        matrix, change = value_and_jacobian(information, jnp.zeros_like(values))
        inverse = inverse_of(matrix)
        return -inverse @ jnp.einsum("rst,st->r", change, inverse)

    def biases(values: Array, fixed: Array, plan: Any) -> Array:
        return jax.lax.map(lambda row: bias(row, fixed, plan), values, batch_size=4)

    return Program(biases)


@dataclass(frozen=True, repr=False)
class BiasCorrected(MaximumLikelihood):
    """Maximum likelihood less its Cox-Snell first-order bias: `"mle-corrected"`."""

    _name = "mle-corrected"
    _takes = Pattern.ANY & ~Pattern.TRUNCATED
    _uncertainty = "observed information at the uncorrected estimate"

    @property
    def _minimised(self) -> Estimator:
        return MaximumLikelihood()

    def _adjust(self, model: Model, fixed: np.ndarray, u: np.ndarray, batch: Batch) -> np.ndarray:
        values, sizes = model.values(u), batch.each(batch.n)
        groups = defaultdict(list)
        for row in np.flatnonzero(np.isfinite(u).all(1)).tolist():
            groups[batch.schemes[row % len(batch.schemes)], int(sizes[row])].append(row)
        for (scheme, n), rows in groups.items():
            assert scheme is not None
            program, plan = _bias_program(model, scheme._population), scheme._population_plan(n)
            width = min(_GROUP, 4 * batch.capacity)
            for first in range(0, len(rows), width):
                chosen = rows[first : first + width]
                bias = program(values[np.resize(chosen, width)], fixed, plan)
                values[chosen] -= np.asarray(bias)[: len(chosen)] / n
        corrected = model.unconstrained(values)
        # A correction that cancels the whole estimate leaves rounding error, not a value.
        cancelled = model.slopes(corrected) < 1e-7 * model.slopes(u)
        return np.where(cancelled, np.nan, corrected)
