import jax.numpy as jnp
from jax import Array

from jaxlife._families.hazard_family import HazardFamily
from jaxlife._families.ranges import positive
from jaxlife._numerics.logspace import log, log_expm1, log_softplus


class Chen(HazardFamily):
    """The Chen distribution: F(x) = 1 - exp(-level (exp(x^shape) - 1)).

    It has no scale parameter, so a fit depends on the unit of time. Not in SciPy or base R.
    See Chen (2000).

    >>> d = Chen(shape=0.7, level=0.5)
    >>> round(float(d.cdf(1.0)), 6)
    0.576474
    """

    shape: Array = positive()
    level: Array = positive()

    def logpdf(self, x: Array) -> Array:
        log_power = self.shape * log(x)
        log_rate = log(self.level) + log(self.shape) + log_power - log(x) + jnp.exp(log_power)
        return log_rate - self._cumulative_hazard(x)

    def _log_cumulative_hazard(self, x: Array) -> Array:
        return log(self.level) + log_expm1(self.shape * log(x))

    def _time_at(self, log_hazard: Array) -> Array:
        return jnp.exp(log_softplus(log_hazard - log(self.level)) / self.shape)
