from jaxlife._families.catalogue.exponentiated_gamma import ExponentiatedGamma
from jaxlife._families.generators import KumaraswamyG


class KumaraswamyExponentiatedGamma(KumaraswamyG, base=ExponentiatedGamma):
    """The Kumaraswamy exponentiated gamma distribution: F(x) = 1 - (1 - G(x)^a)^b.

    G is the exponentiated gamma CDF. Only the product of `a` and `power` is identified, so fix one
    of them in a fit. Not in SciPy or base R.
    See Al-Babtain, Merovci and Elbatal (2015).

    >>> d = KumaraswamyExponentiatedGamma(a=2.0, b=4.0, power=0.5, rate=1.0)
    >>> round(float(d.cdf(1.0)), 6)
    0.70695
    """
