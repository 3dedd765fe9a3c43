"""Sums over some samples' grids, each refined until it passes its own error check."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxlife._bayes.grids import Grid, nodes
from jaxlife._bayes.modes import PosteriorModes
from jaxlife._bayes.peaks import Peaks
from jaxlife._solve.objective import Objective

NODES_TOGETHER = 1 << 17
_KEPT_NODES = 4_000_000
_DEPTH = 60.0  # in log-density: a node surely this far below the mode needs no tails
# A sample on its own starts at the finest rule within these, and goes on to a tenth of the error.
_GENEROUS_NODES, _GENEROUS_TERMS, _AMPLE = 70_000, 20_000_000, 0.1
_FEW_NODES = 100  # a rule with no more costs next to nothing

Summary = Callable[[Grid, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From a grid and the places of its samples, to a row of numbers for each and its error."""


class Integral:
    """Of one density for each of `rows`. A level is an index into the modes's rules."""

    def __init__(
        self,
        modes: PosteriorModes,
        objective: Objective,
        rows: np.ndarray,
        peaks: Peaks,
        levels: np.ndarray,
        samples: int,
    ) -> None:
        """`levels` are the least to try, or -1. `samples` will be integrated like these in all."""
        self._rules, self._is_alone = modes.rules, modes.is_alone
        self._objective, self._rows, self._peaks, self._samples = objective, rows, peaks, samples
        self._cost = objective.cost
        self._heights: dict[tuple[int, int], np.ndarray] = {}
        self._grids: dict[tuple[int, bytes], Grid] = {}
        self._kept, self._first = 0, self._first_level()
        self._levels = np.where(levels < 0, -1, np.maximum(levels, self._first))

        def total(grid: Grid, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            level = np.full(len(grid.weights), self._rules.index(grid.rule))
            return np.column_stack([grid.log_total, level]), grid.error(grid.weights)

        log_total, levels = self.refined(total, 2).T
        self.log_total = log_total + peaks.log_volume + peaks.height
        """NaN where no rule resolved the density."""
        self._levels = np.nan_to_num(levels, nan=-1).astype(int)

    def refined(
        self, summary: Summary, width: int, levels: np.ndarray | int = 0, tries: int = 99
    ) -> np.ndarray:
        """By sample and column; NaN unless one of so many rules gave an acceptable error."""
        found = np.full((len(self._rows), width), np.nan)
        least = np.maximum(self._levels, levels)
        is_pending = np.minimum(self._levels, levels) >= 0
        for level in range(len(self._rules)):
            for places in self._pieces(
                level, is_pending & (least <= level) & (level < least + tries)
            ):
                with np.errstate(all="ignore"):
                    values, error = summary(self._grid(level, places), places)
                is_good = (error <= 1) & ~np.isnan(values).any(1)
                found[places[is_good]] = values[is_good]
                is_pending[places[is_good & (error <= (_AMPLE if self._is_alone else 1))]] = False
        return found

    def _count(self, level: int) -> int:
        return self._rules[level].length ** self._peaks.u.shape[1]

    def _first_level(self) -> int:
        most = min(_GENEROUS_NODES, _GENEROUS_TERMS / self._cost) if self._is_alone else _FEW_NODES
        affordable = sum(self._count(level) <= most for level in range(len(self._rules)))
        return max(0, affordable - 1)

    def _pieces(self, level: int, chosen: np.ndarray) -> Iterator[np.ndarray]:
        places, together = np.flatnonzero(chosen), max(1, NODES_TOGETHER // self._count(level))
        return (places[first : first + together] for first in range(0, len(places), together))

    def _grid(self, level: int, places: np.ndarray) -> Grid:
        if (key := (level, places.tobytes())) in self._grids:
            return self._grids[key]
        peaks = self._peaks.take(places)
        points = nodes(self._rules[level], peaks.u, peaks.root)
        points[:, ~self._is_in_range(points)] = np.nan
        heights = np.empty(points.shape[1:])
        known = [self._heights.get((level, place)) for place in places.tolist()]
        is_new = np.array([row is None for row in known])
        for i in np.flatnonzero(~is_new):
            heights[i] = known[i]
        if is_new.any():
            work = max(self._samples * self._count(self._first), heights.size)
            top, rows = peaks.height[is_new], self._rows[places[is_new]]
            values = self._objective.values(rows, points[:, is_new], _DEPTH - top, work)
            heights[is_new] = -values - top[:, None]
        grid = Grid(self._rules[level], points, heights)
        if self._kept + heights.size <= _KEPT_NODES:
            self._kept, self._grids[key] = self._kept + heights.size, grid
            self._heights |= {(level, place): row for place, row in zip(places.tolist(), heights)}
        return grid

    def _is_in_range(self, points: np.ndarray) -> np.ndarray:
        """Whether each node's values are numbers inside their ranges."""
        is_inside = np.ones(points.shape[1:], bool)
        with np.errstate(over="ignore"):
            for u, limits in zip(points, self._objective.likelihood.ranges):
                ends = limits.constrain(np.array([u.min(), u.max()]), np)
                if not (limits.contains(ends).all() and ends[0] > np.finfo(float).tiny):
                    values = limits.constrain(u, np)
                    is_inside &= limits.contains(values)
                    is_inside &= limits.is_line | (np.abs(values) > np.finfo(float).tiny)
        return is_inside
