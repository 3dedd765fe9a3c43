import math

import jax.numpy as jnp
from jax import Array

from jaxlife._families.location_scale import LocationScale
from jaxlife._families.ranges import positive, real
from jaxlife._numerics.logspace import from_logit


class Logistic(LocationScale):
    """The logistic distribution: F(x) = 1 / (1 + exp(-(x - location) / scale)).

    SciPy: `logistic(location, scale)`. R: `plogis(x, location, scale)`.
    See Johnson, Kotz and Balakrishnan (1995).

    >>> d = Logistic(location=0.0, scale=1.0)
    >>> round(float(d.cdf(1.0)), 6)
    0.731059
    """

    location: Array = real()
    scale: Array = positive()

    _standard_moments = (0.0, math.pi / math.sqrt(3), 0.0, 4.2)
    _standard_tails = staticmethod(from_logit)

    @staticmethod
    def _standard_logpdf(z: Array) -> Array:
        return jnp.add(*from_logit(z))

    @staticmethod
    def _standard_inverse(log_p: Array, log_q: Array) -> Array:
        return log_p - log_q
