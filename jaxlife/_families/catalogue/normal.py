from jax import Array

from jaxlife._families.location_scale import LocationScale
from jaxlife._families.ranges import positive, real
from jaxlife._numerics.logspace import LOG_ROOT_TWO_PI
from jaxlife._numerics.special import normal_quantile, normal_tails


class Normal(LocationScale):
    """The normal distribution: F(x) = Phi((x - mu) / sigma).

    SciPy: `norm(mu, sigma)`. R: `pnorm(x, mu, sigma)`.
    See Johnson, Kotz and Balakrishnan (1994).

    >>> d = Normal(mu=0.5, sigma=1.0)
    >>> round(float(d.cdf(0.0)), 6)
    0.308538
    """

    mu: Array = real()
    sigma: Array = positive()

    _standard_moments = (0.0, 1.0, 0.0, 3.0)
    _standard_tails = staticmethod(normal_tails)
    _standard_inverse = staticmethod(normal_quantile)

    @staticmethod
    def _standard_logpdf(z: Array) -> Array:
        return -z * z / 2 - LOG_ROOT_TWO_PI
