"""Why a family fails its check, where the symptom would mislead."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxlife._families import derived
from jaxlife._families.family import Family
from jaxlife._families.law import FamilyLaw
from jaxlife._programs.routines import elementwise

_COUNTS = 200_000
# This near to a true end, a density is still within this much of its peak. One that has merely
# underflowed is far lower.
_NEAR_END, _ALIVE = 1e-3, 100.0

heights = elementwise(derived.line_logpdf)
_log_density = elementwise(FamilyLaw.log_density)


def underlying_cause(dist: Family) -> str | None:
    """A mistake in what kind of family was declared, if there is one."""
    with np.errstate(all="ignore"):
        return _is_discrete(dist) or _has_inner_end(dist)


def _is_discrete(dist: Family) -> str | None:
    if not dist._gives("logpdf"):
        return None
    for first in (1, 0):
        masses = np.exp(_log_density(FamilyLaw(dist), np.arange(first, _COUNTS, dtype=float)))
        # A smooth, wide density also sums to 1, but has next to nothing at its first point.
        if abs(masses.sum() - 1) < 1e-9 and masses[0] > 1e-6:
            return (
                f"logpdf is a probability mass function: it sums to 1 over {first}, {first + 1}, "
                f"{first + 2}, ... Say so in the class: support = jl.integers({first})"
            )
    return None


def _has_inner_end(dist: Family) -> str | None:
    def height(z: float | np.ndarray) -> np.ndarray:
        values = np.asarray(heights(FamilyLaw(dist), z))
        return np.where(np.isfinite(values), values, -np.inf)

    z = np.linspace(*derived.line_limits(dist._range), 20_001)
    values = height(z)
    alive = np.flatnonzero(values > -np.inf)
    if not len(alive):
        return None
    # Past its end, a formula may come back to life: only the run around the first mass counts.
    run = np.split(alive, np.flatnonzero(np.diff(alive) > 1) + 1)[0]
    for inner, outer, word in ((run[0], run[0] - 1, "below"), (run[-1], run[-1] + 1, "above")):
        if not 0 <= outer < len(z):
            continue
        edge = _last_alive(height, z[inner], z[outer])
        if height(edge - _NEAR_END * (outer - inner)) > values[run].max() - _ALIVE:
            return _on_support(dist, word, float(derived.from_line(dist._range, jnp.asarray(edge))))
    return None


def _last_alive(height: Callable[..., np.ndarray], inside: float, outside: float) -> float:
    for _ in range(8):
        steps = np.linspace(inside, outside, 65)
        first_dead = max(1, int((height(steps) == -np.inf).argmax()))
        inside, outside = steps[first_dead - 1], steps[first_dead]
    return inside


def _on_support(dist: Family, word: str, end: float) -> str:
    named = [f"self.{name}" for name, value in dist.params.items() if math.isclose(value, end)]
    low, high = (f"{e:g}".replace("inf", "jnp.inf") for e in (dist._range.low, dist._range.high))
    own = named[0] if named else "<that end>"
    ends = f"{own}, {high}" if word == "below" else f"{low}, {own}"
    advice = "" if named else " Where it has no such end, give an infinite one, by jnp.where."
    return (
        f"the density is 0 or undefined {word} x = {end:.6g}, which lies inside the declared "
        f"support. Declare that end in the class: support = property(lambda self: ({ends})){advice}"
    )
