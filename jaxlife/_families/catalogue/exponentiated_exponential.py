from jaxlife._families.catalogue.exponential import Exponential
from jaxlife._families.generators import ExponentiatedG


class ExponentiatedExponential(ExponentiatedG, base=Exponential):
    """The exponentiated exponential distribution: F(x) = (1 - exp(-rate x))^power.

    SciPy: `exponweib(power, 1, scale=1/rate)`.
    See Gupta and Kundu (1999).

    >>> d = ExponentiatedExponential(power=2.0, rate=1.0)
    >>> round(float(d.cdf(1.0)), 6)
    0.399576
    """
