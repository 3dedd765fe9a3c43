"""Why a family fails its check, where the symptom would mislead."""

import math
from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np

from jaxlife._families import derived
from jaxlife._families.accuracy import LEAST_MASS
from jaxlife._families.family import Family
from jaxlife._families.law import FamilyLaw
from jaxlife._families.verification import verifier_of
from jaxlife._programs.routines import elementwise

_COUNTS, _COMPARED, _LONG_TAIL = 200_000, 2000, 20.0
# This near to a true end, a density is still within this much of its peak. One that has merely
# underflowed is far lower.
_NEAR_END, _ALIVE = 1e-3, 100.0

heights = elementwise(derived.line_logpdf)
_log_density = elementwise(FamilyLaw.log_density)


def underlying_cause(dist: Family) -> str | None:
    """A mistake in what kind of family was declared, if there is one."""
    with np.errstate(all="ignore"):
        return None if dist._range.moves else _is_discrete(dist) or _has_inner_end(dist)


def lost_digits(dist: Family, x: np.ndarray) -> str | None:
    """Where a rearranged formula first keeps too few digits, among these points, and why."""
    for name in dist._typed_formulas():
        verifier = verifier_of(getattr(dist, f"_{name}").forms, dist)
        if (loss := verifier.first_loss(x, *dist.params.values())) is not None:
            return f"{name} {loss}"
    return None


def check_counts(distributions: Iterable[Family]) -> None:
    """Of a discrete family: its probabilities must add up to 1, and to any tail that it gives."""
    for dist in distributions:
        first = dist._range.low + 1
        k = np.arange(first, min(first + _COUNTS, dist._range.high))
        with np.errstate(all="ignore"):
            total = np.nancumsum(np.exp(_log_density(dist._law, k)))
        if any(map(dist._gives, ("logcdf", "logsf"))):
            cdf = np.asarray(dist.cdf(k[:_COMPARED]))
            worst = int(np.nan_to_num(np.abs(cdf - total[:_COMPARED]), nan=np.inf).argmax())
            if not abs(cdf[worst] - total[worst]) < LEAST_MASS:
                raise ValueError(
                    f"{dist} is inconsistent: cdf({k[worst]:g}) is {cdf[worst]:.8g}, but the "
                    f"probabilities add up to {total[worst]:.8g}. `sf` is P(T > k), not P(T >= k)."
                )
            continue
        # A long tail may hold several times what the last half of the terms added.
        to_come = _LONG_TAIL * (total[-1] - total[len(k) // 2]) * (len(k) == _COUNTS)
        if not -LEAST_MASS < 1 - total[-1] < LEAST_MASS + to_come:
            raise ValueError(
                f"{dist} is inconsistent: its probabilities from {first:g} on add up to "
                f"{total[-1]:.7g}, not 1. Check the normalising constant, and the first value."
            )


def _is_discrete(dist: Family) -> str | None:
    if not dist._gives("logpdf") or dist._log_hazard:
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
