import jax.numpy as jnp
from jax import Array

from jaxlife._families.family import Family
from jaxlife._families.ranges import positive, real
from jaxlife._numerics.logspace import Tails, log
from jaxlife._numerics.special import loggamma_logpdf, loggamma_quantile, loggamma_tails


class GeneralizedGamma(Family):
    """The generalized gamma distribution.

    F(x) = P(1/q^2, exp(q w) / q^2) for q > 0, with w = (log x - mu) / sigma.

    For q < 0 it is the complement; q = 0 is the lognormal, and q = 1 the Weibull.
    SciPy: `gengamma(1/q**2, q/sigma, scale=exp(mu) * (q**2)**(sigma/q))`.
    R: flexsurv's `pgengamma(x, mu, sigma, q)`.
    See Prentice (1974).

    >>> d = GeneralizedGamma(mu=0.0, sigma=0.5, q=1.0)
    >>> round(float(d.cdf(1.0)), 6)
    0.632121
    """

    mu: Array = real()
    sigma: Array = positive()
    q: Array = real()

    def logpdf(self, x: Array) -> Array:
        return loggamma_logpdf(self.q, (log(x) - self.mu) / self.sigma) - log(self.sigma) - log(x)

    @classmethod
    def _integrates_tails(cls) -> bool:
        return True

    def _tails(self, x: Array) -> Tails:
        return loggamma_tails(self.q, (log(x) - self.mu) / self.sigma)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return jnp.exp(self.mu + self.sigma * loggamma_quantile(self.q, log_p, log_q))
