import jax.numpy as jnp
from jax import Array

from jaxlife._families.hazard_family import HazardFamily
from jaxlife._families.ranges import positive
from jaxlife._numerics.logspace import from_logit, log, log_expm1, log_softplus
from jaxlife._numerics.special import log_beta


class BurrXII(HazardFamily):
    """The Burr XII distribution: F(x) = 1 - (1 + (x / scale)^c)^-k.

    SciPy: `burr12(c, k, scale=scale)`. R: actuar's `pburr(x, k, c, scale=scale)`.
    See Burr (1942).

    >>> d = BurrXII(c=2.0, k=3.0, scale=2.0)
    >>> round(float(d.cdf(1.0)), 6)
    0.488
    """

    c: Array = positive()
    k: Array = positive()
    scale: Array = positive()

    def logpdf(self, x: Array) -> Array:
        log_share, log_rest = from_logit(self.c * (log(x) - log(self.scale)))
        return log(self.c) + log(self.k) - log(x) + log_share + self.k * log_rest

    def _log_cumulative_hazard(self, x: Array) -> Array:
        return log(self.k) + log_softplus(self.c * (log(x) - log(self.scale)))

    def _time_at(self, log_hazard: Array) -> Array:
        return self.scale * jnp.exp(log_expm1(log_hazard - log(self.k)) / self.c)

    def moment(self, order: float) -> Array:
        ratio = jnp.asarray(order / self.c)
        log_value = order * jnp.log(self.scale) + log_beta(1 + ratio, self.k - ratio)
        return jnp.where((ratio > -1) & (ratio < self.k), self.k * jnp.exp(log_value), jnp.inf)
