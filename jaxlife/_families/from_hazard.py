"""The tails of a family that gives only its hazard."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxlife._families import integrated
from jaxlife._families.accuracy import ACCURACY
from jaxlife._families.law import broadcast
from jaxlife._families.line import Continued, Line
from jaxlife._families.moving import settled, settled_time
from jaxlife._families.parametric import SKETCH
from jaxlife._families.ranges import Support
from jaxlife._numerics import adaptive
from jaxlife._numerics.derivatives import for_each
from jaxlife._numerics.logspace import Tails, log_failure

_SKETCH_NODES = 24


class _Hazard(NamedTuple):
    """The hazard in the place of a density, for the integrators."""

    dist: Any

    @property
    def support(self) -> Support:
        return self.dist._range

    @property
    def ends(self) -> tuple[Any, Any]:
        return self.dist._ends()

    def log_density(self, x: Array) -> Array:
        return self.dist._log_hazard(x)


def logpdf(dist: Any, x: Array) -> Array:
    return dist._log_hazard(x) + tails(dist, x)[1]


@jax.jit
def tails(dist: Any, x: Array) -> Tails:
    hazard, x = _Hazard(dist), broadcast(dist, x)
    if dist._is_unchecked == SKETCH:
        where = settled(hazard), settled_time(hazard, x)
        total = integrated.log_integral_below(*where, nodes=_SKETCH_NODES)
    elif dist._has_corners():
        # Moving x would move the nodes across a jump unseen, so its slope is put in by hand.
        at = stop_gradient(x)
        total = for_each(_adaptively, hazard, at)
        total += jnp.where(total > -jnp.inf, jnp.exp(hazard.log_density(at) - total) * (x - at), 0)
    else:
        where = settled(hazard), settled_time(hazard, x)
        total = integrated.log_integral_below(*where)
        if not dist._is_unchecked:
            finer = integrated.log_integral_below(*stop_gradient(where), is_finer=True)
            is_steady = (total == finer) | (jnp.abs(total - finer) < ACCURACY / 2)
            total += jnp.where(is_steady, 0.0, jnp.nan)
    return log_failure(jnp.exp(total), total), -jnp.exp(total)


def _adaptively(hazard: Any, x: Array) -> Array:
    """The log of the cumulative hazard, wherever its jumps and kinks are."""
    along = Continued.of(hazard, Line(hazard.ends[0], x))
    panels = adaptive.integrate(along.integrand, 1, -jnp.inf)
    doubt = jnp.where(panels.relative_error[0] < ACCURACY, 0.0, jnp.nan)
    return panels.scale[0] + jnp.log(panels.value[0].sum()) + doubt
