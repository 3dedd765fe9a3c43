import jax.numpy as jnp
from jax import Array

from jaxlife._families.family import Family
from jaxlife._families.ranges import positive, real
from jaxlife._numerics.logspace import LOG_ROOT_TWO_PI, Tails, log
from jaxlife._numerics.special import normal_quantile, normal_tails


class LogNormal(Family):
    """The lognormal distribution: F(x) = Phi((log x - mu) / sigma).

    SciPy: `lognorm(sigma, scale=exp(mu))`. R: `plnorm(x, mu, sigma)`.
    See Aitchison and Brown (1957).

    >>> d = LogNormal(mu=0.5, sigma=1.0)
    >>> round(float(d.cdf(1.0)), 6)
    0.308538
    """

    mu: Array = real()
    sigma: Array = positive()

    _inverts_directly = True

    def logpdf(self, x: Array) -> Array:
        z = (log(x) - self.mu) / self.sigma
        return -z * z / 2 - log(x) - log(self.sigma) - LOG_ROOT_TWO_PI

    def _tails(self, x: Array) -> Tails:
        return normal_tails((log(x) - self.mu) / self.sigma)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return jnp.exp(self.mu + self.sigma * normal_quantile(log_p, log_q))

    def moment(self, order: float) -> Array:
        return jnp.exp(order * self.mu + (order * self.sigma) ** 2 / 2)

    def _shape_moments(self) -> tuple[Array, Array, Array]:
        square = self.sigma**2 + 0 * self.mu
        w, variation = jnp.exp(square), jnp.sqrt(jnp.expm1(square))
        std = jnp.exp(self.mu + square) * jnp.sqrt(-jnp.expm1(-square))
        return std, (w + 2) * variation, w**4 + 2 * w**3 + 3 * w**2 - 3
