import jax.numpy as jnp
from jax import Array

from jaxlife._families.hazard_family import HazardFamily
from jaxlife._families.ranges import positive
from jaxlife._numerics.logspace import log


class Rayleigh(HazardFamily):
    """The Rayleigh distribution: F(x) = 1 - exp(-(rate x)^2).

    SciPy: `weibull_min(2, scale=1/rate)`. R: `pweibull(x, 2, 1/rate)`.
    See Rayleigh (1880).

    >>> d = Rayleigh(rate=0.5)
    >>> round(float(d.cdf(1.0)), 6)
    0.221199
    """

    rate: Array = positive()

    def logpdf(self, x: Array) -> Array:
        return log(x) + (log(2 * self.rate) + log(self.rate)) - self._cumulative_hazard(x)

    def _cumulative_hazard(self, x: Array) -> Array:
        return (self.rate * x) ** 2

    def _log_cumulative_hazard(self, x: Array) -> Array:
        return 2 * (log(self.rate) + log(x))

    def _time_at(self, log_hazard: Array) -> Array:
        return jnp.exp(log_hazard / 2) / self.rate
