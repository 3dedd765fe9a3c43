"""Maximum product of spacings."""

import math
from dataclasses import dataclass
from typing import Any

from jaxlife._data.batch import Batch, Pattern
from jaxlife._data.observations import Block, Intervals, Observations
from jaxlife._estimators.likelihood import MaximumLikelihood, likelihood_terms
from jaxlife._estimators.terms import Term
from jaxlife._families.parameters import ParameterMap

# Closer than this, a spacing would cancel, and equals width times density to rounding anyway.
_TIED = 1e-6


@dataclass(frozen=True, repr=False)
class MaximumSpacing(MaximumLikelihood):
    """Maximises the product of the CDF's increments between failures.

    A tie contributes the density (Cheng and Amin, 1983), and a censored unit its likelihood.
    """

    name: str = "mps"
    takes = Pattern.RIGHT | Pattern.LEFT | Pattern.WITHDRAWN | Pattern.CAUSES
    reads_tails = True
    uncertainty = "curvature of the log-spacings"

    def prepare(self, batch: Batch, model: ParameterMap) -> Any:
        (x, weight, _), xp, low = batch.ordered, batch.xp, model.support.low
        # Each failure with the one before it. The first has none, and so no weight here.
        previous = xp.concatenate([x[:, :1], x[:, :-1]], axis=1)
        weight = weight * (xp.arange(x.shape[1]) > 0)
        first, last = x[:, :1], x.max(1, keepdims=True)
        size = xp.abs(x - (low if math.isfinite(low) else 0.0))
        tied = x - previous <= _TIED * xp.minimum(size, last - first)
        # A spacing with no weight is still given a width, so that its term is a number.
        spacings = Intervals(
            xp.where(tied, first, previous), xp.where(tied, last, x), weight * ~tied
        )
        once = xp.ones((1, 1))
        ends = Observations(right=Block(last, once), left=Block(first, once), interval=spacings)
        # Always present, so that samples with and without ties share a program.
        return ends, batch.observations._replace(exact=Block((x + previous) / 2, weight * tied))

    def terms(self, data: Any) -> list[Term]:
        spacings, rest = data
        return [*likelihood_terms(spacings), *likelihood_terms(rest)]
