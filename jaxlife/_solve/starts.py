"""Starting points from the data alone: the atlas's nearest member, moved onto each sample."""

from typing import Any, NamedTuple

import numpy as np

from jaxlife._data.batch import Batch
from jaxlife._families.ranges import Range
from jaxlife._solve.atlas import Atlas

_BINS = 16  # to each unit of log-spread
_SPREAD_TRIALS = (0.0, -1.0, 1.0, 0.0)


class Outline(NamedTuple):
    """Each sample's share of failures, and their mean and log-spread on the atlas's axis."""

    share: np.ndarray
    centre: np.ndarray
    log_spread: np.ndarray

    def take(self, rows: Any) -> "Outline":
        return Outline(*(field[rows] for field in self))


def outline(batch: Batch, support: Range) -> Outline:
    exact, _, left, interval, _ = batch.observations
    with np.errstate(all="ignore"):
        parts: list[tuple[Any, Any, Any]] = []
        if exact is not None:
            parts.append((support.unconstrain(exact.x, np), exact.weight, None))
        if left is not None:
            below = 0.0 if support.is_line else 0.5
            parts.append((support.unconstrain(left.x, np) - below, left.weight, below**2))
        if interval is not None:
            lower, upper = (support.unconstrain(bound, np) for bound in interval[:2])
            parts.append(((lower + upper) / 2, interval.weight, (upper - lower) ** 2 / 12))
        failed = batch.failed[:, 0]
        centre = sum(np.vecdot(z, weight) for z, weight, _ in parts) / failed
        squares = 0.0
        for z, weight, blur in parts:
            offsets = z - centre[:, None]
            offsets *= offsets
            squares = squares + np.vecdot(offsets if blur is None else offsets + blur, weight)
        variance = squares / np.maximum(failed - 0.5, 1)
        # One failure, or only ties, says nothing of the spread.
        log_spread = np.where(variance > (1e-14 * centre) ** 2, np.log(variance) / 2, np.nan)
        share = 2 ** (np.round(8 * np.log2(failed / batch.n[:, 0])) / 8)
    return Outline(*(batch.each(field[:, None]) for field in (share, centre, log_spread)))


def starts(atlas: Atlas, samples: Outline, count: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """`count` starts for each sample, and the size of an ordinary change in each coordinate.

    One start is the best match. Several come from separate parts of the atlas, some of them
    deliberately too narrow or too wide.
    """
    shape = len(samples.share), count, atlas.members.shape[1]
    start, unit = np.empty(shape), np.empty(shape)
    with np.errstate(all="ignore"):
        alike = (samples.share == samples.share[0]).all()
        for share in samples.share[:1] if alike else np.unique(samples.share):
            rows = slice(None) if alike else samples.share == share
            some, summary = samples.take(rows), atlas.summary(float(share))
            chosen = _nearest(atlas, summary, some, count)
            start[rows], unit[rows] = _moved(atlas, summary, some, chosen)
    return start, unit


def _nearest(
    atlas: Atlas, summary: tuple[np.ndarray, np.ndarray], samples: Outline, count: int
) -> np.ndarray:
    means, log_spreads = summary
    # Samples that round to the same outline share one search.
    unknown = np.isnan(samples.log_spread)
    rounded = np.round(np.where(unknown, 0.0, samples.log_spread) * _BINS) / _BINS
    keys = np.where(unknown, np.inf, rounded)
    if not atlas.shifts_freely:
        width = np.exp(rounded) / 8
        keys = keys + 1j * np.nan_to_num(np.round(samples.centre / width) * width)
    distinct, index = np.unique(keys, return_inverse=True)
    wanted, centre = distinct.real[:, None], distinct.imag[:, None]

    cost = np.where(np.isinf(wanted), 0.1, 0.003 if count == 1 else 0.001) * atlas.oddness
    shift_error = np.where(atlas.shift.error < 1e-4, 0.0, atlas.shift.error)
    displaced = 0 * log_spreads + shift_error
    if not atlas.shifts_freely:
        displaced = np.arcsinh(shift_error * (centre - means) / np.exp(log_spreads))
    cost = cost + displaced**2
    chosen = np.empty((len(distinct), count), dtype=int)
    for group in range(count):
        gap = np.where(np.isinf(wanted), 0.0, wanted + _SPREAD_TRIALS[group % 4] - log_spreads)
        total = (cost + (atlas.stretch.error * gap) ** 2)[:, group::count]
        chosen[:, group] = group + count * np.where(np.isnan(total), np.inf, total).argmin(1)
    return chosen[index]


def _moved(
    atlas: Atlas, summary: tuple[np.ndarray, np.ndarray], samples: Outline, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    means, log_spreads = summary
    members, dimension = atlas.members.take(chosen, 0), atlas.dimension
    if not atlas.on_line:
        log_scale = np.nan_to_num(samples.centre[:, None] - means[chosen])[..., None]
        return _rescaled(members, atlas.shift.velocity.take(chosen, 0), dimension, log_scale)

    size = np.log(np.where(samples.centre == 0, 1.0, np.abs(samples.centre)))
    wanted = np.where(np.isnan(samples.log_spread), size, samples.log_spread)[:, None]
    log_scale = np.nan_to_num((wanted - log_spreads[chosen]) * (atlas.stretch.error[chosen] < 1))
    start, unit = _rescaled(
        members, atlas.stretch.velocity[chosen], dimension, log_scale[..., None]
    )
    pivot = atlas.summary(1.0)[0][chosen]
    offset = np.nan_to_num(
        samples.centre[:, None] - pivot - (means[chosen] - pivot) * np.exp(log_scale)
    )
    start = start + dimension * atlas.shift.velocity[chosen] * offset[..., None]
    return start, np.exp(dimension * wanted[..., None])


def _rescaled(
    members: np.ndarray, velocity: np.ndarray, dimension: np.ndarray, log_scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if not dimension.any():
        return members + velocity * log_scale, np.ones(1)
    distance = np.where(dimension == 0, log_scale, np.expm1(dimension * log_scale) / dimension)
    unit = np.exp(dimension * log_scale)
    # A parameter that only scales is multiplied: a sum would cancel when the unit is small.
    scales = (dimension != 0) & np.isclose(velocity, dimension * members, rtol=1e-3, atol=1e-9)
    return np.where(scales, members * unit, members + velocity * distance), unit
