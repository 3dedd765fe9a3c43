from jaxlife._families.catalogue.exponentiated_gamma import ExponentiatedGamma
from jaxlife._families.generators import McDonaldG


class McDonaldExponentiatedGamma(McDonaldG, base=ExponentiatedGamma):
    """The McDonald exponentiated gamma distribution: F(x) = I(G(x)^c; a, b).

    G is the exponentiated gamma CDF. Only the product of `c` and `power` is identified, so fix one
    of them in a fit. Not in SciPy or base R.
    See Al-Babtain, Merovci and Elbatal (2015).

    >>> d = McDonaldExponentiatedGamma(a=0.5, b=4.0, c=2.0, power=0.5, rate=1.0)
    >>> round(float(d.cdf(1.0)), 6)
    0.871484
    """
