import jax.numpy as jnp
from jax import Array

from jaxlife._families.catalogue.burr_xii import BurrXII
from jaxlife._families.family import Family
from jaxlife._families.ranges import positive
from jaxlife._numerics.logspace import Tails, from_logit, log


class LogLogistic(Family):
    """The log-logistic distribution: F(x) = 1 / (1 + (x / scale)^-shape).

    SciPy: `fisk(shape, scale=scale)`. R: flexsurv's `pllogis(x, shape, scale)`.
    See Fisk (1961).

    >>> d = LogLogistic(shape=3.0, scale=2.0)
    >>> round(float(d.cdf(1.0)), 6)
    0.111111
    """

    shape: Array = positive()
    scale: Array = positive()

    _inverts_directly = True

    def logpdf(self, x: Array) -> Array:
        log_p, log_q = self._tails(x)
        return log(self.shape) - log(x) + log_p + log_q

    def _tails(self, x: Array) -> Tails:
        return from_logit(self.shape * (log(x) - log(self.scale)))

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return self.scale * jnp.exp((log_p - log_q) / self.shape)

    def moment(self, order: float) -> Array:
        return BurrXII._of([self.shape, 1.0, self.scale]).moment(order)
