"""An atlas of a model: where a spread of its members put their mass, and how to move them.

It is built from the log-density alone, so no family needs starting values of its own. A member
can be stretched, and on the real line shifted, by moving its parameters along the direction that
leaves the density unchanged in the new units. Least squares on the scores finds that direction.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlife._families.derived import line_logpdf
from jaxlife._families.model import Model
from jaxlife._numerics.programs import Program, shared

_GRID = 128
_ZOOMS = 5
_DEPTH = 16.0


class Flow(NamedTuple):
    """For each member, the parameters' velocity, and the share of the move that it misses."""

    velocity: np.ndarray
    error: np.ndarray


class Atlas:
    """Positions are on the data's axis: the log of a lifetime, or a signed value itself."""

    def __init__(self, model: Model, fixed: tuple[float, ...]) -> None:
        self.on_line = model.family._range.is_line
        self.members = _members(len(model.free))
        self._evaluate = lambda *args: np.asarray(_program(model)(np.array(fixed), *args), float)
        self._summaries: dict[float, tuple[np.ndarray, np.ndarray]] = {}
        with np.errstate(all="ignore"):
            z, self.mass = self._locate()
            self.axis = np.sinh(z) if self.on_line else z
            scores = np.stack(
                [self._derivative(z, e, 0.0) for e in np.eye(len(model.free))], axis=2
            )
            self.shift, self.stretch = self._flows(z, scores)
            self.rank, self.redundant = _identification(scores)
            self.dimension = self._dimensions(np.array([r.is_line for r in model.ranges]))
        self.shifts_freely = (self.shift.error < 1e-4).sum() > np.isfinite(
            self.mass[:, 0]
        ).sum() / 2
        self.oddness = (self._unmovable() ** 2).sum(1)

    def summary(self, share: float) -> tuple[np.ndarray, np.ndarray]:
        """Each member's mean and log standard deviation, within its lowest `share` of mass."""
        if share not in self._summaries:
            with np.errstate(all="ignore"):
                mass = np.diff(np.minimum(np.cumsum(self.mass, 1), share), prepend=0.0) / share
                mean = (mass * self.axis).sum(1)
                variance = (mass * (self.axis - mean[:, None]) ** 2).sum(1)
                self._summaries[share] = mean, np.log(variance) / 2
        return self._summaries[share]

    def _locate(self) -> tuple[np.ndarray, np.ndarray]:
        """Zoom a grid in on each member's mass."""
        count, steps = len(self.members), np.linspace(0, 1, _GRID)
        low, high = np.full(count, -100.0), np.full(count, 100.0)
        for _ in range(_ZOOMS):
            z = low[:, None] + (high - low)[:, None] * steps
            heights = self._evaluate(self.members, z, 0 * self.members, 0.0)[0]
            heights = np.where(np.isfinite(heights), heights, -np.inf)
            heights -= heights.max(1, keepdims=True)
            alive, step = heights > -_DEPTH, (high - low) / (_GRID - 1)
            low, high = (
                low + step * (alive.argmax(1) - 1),
                high - step * (alive[:, ::-1].argmax(1) - 1),
            )
        mass = np.exp(heights)
        mass /= mass.sum(1, keepdims=True)
        lost = ~(mass.max(1) < 0.5) | (mass[:, 0] + mass[:, -1] > 0.02)
        return z, np.where(lost[:, None] & ~lost.all(), np.nan, mass)

    def _derivative(self, z: np.ndarray, direction: Any, along: float) -> np.ndarray:
        """A directional derivative of the log-density, weighted for least squares."""
        slopes = self._evaluate(self.members, z, 0 * self.members + direction, along)[1]
        return np.nan_to_num(np.sqrt(self.mass) * slopes, posinf=0.0, neginf=0.0)

    def _flows(self, z: np.ndarray, scores: np.ndarray) -> tuple[Flow, Flow]:
        sizes = np.linalg.norm(scores, axis=1, keepdims=True) + 1e-300
        inverse = np.linalg.pinv(np.nan_to_num(scores / sizes), rcond=1e-9)

        def flow(change: np.ndarray) -> Flow:
            change = np.nan_to_num(change)
            velocity = -(inverse @ change[..., None])[..., 0] / sizes[:, 0]
            missed = (scores @ velocity[..., None])[..., 0] + change
            error = np.linalg.norm(missed, axis=1) / np.linalg.norm(change, axis=1)
            usable = error < 0.5
            return Flow(np.where(usable[:, None], velocity, 0.0), np.where(usable, error, 1.0))

        root, slope = np.sqrt(self.mass), self._derivative(z, 0.0, 1.0)
        if not self.on_line:
            return flow(slope), Flow(0 * self.members, np.ones(len(z)))
        slope = (slope - root * np.tanh(z)) / np.cosh(z)
        return flow(slope), flow((self.axis - self.summary(1.0)[0][:, None]) * slope + root)

    def _dimensions(self, is_real: np.ndarray) -> np.ndarray:
        """The power of the data's unit that each real parameter carries: 1 for a location."""
        flow = self.shift
        exact = (flow.error < 1e-4) & (np.abs(self.members) > 1e-3).all(1)
        if not exact.any():
            return np.zeros(len(is_real))
        if self.on_line:
            return 1.0 * (is_real & (np.median(np.abs(flow.velocity[exact]), axis=0) > 1e-3))
        ratios = flow.velocity[exact] / self.members[exact]
        typical = np.median(ratios, axis=0)
        steady = np.median(np.abs(ratios - typical), axis=0) < 1e-3
        return np.where(is_real & steady, typical.round(3), 0.0)

    def _unmovable(self) -> np.ndarray:
        """The members without their component along the flows, which a move will change anyway."""
        rest = self.members
        for velocity, error in (self.shift, self.stretch):
            length = (velocity**2).sum(1, keepdims=True) + 1e-300
            along = (rest * velocity).sum(1, keepdims=True) / length
            rest = rest - np.where(error[:, None] < 1e-4, along * velocity, 0.0)
        return rest


