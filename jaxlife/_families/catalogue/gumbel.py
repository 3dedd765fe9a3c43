import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._families.location_scale import LocationScale
from jaxlife._families.ranges import positive, real
from jaxlife._numerics.logspace import Tails, log_failure, log_neg_log

_APERY = 1.2020569031595942  # the Riemann zeta function at 3
_STD = math.pi / math.sqrt(6)
_SKEWNESS = 2 * _APERY / _STD**3


class GumbelMin(LocationScale):
    """The smallest extreme value distribution: F(x) = 1 - exp(-exp((x - location) / scale)).

    It is that of the log of a Weibull lifetime.
    SciPy: `gumbel_l(location, scale)`. R: survival's `psurvreg(x, location, scale, "extreme")`.
    See Gumbel (1958).

    >>> d = GumbelMin(location=0.0, scale=1.0)
    >>> round(float(d.cdf(0.0)), 6)
    0.632121
    """

    location: Array = real()
    scale: Array = positive()

    _standard_moments = (-np.euler_gamma, _STD, -_SKEWNESS, 5.4)

    @staticmethod
    def _standard_logpdf(z: Array) -> Array:
        return z - jnp.exp(z)

    @staticmethod
    def _standard_tails(z: Array) -> Tails:
        return log_failure(jnp.exp(z), z), -jnp.exp(z)

    @staticmethod
    def _standard_inverse(log_p: Array, log_q: Array) -> Array:
        return log_neg_log(log_q, log_p)


class GumbelMax(LocationScale):
    """The largest extreme value distribution: F(x) = exp(-exp(-(x - location) / scale)).

    SciPy: `gumbel_r(location, scale)`. R: evd's `pgumbel(x, location, scale)`.
    See Gumbel (1958).

    >>> d = GumbelMax(location=0.0, scale=1.0)
    >>> round(float(d.cdf(0.0)), 6)
    0.367879
    """

    location: Array = real()
    scale: Array = positive()

    _standard_moments = (np.euler_gamma, _STD, _SKEWNESS, 5.4)

    @staticmethod
    def _standard_logpdf(z: Array) -> Array:
        return GumbelMin._standard_logpdf(-z)

    @staticmethod
    def _standard_tails(z: Array) -> Tails:
        return GumbelMin._standard_tails(-z)[::-1]

    @staticmethod
    def _standard_inverse(log_p: Array, log_q: Array) -> Array:
        return -log_neg_log(log_p, log_q)
