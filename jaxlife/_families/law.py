"""`Law`: all that the rest of jaxlife asks of a distribution."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxlife._families.ranges import Support
from jaxlife._numerics.logspace import Tails


class Law(Protocol):
    """A pytree of parameters, with bare formulas: they broadcast, and hold inside the support."""

    @property
    def support(self) -> Support: ...

    def log_density(self, x: Array) -> Array: ...

    def tails(self, x: Array) -> Tails:
        """log P(X <= x) and log P(X > x), each accurate however small."""

    def inverse(self, log_p: Array, log_q: Array) -> Array:
        """The x that has these tails."""


class FamilyLaw(NamedTuple):
    """The law of one of a family's distributions.

    A family's own members are private, as a public name would be lost to its parameters.
    """

    dist: Any

    @property
    def support(self) -> Support:
        return self.dist._range

    def log_density(self, x: Array) -> Array:
        return _log_density(self.dist, x)

    def tails(self, x: Array) -> Tails:
        return _tails(self.dist, x)

    def inverse(self, log_p: Array, log_q: Array) -> Array:
        return self.dist._invert(log_p, log_q)

    def cdf(self, x: Array) -> Array:
        """The CDF to absolute accuracy, which one closed-form tail is enough for."""
        return self.dist._cdf(x)

    def log_shares(self, x: Array) -> list[Array]:
        """For each of the model's `causes`, the log of its share of the failures at x."""
        return self.dist._log_shares(x)

    def quick_tails(self, x: Array, error: Any) -> Tails:
        """The tails without quadrature, if the family gives one. One that may have more
        than this relative error is NaN."""
        return self.dist._quick_tails(x, error)

    @property
    def inverts_directly(self) -> bool:
        """Whether `inverse` needs no root finder."""
        return self.dist._inverts_directly

    @property
    def integrates_anywhere(self) -> bool:
        """Whether its tails take a quadrature, in it or in a family that it is made from."""
        return self.dist._integrates_anywhere()

    @property
    def exponentiation(self) -> "tuple[Array, FamilyLaw] | None":
        """The power and the base, if the CDF is a power of another."""
        name = self.dist._power
        return None if name is None else (self.dist.params[name], FamilyLaw(self.dist._base))


# Traced once, and differentiated once, for all the estimators that use them.
@jax.jit
def _log_density(dist: Any, x: Array) -> Array:
    return dist._logpdf(x)


@jax.jit
def _tails(dist: Any, x: Array) -> Tails:
    return dist._tails(x)


def shape_of(law: Any) -> tuple[int, ...]:
    """The shape to which the parameters broadcast."""
    return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(law)))


def broadcast(law: Any, x: Any) -> Array:
    return jnp.broadcast_to(x, jnp.broadcast_shapes(jnp.shape(x), shape_of(law)))


def broadcast_nodes(law: Any, points: Array) -> Array:
    """A vector of points on a new first axis, ahead of the parameters' axes."""
    return broadcast(law, points.reshape(-1, *(1,) * len(shape_of(law))))
