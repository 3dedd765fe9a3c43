"""Generators: each makes a new family from any other, by reshaping its CDF G."""

import jax.numpy as jnp
from jax import Array

from jaxlife._families.composite import compose
from jaxlife._families.family import Family
from jaxlife._families.generated import Generated
from jaxlife._families.ranges import POSITIVE, Range
from jaxlife._numerics.logspace import Tails, from_logit, log, raise_to
from jaxlife._numerics.special import beta_logit_quantile, beta_tails, log_beta


class ExponentiatedG(Generated):
    """F = G^power."""

    _added = {"power": POSITIVE}
    _inverts_directly = True
    _power = "power"

    @staticmethod
    def _map(power: Array, log_g: Array, log_s: Array) -> Tails:
        return raise_to(log_g, log_s, power)

    @staticmethod
    def _unmap(power: Array, log_p: Array, log_q: Array) -> Tails:
        return raise_to(log_p, log_q, 1 / power)

    @staticmethod
    def _log_slope(power: Array, log_g: Array, log_s: Array) -> Array:
        return log(power) + (power - 1) * log_g


class KumaraswamyG(Generated):
    """F = 1 - (1 - G^a)^b."""

    _added = {"a": POSITIVE, "b": POSITIVE}
    _inverts_directly = True

    @staticmethod
    def _map(a: Array, b: Array, log_g: Array, log_s: Array) -> Tails:
        return raise_to(*raise_to(log_g, log_s, a)[::-1], b)[::-1]

    @staticmethod
    def _unmap(a: Array, b: Array, log_p: Array, log_q: Array) -> Tails:
        return raise_to(*raise_to(log_q, log_p, 1 / b)[::-1], 1 / a)

    @staticmethod
    def _log_slope(a: Array, b: Array, log_g: Array, log_s: Array) -> Array:
        return log(a) + log(b) + (a - 1) * log_g + (b - 1) * raise_to(log_g, log_s, a)[1]


class BetaG(Generated):
    """F = I(G; a, b), the regularized incomplete beta function."""

    _added = {"a": POSITIVE, "b": POSITIVE}
    _map_integrates = True

    @staticmethod
    def _map(a: Array, b: Array, log_g: Array, log_s: Array) -> Tails:
        return beta_tails(a, b, log_g - log_s)

    @staticmethod
    def _unmap(a: Array, b: Array, log_p: Array, log_q: Array) -> Tails:
        return from_logit(beta_logit_quantile(a, b, log_p, log_q))

    @staticmethod
    def _log_slope(a: Array, b: Array, log_g: Array, log_s: Array) -> Array:
        return (a - 1) * log_g + (b - 1) * log_s - log_beta(a, b)


class McDonaldG(Generated):
    """F = I(G^c; a, b), the regularized incomplete beta function."""

    _added = {"a": POSITIVE, "b": POSITIVE, "c": POSITIVE}
    _map_integrates = True

    @staticmethod
    def _map(a: Array, b: Array, c: Array, log_g: Array, log_s: Array) -> Tails:
        return BetaG._map(a, b, *raise_to(log_g, log_s, c))

    @staticmethod
    def _unmap(a: Array, b: Array, c: Array, log_p: Array, log_q: Array) -> Tails:
        return raise_to(*BetaG._unmap(a, b, log_p, log_q), 1 / c)

    @staticmethod
    def _log_slope(a: Array, b: Array, c: Array, log_g: Array, log_s: Array) -> Array:
        rest = raise_to(log_g, log_s, c)[1]
        return log(c) + (a * c - 1) * log_g + (b - 1) * rest - log_beta(a, b)


class MarshallOlkinG(Generated):
    """F = G / (G + tilt (1 - G)): the odds of survival are multiplied by `tilt`."""

    _added = {"tilt": POSITIVE}
    _inverts_directly = True

    @staticmethod
    def _map(tilt: Array, log_g: Array, log_s: Array) -> Tails:
        return from_logit(log_g - log_s - log(tilt))

    @staticmethod
    def _unmap(tilt: Array, log_p: Array, log_q: Array) -> Tails:
        return from_logit(log_p - log_q + log(tilt))

    @staticmethod
    def _log_slope(tilt: Array, log_g: Array, log_s: Array) -> Array:
        return log(tilt) - 2 * log(jnp.exp(log_g) + tilt * jnp.exp(log_s))


class TransmutedG(Generated):
    """F = G (1 + mix (1 - G)), with `mix` between -1 and 1."""

    _added = {"mix": Range(-1.0, 1.0)}
    _inverts_directly = True

    @staticmethod
    def _map(mix: Array, log_g: Array, log_s: Array) -> Tails:
        lower = log_g + jnp.log1p(mix * jnp.exp(log_s))
        return from_logit(lower - log_s - jnp.log1p(-mix * jnp.exp(log_g)))

    @staticmethod
    def _unmap(mix: Array, log_p: Array, log_q: Array) -> Tails:
        root = jnp.sqrt((1 + mix) ** 2 * jnp.exp(log_q) + (1 - mix) ** 2 * jnp.exp(log_p))
        return from_logit(log_p - log_q + log((1 - mix + root) / (1 + mix + root)))

    @staticmethod
    def _log_slope(mix: Array, log_g: Array, log_s: Array) -> Array:
        return log((1 + mix) * jnp.exp(log_s) + (1 - mix) * jnp.exp(log_g))


def Exponentiated(base: type[Family]) -> type[Family]:
    """The family with CDF G^power, where G is the CDF of `base`. Adds `power`.

    >>> Exponentiated(jl.Weibull).parameters
    ('power', 'shape', 'scale')
    """
    return compose(ExponentiatedG, Exponentiated, base)


def Kumaraswamy(base: type[Family]) -> type[Family]:
    """The family with CDF 1 - (1 - G^a)^b (Cordeiro and de Castro, 2011). Adds `a` and `b`."""
    return compose(KumaraswamyG, Kumaraswamy, base)


def Beta(base: type[Family]) -> type[Family]:
    """The family with CDF I(G; a, b) (Eugene, Lee and Famoye, 2002). Adds `a` and `b`."""
    return compose(BetaG, Beta, base)


def McDonald(base: type[Family]) -> type[Family]:
    """The family with CDF I(G^c; a, b) (Alexander et al., 2012). Adds `a`, `b` and `c`."""
    return compose(McDonaldG, McDonald, base)


def MarshallOlkin(base: type[Family]) -> type[Family]:
    """The family with CDF G / (G + tilt (1 - G)) (Marshall and Olkin, 1997). Adds `tilt`."""
    return compose(MarshallOlkinG, MarshallOlkin, base)


def Transmuted(base: type[Family]) -> type[Family]:
    """The family with CDF G (1 + mix (1 - G)) (Shaw and Buckley, 2009). Adds `mix`."""
    return compose(TransmutedG, Transmuted, base)


Family._beta_generator = Beta
