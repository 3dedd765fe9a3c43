"""The points at which a distribution has mass of its own, for averages over it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.lax import stop_gradient

from jaxlife._families.law import FamilyLaw
from jaxlife._families.long_sums import BESIDE, CORRECTIONS
from jaxlife._numerics.logspace import LOG_HALF, Tails, log_sum

_RUN = 512  # whole numbers that are summed one by one, at the start and again around the centre
# The search for a mode: the points in each grid, how often it is narrowed, and its last number.
_GRID, _ZOOMS, _FURTHEST = np.linspace(0.0, 1.0, 128), 6, 2.0**40
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)

Stretch = tuple[Any, Any]


class Atoms(NamedTuple):
    """They stand in for `Point`s. Each spans a range of probabilities, across which a function
    of the tails is averaged, on a last axis."""

    x: Array
    log_density: Array
    weight: Array

    @classmethod
    def at(cls, x: Array, log_mass: Array, weight: Array) -> "Atoms":
        return cls(x[:, None], log_mass[:, None], weight[:, None] * _WEIGHTS / 2)

    def log_distance(self, centre: Any) -> Array:
        return jnp.log(jnp.abs(self.x - centre))

    def tails(self, law: FamilyLaw) -> Tails:
        before = law.tails_anywhere(jnp.where(self.x > law.support.low, self.x - 1, -jnp.inf))[0]
        after = jnp.where(jnp.isinf(self.x), -jnp.inf, law.tails_anywhere(self.x)[1])
        passed, to_come = (self.log_density + np.log((1 + s * _NODES) / 2) for s in (1, -1))
        return log_sum([before, passed]), log_sum([after, to_come])


def atoms_of(law: FamilyLaw, lower: Any, upper: Any) -> tuple[Atoms, list[Stretch]]:
    """Those with lower < x <= upper; and of a discrete law, the stretches that they leave.

    Over such a stretch its mass function is so smooth that it can be integrated.
    """
    support, stretches = law.support, []
    x, weight = [], []
    if support.has_atom:
        x.append(jnp.full(1, support.low))
        weight.append(jnp.ones(1) * ((lower < support.low) & (upper >= support.low)))
    if support.is_discrete:
        first = jnp.floor(jnp.maximum(lower, support.low)) + 1
        last = jnp.floor(jnp.minimum(upper, support.high - 1))
        centre = _centre(*stop_gradient((law, first + _RUN, last)))
        middle = jnp.minimum(jnp.nan_to_num(centre, posinf=0.0) - _RUN // 2, last + 1 - _RUN)
        middle = jnp.maximum(middle, first + _RUN)
        for start in (first, middle):
            x.append(start + np.arange(_RUN))
            weight.append(1.0 * (x[-1] <= last))
        stretches = [(first + _RUN - 0.5, middle - 0.5), (middle + _RUN - 0.5, last + 0.5)]
        for low, high in stretches:
            for end, inward in ((low, 1), (high, -1)):
                counts = (high > low) & jnp.isfinite(end)
                x.append(jnp.where(counts, end + inward * BESIDE, first))
                weight.append(counts * CORRECTIONS)
    log_mass = [law.density_anywhere(jnp.concatenate(x))] if x else []
    if support.is_defective:
        x.append(jnp.full(1, jnp.inf))
        weight.append(jnp.ones(1) * (upper == jnp.inf))
        log_mass.append(jnp.reshape(law.final_tails[1], 1))
    return Atoms.at(*map(jnp.concatenate, (x, log_mass, weight))), stretches


def _centre(law: FamilyLaw, first: Array, last: Array) -> Array:
    """Where a narrow peak would lie: the median, or the mode in this range if the tails are sums.

    A median of a million would take a million terms for each step of its search.
    """
    if not law.integrates_anywhere:
        return law.inverse(jnp.asarray(LOG_HALF), jnp.asarray(LOG_HALF))

    def zoom(_: int, ends: Array) -> Array:
        logs = ends[0] + (ends[1] - ends[0]) * _GRID
        heights = law.density_anywhere(first + jnp.round(jnp.expm1(logs)))
        place = jnp.argmax(jnp.where(heights < jnp.inf, heights, -jnp.inf))
        return jnp.clip(logs[place] + (logs[1] - logs[0]) * np.array([-1.0, 1.0]), *ends)

    whole = jnp.stack([0.0, jnp.log1p(jnp.clip(last - first, 0.0, _FURTHEST))])
    return first + jnp.round(jnp.expm1(lax.fori_loop(0, _ZOOMS, zoom, whole).mean()))
