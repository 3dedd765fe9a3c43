from jaxlife._families.catalogue.lomax import Lomax
from jaxlife._families.generators import ExponentiatedG


class ExponentiatedPareto(ExponentiatedG, base=Lomax):
    """The exponentiated Pareto distribution: F(x) = (1 - (1 + x / scale)^-shape)^power.

    Fix `scale` at 1 for the original two-parameter form. Not in SciPy or base R.
    See Gupta, Gupta and Gupta (1998).

    >>> d = ExponentiatedPareto(power=2.0, shape=3.0, scale=1.0)
    >>> round(float(d.cdf(1.0)), 6)
    0.765625
    """
