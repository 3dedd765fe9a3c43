from jaxlife._families.catalogue.exponentiated_gamma import ExponentiatedGamma
from jaxlife._families.generators import BetaG


class BetaExponentiatedGamma(BetaG, base=ExponentiatedGamma):
    """The beta exponentiated gamma distribution: F(x) = I(G(x); a, b).

    G is the exponentiated gamma CDF. Not in SciPy or base R.
    See Al-Babtain, Merovci and Elbatal (2015).

    >>> d = BetaExponentiatedGamma(a=2.0, b=4.0, power=0.5, rate=1.0)
    >>> round(float(d.cdf(1.0)), 6)
    0.829562
    """
