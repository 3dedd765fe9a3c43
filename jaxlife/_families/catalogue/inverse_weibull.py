import jax.numpy as jnp
from jax import Array

from jaxlife._families.catalogue.weibull import Weibull
from jaxlife._families.family import Family
from jaxlife._families.ranges import positive
from jaxlife._numerics.logspace import Tails, log, log_failure, log_neg_log


class InverseWeibull(Family):
    """The inverse Weibull (Frechet) distribution: F(x) = exp(-(x / scale)^-shape).

    SciPy: `invweibull(shape, scale=scale)`. R: actuar's `pinvweibull(x, shape, scale=scale)`.
    See Keller and Kamath (1982).

    >>> d = InverseWeibull(shape=3.0, scale=1.0)
    >>> round(float(d.cdf(1.0)), 6)
    0.367879
    """

    shape: Array = positive()
    scale: Array = positive()

    _inverts_directly = True

    def logpdf(self, x: Array) -> Array:
        exponent = self.shape * (log(self.scale) - log(x))
        return log(self.shape) - log(x) + exponent - jnp.exp(exponent)

    def _tails(self, x: Array) -> Tails:
        exponent = self.shape * (log(self.scale) - log(x))
        return -jnp.exp(exponent), log_failure(jnp.exp(exponent), exponent)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return self.scale * jnp.exp(-log_neg_log(log_p, log_q) / self.shape)

    def moment(self, order: float) -> Array:
        return Weibull._of([self.shape, 1 / self.scale]).moment(-order)
