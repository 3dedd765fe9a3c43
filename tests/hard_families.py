"""Ordinary formulas from the literature that are hard to evaluate, differentiate or fit."""

import jax.numpy as jnp
import numpy as np
from jax.numpy import arcsin, exp, pi, sin
from jax.scipy import special

import jaxlife as jl


def LaterOfTwo(end):
    """The later of two exponential lives, seen only up to `end`."""

    class LaterOfTwo(jl.Family):
        support = (0, end)
        a: float = jl.positive()

        def pdf(self, x):
            def G(t, scale):
                return 1 - exp(-t / scale)

            return 2 / self.a * (G(x, self.a / 2) - G(x, self.a)) / G(float(end), self.a) ** 2

    return LaterOfTwo


class MixtureFrom100(jl.Family):
    support = (100, jnp.inf)
    p: float = jl.between(0, 1)
    a: float = jl.positive()
    b: float = jl.positive()

    def sf(self, x):
        def F(t):
            return self.p * (1 - exp(-t / self.a)) + (1 - self.p) * (1 - exp(-t / self.b))

        return (1 - F(x)) / (1 - F(100.0))


class Sine(jl.Generator):
    def cdf(self, G):
        return sin(pi / 2 * G)


class Arcsine(jl.Generator):
    def cdf(self, G):
        return 2 / pi * arcsin(G)


class WeibullByTail(jl.Family):
    shape: float = jl.positive()
    scale: float = jl.positive()

    def sf(self, x):
        return exp(-((x / self.scale) ** self.shape))


class DiscreteWeibullFromZero(jl.Family):
    support = jl.integers(0)
    shape: float = jl.positive()
    scale: float = jl.positive()

    def pdf(self, x):
        return exp(-((x / self.scale) ** self.shape)) - exp(-(((x + 1) / self.scale) ** self.shape))


class Poisson(jl.Family):
    support = jl.integers(0)
    rate: float = jl.positive()

    def logpdf(self, x):
        return x * jnp.log(self.rate) - self.rate - special.gammaln(x + 1)


class LogLaplace(jl.Family):
    c: float = jl.positive()
    scale: float = jl.positive()

    def pdf(self, x):
        return self.c / (2 * x) * exp(-self.c * jnp.abs(jnp.log(x / self.scale)))


class ExponentialIntegral(jl.Family):
    b: float = jl.positive()
    rate: float = jl.positive()

    def pdf(self, x):
        return self.b * self.rate * x ** (self.b - 1) * special.exp1(self.rate * x**self.b)


class GammaByCdf(jl.Family):
    shape: float = jl.positive()
    rate: float = jl.positive()

    def cdf(self, x):
        return special.gammainc(self.shape, self.rate * x)


class BetaGeometric(jl.Family):
    support = jl.integers(1)
    b: float = jl.positive()

    def pdf(self, x):
        b = self.b
        return 3 * b * (b + 1) * (b + 2) / ((b + x - 1) * (b + x) * (b + x + 1) * (b + x + 2))


class Beta4(jl.Family):
    a: float = jl.positive()
    b: float = jl.positive()
    low: float = jl.real()
    width: float = jl.positive()

    @property
    def support(self):
        return self.low, self.low + self.width

    def pdf(self, x):
        z = (x - self.low) / self.width
        return (
            z ** (self.a - 1)
            * (1 - z) ** (self.b - 1)
            / exp(special.betaln(self.a, self.b))
            / self.width
        )


TWO_CLUSTERS = [
    *(0.67, 0.74, 0.85, 0.94, 0.98, 1.0, 1.07, 1.12, 1.12, 1.19, 1.24, 1.25, 12.8, 14.84, 15.1),
    *(
        16.86,
        17.5,
        17.63,
        19.54,
        19.59,
        19.64,
        20.22,
        20.67,
        21.47,
        21.68,
        22.96,
        23.87,
        24.81,
        25.63,
        28.52,
    ),
]
KNOTS = np.quantile(np.log(TWO_CLUSTERS), [0, 1 / 3, 2 / 3, 1])


class FreeSpline(jl.Family):
    """A cubic spline for the log cumulative hazard. Nothing makes it rise."""

    g0: float = jl.real()
    g1: float = jl.real()
    g2: float = jl.real()
    g3: float = jl.real()

    def cumulative_hazard(self, x):
        u, k = jnp.log(x), KNOTS

        def basis(j):
            first, own, last = (jnp.maximum(u - k[i], 0) ** 3 for i in (0, j, 3))
            return own - ((k[3] - k[j]) * first + (k[j] - k[0]) * last) / (k[3] - k[0])

        return exp(self.g0 + self.g1 * u + self.g2 * basis(1) + self.g3 * basis(2))
