"""The percentile estimator, on its three scales."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._data.batch import Ranks
from jaxlife._estimators.base import Transform, check_transform, transformed
from jaxlife._estimators.distances import Distance
from jaxlife._families.parametric import unknown_name
from jaxlife._numerics.logspace import from_probability, raise_to

_SCALES = ("quantile", "log-cdf", "base-hazard")
_OFFSETS = {"mean": 0.0, "blom": 0.375, "hazen": 0.5}


@dataclass(frozen=True, repr=False)
class Percentile(Distance):
    """Least squares between the ordered failures and the percentiles: `"percentile"`.

    Args:
        scale: The residual. `"quantile"` is t(x) - t(Q(p)), and `"log-cdf"` is log F(x) - log p.
            `"base-hazard"` is H(x) + log(1 - p^(1/power)), where H is the cumulative hazard of an
            exponentiated family's base; any other family is its own base, with power 1.
        transform: The function t, for the quantile scale.
        positions: `"mean"` for i/(n + 1), `"blom"` for (i - 3/8)/(n + 1/4), `"hazen"` for
            (i - 1/2)/n, or the number a in (i - a)/(n + 1 - 2a).
    """

    scale: str = "quantile"
    transform: Transform | None = None
    positions: str | float = "mean"
    _name = "percentile"

    def __post_init__(self) -> None:
        if self.scale not in _SCALES:
            raise unknown_name("scale", self.scale, _SCALES)
        if self.transform is not None and self.scale != "quantile":
            raise ValueError(f'`transform` applies to scale="quantile", not to {self.scale!r}.')
        check_transform(self.transform)
        is_offset = isinstance(self.positions, Real) and 0 <= float(self.positions) < 1
        if not is_offset and self.positions not in tuple(_OFFSETS):
            raise unknown_name("positions", self.positions, [*_OFFSETS, "an offset in [0, 1)"])

    @property
    def _local(self) -> bool:
        # Both sides of the base-hazard residual vanish as power and rate go to 0 together.
        return self.scale == "base-hazard"

    def _positions(self, ranks: Ranks) -> np.ndarray:
        named = isinstance(self.positions, str)
        return ranks.positions(_OFFSETS[str(self.positions)] if named else float(self.positions))

    def _weights(self, ranks: Ranks) -> np.ndarray:
        if self.scale != "quantile":
            return ranks.weight
        # Dividing by the data's own spread frees the objective from the unit of time.
        values = np.asarray(transformed(self.transform, ranks.x))
        first = values[:, :1]
        spread = np.abs(values - first).max(1, keepdims=True)
        spread = np.where(spread > 0, spread, np.where(first == 0, 1.0, np.abs(first)))
        with np.errstate(all="ignore"):
            return ranks.weight / spread**2

    def _discrepancy(self, dist: Any, x: Array, p: Array) -> Array:
        return self._residual(dist, x, *from_probability(p)) ** 2

    def _residual(self, dist: Any, x: Array, log_p: Array, log_q: Array) -> Array:
        if self.scale == "quantile":
            expected = dist._invert(log_p, log_q)
            return transformed(self.transform, x) - transformed(self.transform, expected)
        if self.scale == "log-cdf":
            return dist._logcdf(x) - log_p
        if dist._power is None:
            return log_q - dist._logsf(x)
        power = jnp.asarray(dist.params[dist._power])
        return raise_to(log_p, log_q, 1 / power)[1] - dist._base._logsf(x)
