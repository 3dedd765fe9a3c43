import jax.numpy as jnp
from jax import Array

from jaxlife._families.hazard_family import HazardFamily
from jaxlife._families.ranges import positive
from jaxlife._numerics.logspace import log


class Exponential(HazardFamily):
    """The exponential distribution: F(x) = 1 - exp(-rate x).

    SciPy: `expon(scale=1/rate)`. R: `pexp(x, rate)`.
    See Epstein and Sobel (1953).

    >>> d = Exponential(rate=2.0)
    >>> round(float(d.cdf(1.0)), 6)
    0.864665
    """

    rate: Array = positive()

    def logpdf(self, x: Array) -> Array:
        return log(self.rate) - self.rate * x

    def _cumulative_hazard(self, x: Array) -> Array:
        return self.rate * x

    def _log_cumulative_hazard(self, x: Array) -> Array:
        return log(self.rate) + log(x)

    def _time_at(self, log_hazard: Array) -> Array:
        return jnp.exp(log_hazard) / self.rate
