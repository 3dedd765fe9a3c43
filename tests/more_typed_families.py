"""CDFs as papers print them, each with a difference that cancels in one tail or both."""

from jax.numpy import exp, log

import jaxlife as jl


class OverWeibull(jl.Family):
    k: float = jl.positive()
    s: float = jl.positive()

    def G(self, x):
        return 1 - exp(-((x / self.s) ** self.k))


class KumaraswamyWeibull(OverWeibull):  # Cordeiro, Ortega and Nadarajah 2010
    a: float = jl.positive()
    b: float = jl.positive()

    def logcdf(self, x):
        return log(1 - (1 - self.G(x) ** self.a) ** self.b)


class MarshallOlkinWeibull(OverWeibull):  # Marshall and Olkin 1997
    a: float = jl.positive()

    def logsf(self, x):
        S = 1 - self.G(x)
        return log(self.a * S / (1 - (1 - self.a) * S))


class TransmutedWeibull(OverWeibull):  # Aryal and Tsokos 2011
    mix: float = jl.between(-1, 1)

    def logcdf(self, x):
        return log((1 + self.mix) * self.G(x) - self.mix * self.G(x) ** 2)


class OddWeibull(OverWeibull):  # Bourguignon, Silva and Cordeiro 2014
    a: float = jl.positive()
    b: float = jl.positive()

    def logcdf(self, x):
        return log(1 - exp(-self.a * (self.G(x) / (1 - self.G(x))) ** self.b))


class ExponentialPoisson(jl.Family):  # Kus 2007
    a: float = jl.between(0, 200)
    rate: float = jl.positive()

    def logcdf(self, x):
        return log((exp(self.a * exp(-self.rate * x)) - exp(self.a)) / (1 - exp(self.a)))


class ExponentialLogarithmic(jl.Family):  # Tahmasbi and Rezaei 2008
    p: float = jl.between(0, 1)
    rate: float = jl.positive()

    def logcdf(self, x):
        return log(1 - log(1 - (1 - self.p) * exp(-self.rate * x)) / log(self.p))


class GeneralizedLindley(jl.Family):  # Nadarajah, Bakouch and Tahmasbi 2011
    a: float = jl.positive()
    theta: float = jl.positive()

    def logcdf(self, x):
        theta = self.theta
        return log((1 - (1 + theta + theta * x) / (1 + theta) * exp(-theta * x)) ** self.a)


class ExponentiatedHalfLogistic(jl.Family):  # Kang and Seo 2011
    a: float = jl.positive()
    s: float = jl.positive()

    def logcdf(self, x):
        return log(((1 - exp(-x / self.s)) / (1 + exp(-x / self.s))) ** self.a)