def _identification(scores: np.ndarray) -> tuple[int, np.ndarray]:
    """How many parameters the density can tell apart, and which it cannot: dependent scores."""
    size = scores.shape[2]
    scaled = np.nan_to_num(scores / np.linalg.norm(scores, axis=1, keepdims=True))
    _, singular, directions = np.linalg.svd(scaled, full_matrices=False)
    ranks = (singular > 1e3 * jax.numpy.finfo(float).eps).sum(1)
    rank = int(np.quantile(ranks[ranks > 0], 0.8)) if ranks.any() else size
    null = np.abs(directions[ranks == rank, rank:]).max(1, initial=0.0)
    return rank, (null > 1e-3).sum(0) > len(null) / 2


@shared
def atlas_of(model: Model, fixed: tuple[float, ...]) -> Atlas:
    return Atlas(model, fixed)


@shared
def _program(model: Model) -> Program:
    def evaluate(fixed: Array, u: Array, z: Array, direction: Array, along: Array) -> Array:
        def height(at: Array, points: Array) -> Array:
            return line_logpdf(model.dist(at.T[..., None], fixed), points)

        return jax.numpy.stack(jax.jvp(height, (u, z), (direction, along + 0 * z)))

    return Program(evaluate, brief=True)


@cache
def _members(size: int) -> np.ndarray:
    """Evenly scattered unconstrained points, dense near 0 and reaching to about +-12."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (size + 1))
    steps = root ** -np.arange(1, size + 1)
    uniform = (0.5 + np.arange(min(96 * size, 384))[:, None] * steps) % 1
    logistic = np.log(uniform / (1 - uniform))
    return np.clip(logistic * (1 + np.abs(logistic) / 3), -12, 12)
