"""Maximum product of spacings."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._data.batch import Batch, Pattern
from jaxlife._data.observations import Block
from jaxlife._estimators.likelihood import MaximumLikelihood, log_likelihood
from jaxlife._families.family import Family
from jaxlife._families.model import Model
from jaxlife._numerics.logspace import log_mass_between

# Closer than this, a spacing would cancel, and equals width times density to rounding anyway.
_TIED = 1e-6


@dataclass(frozen=True, repr=False)
class MaximumSpacing(MaximumLikelihood):
    """Maximises the product of the CDF's increments between failures: `"mps"`.

    A tie contributes the density (Cheng and Amin, 1983), and a censored unit its likelihood.
    """

    _name = "mps"
    _takes = Pattern.RIGHT | Pattern.LEFT | Pattern.WITHDRAWN
    _uncertainty = "curvature of the log-spacings"

    def _prepare(self, batch: Batch, model: Model) -> Any:
        x, weight = batch.ordered
        size = np.abs(x[:, 1:] - (low if np.isfinite(low := model.family.support[0]) else 0.0))
        width = x.max(1, keepdims=True) - x[:, :1]
        tied = np.diff(x, axis=1) <= _TIED * np.minimum(size, width)
        ties = Block((x[:, 1:] + x[:, :-1]) / 2, weight[:, 1:] * tied)
        is_last = weight - np.pad(weight[:, 1:], ((0, 0), (0, 1)))
        # Always present, so that samples with and without ties share a program.
        return x, weight[:, 1:] * ~tied, is_last, batch.observations._replace(exact=ties)

    def _objective(self, dist: Family, data: Any) -> Array:
        x, apart, is_last, rest = data
        log_p, log_q = dist._tails(x)
        inner = log_mass_between((log_p[:-1], log_q[:-1]), (log_p[1:], log_q[1:]))
        ends = log_p[0] + jnp.where(is_last > 0, log_q, 0.0).sum()
        return -(ends + jnp.where(apart > 0, inner, 0.0).sum() + log_likelihood(dist, rest))
