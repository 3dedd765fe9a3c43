from jaxlife._families.catalogue.weibull import Weibull
from jaxlife._families.generators import ExponentiatedG


class ExponentiatedWeibull(ExponentiatedG, base=Weibull):
    """The exponentiated Weibull distribution: F(x) = (1 - exp(-(x / scale)^shape))^power.

    SciPy: `exponweib(power, shape, scale=scale)`.
    See Mudholkar and Srivastava (1993).

    >>> d = ExponentiatedWeibull(power=2.0, shape=1.5, scale=2.0)
    >>> round(float(d.cdf(1.0)), 6)
    0.088692
    """
