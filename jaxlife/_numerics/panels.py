"""Both tails at all of a sample's times, from one integration of the density along the line.

The sample's range is cut into equal panels, and a few more on each side widen exponentially. The
density is taken at Gauss-Legendre nodes in each, which depend on the data alone. The panels'
masses are summed from each end, so that neither tail is a difference, and within a time's own
panel the density's Chebyshev series is integrated. So the cost is nodes plus times, not their
product. All of that is linear in the density, and carries its derivatives along unchanged.

Each mass comes with an estimate of its error, from how fast each series dies away and from how
far all the masses are from adding up to 1.

Every function takes `xp`, either `numpy` or `jax.numpy`. The first axis is the sample.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

ORDER = 16
_OUTER = 3
"""Panels beyond each end of the sample."""
# In ranges of the sample: the scale of the first outer panel, and where the last one ends.
_NEAREST, _FURTHEST = 1 / 16, 24.0
# Gauss-Legendre has twice the order of the series, so its relative error is about the square.
_GAUSS_FACTOR = 100.0
_ROUNDING = 1e-15
# A formula's constant may be out by this much, which scales both tails alike and harms neither.
_HARMLESS_DEFECT = 1e-11


class Masses(NamedTuple):
    """By sample and panel. Where there is a third axis, it is the density and its derivatives."""

    series: Any
    """Chebyshev coefficients, on a fourth axis, of the mass from the panel's start."""
    below: Any
    """The mass below the panel's start."""
    above: Any
    """The mass above the panel's start."""
    below_error: Any
    above_error: Any


class Tail(NamedTuple):
    """By sample and time: whichever tail is known the better."""

    mass: Any
    """With its derivatives, on a third axis."""
    is_upper: Any
    error: Any


def inner_panels(length: int) -> int:
    """A longer sample reaches further into the tails, where the density is steeper."""
    return 8 if length <= 128 else 12 if length <= 1024 else 64


def node_count(inner: int) -> int:
    return (inner + 2 * _OUTER) * ORDER


def nodes(low: Any, high: Any, inner: int) -> Any:
    """For columns of each sample's first and last time, on the line."""
    return low + (high - low) * _rule(inner)[0]


def integrate(densities: Any, width: Any, inner: int, xp: Any) -> Masses:
    """`densities` is by sample, panel, derivative and node. `width` is a column of ranges."""
    weighted = densities * (width[..., None, None] * _rule(inner)[1][:, None])
    integrals = (weighted.reshape(-1, ORDER) @ _integration()).reshape(*weighted.shape[:3], -1)
    series, whole = integrals[..., :-1], integrals[..., -1]
    mass = whole[..., 0]
    rough = xp.abs(series[..., 0, -1]) + xp.abs(series[..., 0, -2])
    error = rough * xp.minimum(1.0, _GAUSS_FACTOR * rough / (mass + xp.finfo(mass.dtype).tiny))
    error = error + _ROUNDING * mass

    # Whatever lies beyond the last node is taken to be no more than lies around it.
    lowest = error[:, :_OUTER].sum(1, keepdims=True) + weighted[:, :1, 0, 0]
    highest = error[:, -_OUTER:].sum(1, keepdims=True) + weighted[:, -1:, 0, -1]
    inside = slice(_OUTER, -_OUTER)
    between = error[:, inside].sum(1, keepdims=True)
    defect = xp.abs(mass.sum(1, keepdims=True) - 1)
    is_explained = defect < _HARMLESS_DEFECT + 10 * (lowest + between + highest)
    lowest, highest = (
        xp.where(is_explained, xp.minimum(end, defect + between), defect)
        for end in (lowest, highest)
    )
    return Masses(
        series=series[:, inside],
        below=xp.cumsum(whole, 1)[:, _OUTER - 1 : -_OUTER - 1],
        above=_summed_from_the_end(whole, xp)[:, inside],
        below_error=lowest + xp.cumsum(error[:, inside], 1) + rough[:, inside],
        above_error=highest + _summed_from_the_end(error[:, inside], xp) + rough[:, inside],
    )


def tail_at(masses: Masses, share: Any, xp: Any) -> Tail:
    """At times that lie these shares of the way along their samples' ranges."""
    samples, inner = masses.below.shape[:2]
    position = xp.clip(share, 0.0, 1.0) * inner
    panel = xp.clip(position.astype(np.int32), 0, inner - 1)
    index = panel + inner * xp.arange(samples, dtype=np.int32)[:, None]
    series, below, above, below_error, above_error = (
        xp.take(field.reshape(-1, *field.shape[2:]), index, 0, mode="clip") for field in masses
    )
    part = xp.einsum("stdk,kst->std", series, _chebyshev(2 * (position - panel) - 1, xp))
    is_upper = above_error < below_error
    mass = xp.where(is_upper[..., None], above - part, below + part)
    return Tail(mass, is_upper, xp.minimum(below_error, above_error))


def _summed_from_the_end(values: Any, xp: Any) -> Any:
    return xp.cumsum(values[:, ::-1], 1)[:, ::-1]


def _chebyshev(t: Any, xp: Any) -> Any:
    polynomials, doubled = [xp.ones_like(t), t], 2 * t
    while len(polynomials) <= ORDER:
        polynomials.append(doubled * polynomials[-1] - polynomials[-2])
    return xp.stack(polynomials)


@cache
def _rule(inner: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes for a range from 0 to 1, and by panel their speed in the panel's own variable."""
    unit = (legendre.leggauss(ORDER)[0] + 1) / 2
    middle = (np.arange(inner)[:, None] + unit) / inner
    step = np.log1p(_FURTHEST / _NEAREST) / _OUTER
    distance = _NEAREST * np.expm1(step * (np.arange(_OUTER)[:, None] + unit))
    speed = (distance + _NEAREST) * step / 2
    places = np.vstack([-distance[::-1, ::-1], middle, 1 + distance])
    return places.ravel(), np.vstack([speed[::-1, ::-1], np.full_like(middle, 0.5 / inner), speed])


@cache
def _integration() -> np.ndarray:
    """From values at the nodes to the series of their integral, and lastly to its whole."""
    roots, weights = legendre.leggauss(ORDER)
    series = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(roots, ORDER - 1)), lbnd=-1)
    return np.column_stack([series.T, weights])
