import jax.numpy as jnp
from jax import Array

from jaxlife._families.family import Family
from jaxlife._families.ranges import positive
from jaxlife._numerics.logspace import Tails, log, log_failure, polynomial


class Erlang(Family):
    """The gamma distribution with shape 2: the base of `ExponentiatedGamma`."""

    rate: Array = positive()

    def logpdf(self, x: Array) -> Array:
        return 2 * log(self.rate) + log(x) - self.rate * x

    def _tails(self, x: Array) -> Tails:
        hazard, log_hazard = erlang_hazard(self.rate * x)
        return log_failure(hazard, log_hazard), -hazard


def erlang_hazard(y: Array) -> tuple[Array, Array]:
    """y - log(1 + y) and its log. Near 0 the difference cancels, so it comes from a series."""
    small = y < 0.25
    near = jnp.where(small, y, 0.0)
    s = near / (2 + near)
    # From log(1 + y) = 2 atanh(s).
    over_square = (1 - s) * (1 - s * (1 - s) * polynomial([1 / k for k in range(3, 19, 2)], s * s))
    ratio = jnp.where(small, over_square / 2, y - log(1 + y))
    factor = jnp.where(small, y, 1.0)
    return ratio * factor * factor, log(ratio) + 2 * log(factor)
