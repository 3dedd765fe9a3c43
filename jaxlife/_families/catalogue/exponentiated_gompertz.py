from jaxlife._families.catalogue.gompertz import Gompertz
from jaxlife._families.generators import ExponentiatedG


class ExponentiatedGompertz(ExponentiatedG, base=Gompertz):
    """The exponentiated Gompertz distribution: F(x) = (1 - exp(-shape (exp(rate x) - 1)))^power.

    Not in SciPy or base R.
    See Abu-Zinadah and Al-Oufi (2016).

    >>> d = ExponentiatedGompertz(power=2.0, shape=0.5, rate=1.0)
    >>> round(float(d.cdf(1.0)), 6)
    0.332323
    """
