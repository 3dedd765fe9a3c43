"""The posterior distribution of one value, from a grid: its quantiles and its density.

Sorting the nodes by that value would give a CDF in steps as coarse as the grid. Instead each line
of nodes, along the axis on which the value changes most, is taken as a smooth curve. Its mass is
integrated by sinc interpolation, and the places where the value crosses each of some levels are
found on a cubic. Adding up the lines gives the CDF and the density at those levels, between which
the normal score of the CDF is nearly straight. Odd and even lines must agree, which is the check.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jaxlife._bayes.grids import Grid, Rule
from jaxlife._families.ranges import Range

_NORMAL_ROOT_DEVIATION = 0.676  # the square of the mean of sqrt|z|
# What stands for an infinite value: on the line, and as a log or a logit that has underflowed.
_FURTHEST, _FURTHEST_LOG = 1e100, 800.0
_BULK = 1e-3  # of the heaviest node's weight: lighter ones have no say in the spread
_LARGEST_LEAP = 0.5  # of the CDF from one level to the next: more, and the table is too coarse
_NEGLIGIBLE = 1e-11  # the mass of a piece of line that is not worth dividing
_LEAST_TAIL = 1e-9  # below this the CDF is all interpolation error
_MODE_TAIL = 1e-3  # a peak further out than this is taken for a pole at the end of the range
_SHARES_TRIED, _ZOOMS = 33, 4


class Marginal(NamedTuple):
    """A table with a row for each sample, at levels evenly spaced in a tamed form of the value."""

    levels: Rule
    limits: Range
    centre: np.ndarray
    spread: np.ndarray
    cdf: np.ndarray
    density: np.ndarray
    """For each step between levels."""
    error: np.ndarray

    def value(self, place: np.ndarray) -> np.ndarray:
        """At these fractional indices of the levels."""
        with np.errstate(over="ignore"):
            return self.limits.constrain(self._unconstrained(place), np)

    def quantile(self, p: Any) -> np.ndarray:
        """By sample and share. It is NaN beyond the table."""
        from scipy.special import ndtri

        p = np.broadcast_to(p, (len(self.cdf), np.shape(p)[-1]))
        above = (self.cdf[:, None] < p[..., None]).sum(2)
        first = np.clip(above - 1, 0, self.levels.length - 2)
        with np.errstate(all="ignore"):
            ends = [np.take_along_axis(self.cdf, first + i, 1) for i in (0, 1)]
            scores = [ndtri(np.clip(end, _LEAST_TAIL, 1 - _LEAST_TAIL)) for end in ends]
            rise = scores[1] - scores[0]
            slopes = [
                rise * _normal_density(score) / np.take_along_axis(self.density, first + i, 1)
                for i, score in enumerate(scores)
            ]
            # Within these slopes, a cubic from 0 to 1 never turns back.
            slopes = [np.clip(np.nan_to_num(slope, nan=1.0), 0.0, 3.0) for slope in slopes]
            place = first + hermite((ndtri(p) - scores[0]) / rise, 1.0, *slopes)[0]
        is_resolved = (ends[1] - ends[0] < _LARGEST_LEAP) | (
            self.value(first) == self.value(first + 1)
        )
        found = self.value(np.where((above == first + 1) & is_resolved, place, np.nan))
        found = np.where(p <= 0, self.limits.low, np.where(p >= 1, self.limits.high, found))
        return np.where(self.spread == 0, self.value(np.zeros(1)), found)

    def log_density(self) -> np.ndarray:
        """Of the value itself, at each level."""
        levels, u = self.levels, self._unconstrained(np.arange(self.levels.length))
        with np.errstate(all="ignore"):
            gaps = self.spread * levels.spacing(levels.z(levels.t))
            return np.log(self.density / gaps) - self.limits.log_slope(u, np)

    def mode(self) -> np.ndarray:
        """As a column. It is NaN if the density rises all the way to an end."""
        logs, last = self.log_density(), self.levels.length - 1
        is_central = (self.cdf > _MODE_TAIL) & (self.cdf < 1 - _MODE_TAIL)
        top = np.where(is_central & ~np.isnan(logs), logs, -np.inf).argmax(1)[:, None]
        a, b, c, d, e = np.take_along_axis(logs, np.clip(top + np.arange(-2, 3), 0, last), 1).T
        with np.errstate(all="ignore"):
            slope, bend = (a - 8 * b + 8 * d - e) / 12, (16 * (b + d) - a - 30 * c - e) / 12
            move = -slope / (bend - slope / bend * (2 * b - a - 2 * d + e) / 4)
        is_peak = (c >= b) & (c >= d) & (np.abs(move) < 1)
        place = top + np.where(is_peak, move, np.nan)[:, None]
        return self.value(np.where(self.spread == 0, 0.0, place))

    def _unconstrained(self, place: np.ndarray) -> np.ndarray:
        levels = self.levels
        return self.centre + self.spread * levels.z((place - levels.half) * levels.step)


def shortest(quantile: Callable[[np.ndarray], np.ndarray], level: float) -> np.ndarray:
    """A row of (low, high) for each sample, by closing in on the best share to leave below."""
    low, high, tried = (
        np.zeros((1, 1)),
        np.full((1, 1), 1 - level),
        np.linspace(0, 1, _SHARES_TRIED),
    )
    for _ in range(_ZOOMS):
        shares = low + (high - low) * tried
        ends = quantile(shares), quantile(1 - (1 - level - shares))
        with np.errstate(invalid="ignore"):
            widths = ends[1] - ends[0]
        best = np.where(np.isnan(widths), np.inf, widths).argmin(1)[:, None]
        gap = (high - low) * tried[1]
        middle = low + gap * best
        low, high = np.maximum(middle - gap, low), np.minimum(middle + gap, high)
    return np.hstack([np.take_along_axis(end, best, 1) for end in ends])


def marginal(grid: Grid, values: np.ndarray, limits: Range, finer: int) -> Marginal:
    """`values` are on the unconstrained scale of `limits`, and are NaN where unknown.

    The table has `finer` levels to each of the rule's steps.
    """
    rule, unknown = grid.rule, np.isnan(values)
    levels = Rule(rule.step / finer, rule.bend, rule.half * finer)
    furthest = _FURTHEST if limits.is_line else _FURTHEST_LOG
    values = np.clip(values, -furthest, furthest)
    centre = values[:, values.shape[1] // 2, None]
    moves = np.where(unknown, 0.0, values - centre)
    bulk = grid.weights * (grid.weights > _BULK * grid.weights.max(1, keepdims=True))
    spread = np.vecdot(bulk, np.sqrt(np.abs(moves)))[:, None] ** 2 / _NORMAL_ROOT_DEVIATION
    tamed = np.arcsinh(moves / np.where(spread > 0, spread * rule.bend, 1.0)) * (
        rule.bend / levels.step
    )
    tables, best = np.empty((2, len(values), 2, levels.length)), steepest_axes(grid, tamed)
    for axis in np.unique(best):
        weights, places = (
            np.moveaxis(grid.cube(array[best == axis]), 1 + axis, -1).reshape(-1, rule.length)
            for array in (grid.weights, tamed + levels.half)
        )
        tables[:, best == axis] = _tabulated(weights, places, (best == axis).sum(), levels.length)
    (even, odd), density = np.moveaxis(tables[0], 1, 0), tables[1].sum(1)
    is_compared = (spread[:, 0] > 0) & (grid.size > 1)
    error = np.where(is_compared, np.abs(even - odd).max(1), 0.0) / rule.tolerance
    error = np.maximum(error, grid.rim_error(grid.weights, unknown))
    cdf = np.maximum.accumulate(even + odd, 1)
    return Marginal(levels, limits, centre, spread, cdf, density, error)


def steepest_axes(grid: Grid, values: np.ndarray) -> np.ndarray:
    terms = grid.cube(grid.weights * (values - np.vecdot(grid.weights, values)[:, None]))
    axes = range(1, grid.size + 1)
    means = [terms.sum(tuple(other for other in axes if other != axis)) for axis in axes]
    return np.argmax([np.abs(mean).sum(1) for mean in means], axis=0)


def _tabulated(weights: np.ndarray, places: np.ndarray, samples: int, count: int) -> np.ndarray:
    """The CDF and the density at levels 0 to count - 1, by sample, parity of line and level.

    The arrays have a row for each line of nodes. `places` are the values, in steps between levels.
    """
    length, lines = weights.shape[1], np.arange(len(weights))
    each = len(lines) // samples
    table = (lines // each * 2 + lines % each % 2) * (count + 1)
    masses = weights @ masses_between(length)
    next_level = np.clip(np.ceil(places), 0, count).astype(np.intp)
    lowest = np.minimum(next_level[:, :-1], next_level[:, 1:])
    highest = np.maximum(next_level[:, :-1], next_level[:, 1:])

    def totals(index: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        found = np.bincount(index.ravel(), amounts.ravel(), samples * 2 * (count + 1))
        return found.reshape(samples, 2, -1)[..., :count]

    wholly_below = totals(table[:, None] + highest, masses).cumsum(2)
    is_divided = (highest > lowest) & (weights[:, :-1] + weights[:, 1:] > _NEGLIGIBLE)
    pieces = np.flatnonzero(is_divided)
    crossed = highest.ravel()[pieces] - lowest.ravel()[pieces]
    pieces = pieces.repeat(crossed)
    level = (
        lowest.ravel()[pieces]
        + np.arange(len(pieces))
        - (crossed.cumsum() - crossed).repeat(crossed)
    )
    line = pieces // (length - 1)
    node, weights, mass = pieces + line, weights.ravel(), masses.ravel()[pieces]
    share, slope = _crossing(level, *(places.take(node + i, mode="clip") for i in (-1, 0, 1, 2)))
    before, height = hermite(share, mass, weights[node], weights[node + 1])
    index = table[line] + level
    partly_below = totals(index, np.where(slope > 0, before, mass - before))
    return np.stack([wholly_below + partly_below, totals(index, height / np.abs(slope))])


def _crossing(level: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[np.ndarray, np.ndarray]:
    """How far from b to c the cubic through four values meets the level, and its slope there."""
    rise = c - b
    square, cube = (a + c) / 2 - b, (d - a) / 6 - rise / 2
    # Beside a jump or a turn the cubic would overshoot, and a straight line serves.
    is_gentle = np.abs(square) + 2 * np.abs(cube) < np.abs(rise)
    square, cube = square * is_gentle, cube * is_gentle
    linear, share = rise - square - cube, (level - b) / rise
    for _ in range(2):
        slope = linear + share * (2 * square + 3 * cube * share)
        share = share - (b - level + share * (linear + share * (square + cube * share))) / slope
    return np.clip(share, 0.0, 1.0), slope


def hermite(s: Any, rise: Any, first: Any, last: Any) -> tuple[Any, Any]:
    """The cubic from 0 to `rise` with these slopes at its ends: its value and its slope at s."""
    square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
    return s * (first + s * (square + s * cube)), first + s * (2 * square + 3 * s * cube)


@cache
def masses_between(length: int) -> np.ndarray:
    """From the weights of a line's nodes to the integrals of their sinc series between them."""
    from scipy.special import sici

    gaps = np.arange(length) - np.arange(length)[:, None]
    return np.diff(sici(np.pi * gaps)[0] / np.pi, axis=1)


def _normal_density(z: np.ndarray) -> np.ndarray:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
