import jax.numpy as jnp
from jax import Array

from jaxlife._families.catalogue.burr_xii import BurrXII
from jaxlife._families.hazard_family import HazardFamily
from jaxlife._families.ranges import positive
from jaxlife._numerics.logspace import log, log_softplus


class Lomax(HazardFamily):
    """The Lomax (Pareto II) distribution: F(x) = 1 - (1 + x / scale)^-shape.

    SciPy: `lomax(shape, scale=scale)`. R: actuar's `ppareto(x, shape, scale)`.
    See Lomax (1954).

    >>> d = Lomax(shape=3.0, scale=2.0)
    >>> round(float(d.cdf(1.0)), 6)
    0.703704
    """

    shape: Array = positive()
    scale: Array = positive()

    def logpdf(self, x: Array) -> Array:
        return log(self.shape / self.scale) - (self.shape + 1) * jnp.log1p(x / self.scale)

    def _cumulative_hazard(self, x: Array) -> Array:
        return self.shape * jnp.log1p(x / self.scale)

    def _log_cumulative_hazard(self, x: Array) -> Array:
        return log(self.shape) + log_softplus(log(x) - log(self.scale))

    def _time_at(self, log_hazard: Array) -> Array:
        return self.scale * jnp.expm1(jnp.exp(log_hazard) / self.shape)

    def moment(self, order: float) -> Array:
        return BurrXII._of([1.0, self.shape, self.scale]).moment(order)
