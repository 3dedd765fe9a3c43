import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxlife._families.hazard_family import HazardFamily
from jaxlife._families.ranges import positive
from jaxlife._numerics.logspace import log


class Weibull(HazardFamily):
    """The Weibull distribution: F(x) = 1 - exp(-(x / scale)^shape).

    SciPy: `weibull_min(shape, scale=scale)`. R: `pweibull(x, shape, scale)`.
    See Weibull (1951).

    >>> d = Weibull(shape=1.5, scale=2.0)
    >>> round(float(d.cdf(1.0)), 6)
    0.297811
    """

    shape: Array = positive()
    scale: Array = positive()

    def logpdf(self, x: Array) -> Array:
        log_hazard = self._log_cumulative_hazard(x)
        return log(self.shape) - log(x) + log_hazard - jnp.exp(log_hazard)

    def _log_cumulative_hazard(self, x: Array) -> Array:
        return self.shape * (log(x) - log(self.scale))

    def _time_at(self, log_hazard: Array) -> Array:
        return self.scale * jnp.exp(log_hazard / self.shape)

    def moment(self, order: float) -> Array:
        ratio = order / self.shape
        value = jnp.exp(order * jnp.log(self.scale) + gammaln(1 + ratio))
        return jnp.where(ratio > -1, value, jnp.inf)
