"""Recognise a distribution as a member of a known family, whatever its parameters are called.

The known family is fitted to the distribution itself, as quantiles with their weights. If it holds
that distribution, the two densities then agree everywhere.
"""

from contextlib import suppress
from typing import Any

import numpy as np

import jaxlife as jl
from jaxlife._comparison.unit_families import ToppLeone, UnitBeta, UnitKumaraswamy, UnitWeibull
from jaxlife._families.parameters import ParameterMap, support_of

LOGITS = np.linspace(-24.0, 24.0, 73)
BULK = np.abs(LOGITS) < 5
_WEIGHTS = 1 / np.cosh(LOGITS / 2) ** 2
_SAME = 1e-5  # in a log-density

_KNOWN: tuple[Any, ...] = (
    *(jl.Exponential, jl.Rayleigh, jl.Lindley, ToppLeone),
    *(jl.Weibull, jl.Gamma, jl.LogNormal, jl.LogLogistic, jl.ExponentiatedExponential, jl.Lomax),
    *(jl.GeneralizedRayleigh, jl.ExponentiatedGamma, jl.Gompertz, jl.InverseWeibull, jl.Chen),
    *(UnitBeta, UnitKumaraswamy, UnitWeibull, jl.Normal, jl.Logistic, jl.GumbelMin, jl.GumbelMax),
    *(jl.ExponentiatedWeibull, jl.BurrXII),
)


def parts_of(family: Any) -> list[Any]:
    """The families that it is made from, at any depth."""
    parts = [model.family for model, _ in ParameterMap(family, family.parameters).parts(())]
    return list(dict.fromkeys([*parts, *(inner for part in parts for inner in parts_of(part))]))


def namesakes(family: Any, x: np.ndarray, heights: np.ndarray, sizes: np.ndarray) -> list[Any]:
    """For each row of quantiles at `LOGITS`, with their log-densities, the known family that holds
    it and has that row's number of parameters, or None."""
    found: list[Any] = [None] * len(x)
    support = support_of(family)
    for known in dict.fromkeys([*parts_of(family), *_KNOWN]):
        own = support_of(known)
        is_alike = (own.low, own.high) == (support.low, support.high) or support.moves
        if known is family or not (own.is_plain and is_alike) or support.is_discrete:
            continue
        is_open = np.array([namesake is None for namesake in found], bool)
        rows = np.flatnonzero(
            is_open & (sizes == len(known.parameters)) & own.contains(x[:, BULK]).all(1)
        )
        if not len(rows):
            continue
        with suppress(ValueError):  # quantiles that make no sample
            fits = jl.fit_many(known, [_as_sample(x[row], own) for row in rows])
            for place in np.flatnonzero(fits.converged):
                dist, row = known(*(values[place] for values in fits.params.values())), rows[place]
                if np.abs(dist.logpdf(x[row, BULK]) - heights[row, BULK]).max() < _SAME:
                    found[row] = known
    return found


def _as_sample(x: np.ndarray, support: Any) -> jl.Sample:
    inside = support.contains(x)
    return jl.Sample(x[inside], weights=_WEIGHTS[inside], signed=support.low < 0)
