from jaxlife._families.catalogue.erlang import Erlang
from jaxlife._families.generators import ExponentiatedG


class ExponentiatedGamma(ExponentiatedG, base=Erlang):
    """The exponentiated gamma distribution: F(x) = (1 - exp(-rate x) (1 + rate x))^power.

    Not in SciPy or base R; with power 1 it is `Gamma(2, rate)`.
    See Shawky and Bakoban (2012).

    >>> d = ExponentiatedGamma(power=2.0, rate=1.0)
    >>> round(float(d.cdf(1.0)), 6)
    0.069823
    """
