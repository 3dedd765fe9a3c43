"""Averages over one distribution, each with a verdict: accurate, infinite, or out of reach."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxlife._families.accuracy import ACCURACY, LEAST_MASS
from jaxlife._families.guards import guarded_tails
from jaxlife._families.law import FamilyLaw
from jaxlife._families.line import STEP, Continued, Line, Point
from jaxlife._numerics import adaptive
from jaxlife._numerics.logspace import log_mass_between

_LEVEL = 1e-10  # an integrand whose log falls less than this in a step does not fall at all


class Value(NamedTuple):
    """factor * exp(log), so that neither a high power nor its average overflows."""

    log: Any = 0.0
    factor: Any = 1.0
    doubt: Any = 0.0

    @property
    def number(self) -> Array:
        half = jnp.exp(self.log / 2)
        return jnp.where(jnp.isfinite(self.factor), self.factor * half * half, self.factor)


Functions = Callable[[Point], Sequence[Value]]


def averages(
    law: FamilyLaw, functions: Functions, lower: Any = None, upper: Any = None
) -> list[Value]:
    """Each function's mean, given that lower < X <= upper. For one distribution.

    The factor is infinite if the mean is, and NaN if it has no sign. The doubt is 1 if the mean
    could not be found to the promised accuracy, and otherwise 0.
    """
    support = law.support
    line = Line(
        support.low if lower is None else jnp.maximum(lower, support.low),
        support.high if upper is None else jnp.minimum(upper, support.high),
    )
    log_mass = log_probability(law, lower, upper)
    density = Continued.of(law, line)
    infinite = _infinite_parts(density, functions)

    def integrands(z: Array) -> adaptive.Integrands:
        point = density.at(z)
        log, factor, doubt = _stacked([Value(), *functions(point)], z.shape)
        is_wanted = jnp.append(True, infinite == 0)[:, None, None]
        log = jnp.where(is_wanted & (point.height > -jnp.inf), point.height + log, -jnp.inf)
        # Where a function fails, its neighbours say whether that could matter.
        is_broken = (point.height > -jnp.inf) & ~((log < jnp.inf) & jnp.isfinite(factor))
        doubt = doubt + density.doubt(point) + is_broken.any(-1, keepdims=True) / _width(z)
        return adaptive.Integrands(jnp.where(is_broken, -jnp.inf, log), factor, doubt)

    def share_between(edges: Array) -> Array:
        x = line.x(jnp.clip(edges, *density.limit))
        log_p, log_q = stop_gradient(law).tails(stop_gradient(x))
        mass = log_mass_between((log_p[:-1], log_q[:-1]), (log_p[1:], log_q[1:]))
        return jnp.exp(mass - log_mass)

    guide = None if law.integrates_anywhere else share_between
    panels = adaptive.integrate(integrands, 1 + len(infinite), log_mass, guide)
    totals, errors = panels.value.sum(1), panels.relative_error
    is_whole = (jnp.abs(panels.log_mass - log_mass) < LEAST_MASS) & (errors[0] < ACCURACY)
    return [
        Value(
            jnp.where((totals[k] == 0) | (part != 0), 0.0, panels.scale[k] - panels.scale[0]),
            jnp.where(part == 0, totals[k] / totals[0], part),
            1.0 * ~(is_whole & (errors[k] < ACCURACY)),
        )
        for k, part in enumerate(infinite, start=1)
    ]


def log_probability(law: FamilyLaw, lower: Any, upper: Any) -> Array:
    """Of lower < X <= upper. None leaves that side open."""
    if lower is None:
        return jnp.zeros(()) if upper is None else guarded_tails(law, upper)[0]
    if upper is None:
        return guarded_tails(law, lower)[1]
    return log_mass_between(guarded_tails(law, lower), guarded_tails(law, upper))


def _infinite_parts(density: Continued, functions: Functions) -> Array:
    """For each function: 0, or the infinity that its tails add up to.

    A tail diverges if the integrand is not falling where it is last read, nor about to.
    """
    z = density.limit - np.array([-1.0, 1.0]) * STEP * np.arange(3.0)[:, None]
    point = stop_gradient(density).at(z)
    log, factor, _ = stop_gradient(_stacked(functions(point), z.shape))
    height = point.height + log + jnp.log(jnp.abs(factor))
    rise, earlier = height[:, 0] - height[:, 1], height[:, 1] - height[:, 2]
    noise = _LEVEL * (1 + jnp.abs(point.height[0]) / 1e3)
    diverges = (rise > -jnp.minimum(noise, 1e3 * _LEVEL)) & (rise > earlier - noise)
    return jnp.where(diverges, factor[:, 0] * jnp.inf, 0.0).sum(1)


def _stacked(values: Sequence[Value], shape: tuple[int, ...]) -> list[Array]:
    return [jnp.stack([jnp.broadcast_to(1.0 * v, shape) for v in field]) for field in zip(*values)]


def _width(z: Array) -> Array:
    return jnp.minimum(z[..., -1:] - z[..., :1], 1.0)
