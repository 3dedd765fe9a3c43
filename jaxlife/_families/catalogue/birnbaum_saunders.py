import jax.numpy as jnp
from jax import Array

from jaxlife._families.family import Family
from jaxlife._families.ranges import positive
from jaxlife._numerics.logspace import LOG_ROOT_TWO_PI, Tails, log
from jaxlife._numerics.special import normal_quantile, normal_tails


class BirnbaumSaunders(Family):
    """The Birnbaum-Saunders distribution: F(x) = Phi((sqrt(x / scale) - sqrt(scale / x)) / shape).

    SciPy: `fatiguelife(shape, scale=scale)`. R: VGAM's `pbisa(x, scale, shape)`.
    See Birnbaum and Saunders (1969).

    >>> d = BirnbaumSaunders(shape=0.5, scale=2.0)
    >>> round(float(d.cdf(1.0)), 6)
    0.07865
    """

    shape: Array = positive()
    scale: Array = positive()

    _inverts_directly = True

    def logpdf(self, x: Array) -> Array:
        root = jnp.sqrt(x / self.scale)
        z = (root - 1 / root) / self.shape
        return log((root + 1 / root) / (2 * self.shape)) - log(x) - z * z / 2 - LOG_ROOT_TWO_PI

    def _tails(self, x: Array) -> Tails:
        root = jnp.sqrt(x / self.scale)
        return normal_tails((root - 1 / root) / self.shape)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return self.scale * jnp.exp(2 * jnp.arcsinh(self.shape * normal_quantile(log_p, log_q) / 2))

    def _shape_moments(self) -> tuple[Array, Array, Array]:
        shape = self.shape + jnp.zeros_like(self.scale)
        square, spread = shape**2, 5 * shape**2 + 4
        skewness = 4 * shape * (11 * square + 6) / spread**1.5
        kurtosis = 3 + 6 * square * (93 * square + 40) / spread**2
        return self.scale * shape * jnp.sqrt(spread) / 2, skewness, kurtosis
