"""Grids of nodes about a posterior's mode, and the check of a sum over one.

The nodes are evenly spaced in t, and lie at z = bend * sinh(t / bend) standard deviations along
each axis of the normal approximation. So they are even near the mode, and spread out fast enough
to follow a tail that falls only as a power. The rule is the trapezoid's, whose error for a smooth
integrand falls exponentially with the step.

Every other node makes a rule with twice the step, and so with about the square root of the error.
How far those coarser rules disagree is the *roughness*. A jump, a ridge or a second peak that the
nodes do not resolve shows there, and a tail that they cut short shows as weight on their rim.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jaxlife._programs.memo import lazy

# Both are per unit of step. A jump's roughness falls only as fast as the step, so it never passes.
_ROUGHNESS, _ON_THE_RIM = 0.03, 2e-4
_MOST_NODES, _MOST_NODES_OF_MANY = 3_100_000, 800_000


class Rule(NamedTuple):
    step: float
    bend: float
    half: int
    """The number of nodes on each side of the mode."""

    @property
    def length(self) -> int:
        return 2 * self.half + 1

    @property
    def t(self) -> np.ndarray:
        return self.step * np.arange(-self.half, self.half + 1)

    @property
    def reach(self) -> float:
        return float(self.z(self.step * self.half))

    @property
    def tolerance(self) -> float:
        return _ROUGHNESS * self.step

    def z(self, t: Any) -> np.ndarray:
        return self.bend * np.sinh(t / self.bend)

    def spacing(self, z: Any) -> np.ndarray:
        return self.step * np.hypot(1, z / self.bend)


_RULES = (
    Rule(0.7, 3.0, 10),
    Rule(0.45, 3.0, 20),
    Rule(0.25, 2.5, 44),
    Rule(0.16, 2.5, 72),
    Rule(0.1, 2.0, 140),
    Rule(0.05, 1.6, 440),
)


def ladder(size: int, is_alone: bool) -> tuple[Rule, ...]:
    """The rules to try in turn, for this many parameters. Each is finer and reaches further."""
    most = _MOST_NODES if is_alone else _MOST_NODES_OF_MANY
    return tuple(rule for rule in _RULES if rule.length**size <= most)


def nodes(rule: Rule, centre: np.ndarray, root: np.ndarray) -> np.ndarray:
    """By coordinate, sample and node. `root` times its transpose is each sample's covariance."""
    samples, size = centre.shape
    axes = np.ix_(np.arange(samples), *[rule.z(rule.t)] * size)
    points = np.empty((size, samples, *(rule.length,) * size))
    for j, coordinate in enumerate(points):
        moves = (root[axes[0], j, i] * axes[1 + i] for i in range(size))
        coordinate[:] = sum(moves, centre[axes[0], j])
    return points.reshape(size, samples, -1)


class Grid:
    """Some samples' posteriors on one rule. Arrays are by sample and node."""

    def __init__(self, rule: Rule, points: np.ndarray, heights: np.ndarray) -> None:
        """`heights` is the log-density in z, and is not finite where it is unknown."""
        self.rule, self.points, self.size = rule, points, len(points)
        self._remembered: dict[Any, np.ndarray] = {}
        spacings = [np.log(rule.spacing(rule.z(rule.t)))] * self.size
        self.is_unknown = ~np.isfinite(heights)
        logs = np.where(self.is_unknown, -np.inf, heights + reduce(np.add.outer, spacings).ravel())
        self.weights, self.log_total = normalised(logs)
        with np.errstate(invalid="ignore"):
            self.log_weights = logs - self.log_total[:, None]

    def remembered(self, key: Any, compute: Callable[[], np.ndarray]) -> np.ndarray:
        if key not in self._remembered:
            self._remembered[key] = compute()
        return self._remembered[key]

    def cube(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), *(self.rule.length,) * self.size)

    def error(self, terms: np.ndarray, unknown: np.ndarray | None = None) -> np.ndarray:
        """For each sample's sum of these terms, in multiples of what is acceptable."""
        sizes = np.abs(terms)
        scale = sizes.sum(1) + np.finfo(float).eps ** 0.75 * (sizes.max(1) == 0)
        rough = self._roughness(terms) / self.rule.tolerance
        return np.maximum(rough, self.rim_error(sizes, unknown)) / scale

    def rim_error(self, sizes: np.ndarray, unknown: np.ndarray | None = None) -> np.ndarray:
        """The rim is the outermost nodes, and those beside any whose values are unknown."""
        is_usual = unknown is None or not unknown.any()
        rim = self._rim if is_usual else self._beside(self.is_unknown | unknown)
        return np.vecdot(sizes, rim) / (_ON_THE_RIM * self.rule.step)

    @lazy
    def _rim(self) -> np.ndarray:
        return self._beside(self.is_unknown)

    def _beside(self, unknown: np.ndarray) -> np.ndarray:
        cube = self.cube(unknown)
        rim = cube.copy()
        for axis in range(1, self.size + 1):
            near, gaps = np.moveaxis(rim, axis, 0), np.moveaxis(cube, axis, 0)
            near[1:] |= gaps[:-1]
            near[:-1] |= gaps[1:]
            near[[0, -1]] = True
        return rim.reshape(unknown.shape).astype(float)

    def _roughness(self, terms: np.ndarray) -> np.ndarray:
        """The largest alternating sum. One may vanish by symmetry, but then its moment does not."""
        signs = (-1.0) ** np.arange(self.rule.length)
        waves = np.column_stack([np.ones(len(signs)), signs, signs * self.rule.t / 4])
        sums = self.cube(terms)
        for _ in range(self.size):
            found = sums.reshape(-1, len(signs)) @ waves
            sums = np.moveaxis(found.reshape(*sums.shape[:-1], -1), -1, 1)
        return np.abs(sums.reshape(len(terms), -1)[:, 1:]).max(1)


def normalised(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's shares of its total, and the log of that total."""
    with np.errstate(all="ignore"):
        top = logs.max(1, keepdims=True)
        shares = np.exp(logs - top)
        total = shares.sum(1, keepdims=True)
        shares /= total
        return shares, (top + np.log(total))[:, 0]
