from jaxlife._families.catalogue.rayleigh import Rayleigh
from jaxlife._families.generators import ExponentiatedG


class GeneralizedRayleigh(ExponentiatedG, base=Rayleigh):
    """The generalized Rayleigh (Burr X) distribution: F(x) = (1 - exp(-(rate x)^2))^power.

    SciPy: `exponweib(power, 2, scale=1/rate)`.
    See Kundu and Raqab (2005).

    >>> d = GeneralizedRayleigh(power=2.0, rate=0.5)
    >>> round(float(d.cdf(1.0)), 6)
    0.048929
    """
