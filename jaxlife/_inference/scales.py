"""The scales on which an interval is symmetric, or along which a profile is followed.

Each is an increasing map of some range onto the line. A `Number` is taken there in traced code,
from its logs, and a position is brought back on the host.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlife._families.ranges import LINE, POSITIVE, UNIT, Range
from jaxlife._inference.magnitudes import Number, chosen
from jaxlife._messages import unknown_name
from jaxlife._numerics.logspace import log_neg_log
from jaxlife._numerics.special import normal_quantile

NEGATIVE = Range(-math.inf, 0.0)
# A log or a logit can be -1e300, or overflow, so beyond about this size its own log is used.
_KNEE = 10.0
_FAR_BEYOND_KNEE = 1e9  # where arcsinh(z) is log(2 z) to rounding


@dataclass(frozen=True)
class Scale:
    """A *position* is the transformed value z, or `_KNEE * arcsinh(z / _KNEE)` if compressed."""

    name: str
    limits: Range
    transform: Callable[[Number], tuple[Any, Any]]
    """z; and, if the scale is compressed, log |z| for when z is huge."""
    inverse: Callable[[Any], Any]
    is_compressed: bool = False

    def position(self, number: Number) -> Any:
        """NaN for a value outside the scale's range."""
        z, log_size = self.transform(number)
        if self.is_compressed:
            far = _KNEE * jnp.sign(z) * (log_size + math.log(2 / _KNEE))
            z = jnp.where(jnp.abs(z) > _FAR_BEYOND_KNEE, far, _KNEE * jnp.arcsinh(z / _KNEE))
        is_outside: Any = False
        if self.limits.low == 0:
            is_outside |= number.sign < 0
        if math.isfinite(self.limits.high):
            is_outside |= (number.rest.sign if self.limits.high else -number.sign) < 0
        return jnp.where(is_outside, jnp.nan, z)

    def value(self, position: Any) -> Any:
        with np.errstate(all="ignore"):
            return self.inverse(self.expanded(position))

    def expanded(self, position: Any) -> Any:
        return _KNEE * np.sinh(position / _KNEE) if self.is_compressed else position

    def compressed(self, z: Any) -> Any:
        return _KNEE * np.arcsinh(z / _KNEE) if self.is_compressed else z

    def symmetric(self, position: Any, reach: Any) -> tuple[Any, Any]:
        """The values at z -+ the change in z that a small `reach` in position stands for."""
        with np.errstate(all="ignore"):
            slope, centre = 1.0, position
            if self.is_compressed:
                slope, centre = np.cosh(position / _KNEE), _KNEE * np.tanh(position / _KNEE)
            return self.inverse(slope * (centre - reach)), self.inverse(slope * (centre + reach))


def _logit(p: Number) -> tuple[Any, Any]:
    z = p.log.value - p.rest.log.value
    return z, chosen(z < 0, p.log, p.rest.log).log.value


def _log_minus_log(p: Number) -> Any:
    return jnp.where(p.value > 0.5, log_neg_log(p.log.value, p.rest.log.value), p.log.log.value)


def _normal_cdf(z: Any) -> Any:
    from scipy.special import ndtr

    return ndtr(z)


LINEAR = Scale("linear", LINE, lambda x: (x.value, None), lambda z: z)
LOG = Scale("log", POSITIVE, lambda x: (x.log.value, x.log.log.value), np.exp, True)
LOGIT = Scale("logit", UNIT, _logit, lambda z: UNIT.constrain(z, np), True)
_LOG_OF_NEGATIVE = Scale(
    "log", NEGATIVE, lambda x: (-x.log.value, x.log.log.value), lambda z: -np.exp(-z), True
)
_NAMED = (
    LINEAR,
    LOG,
    LOGIT,
    Scale("log-log", UNIT, lambda p: (-_log_minus_log(p), None), lambda z: np.exp(-np.exp(-z))),
    Scale(
        "cloglog", UNIT, lambda p: (_log_minus_log(p.rest), None), lambda z: -np.expm1(-np.exp(z))
    ),
    Scale(
        "probit",
        UNIT,
        lambda p: (normal_quantile(p.log.value, p.rest.log.value), None),
        _normal_cdf,
    ),
)


def scale_named(name: Any) -> Scale:
    for scale in _NAMED:
        if isinstance(name, str) and name.lower().replace("-", "") == scale.name.replace("-", ""):
            return scale
    raise unknown_name("scale", name, (scale.name for scale in _NAMED))


def natural_scale(limits: Range) -> Scale:
    """The one that takes exactly this range onto the line."""
    return {LINE: LINEAR, POSITIVE: LOG, UNIT: LOGIT, NEGATIVE: _LOG_OF_NEGATIVE}[limits]
