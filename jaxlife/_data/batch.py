"""A batch of samples on the host, with what several estimators need of it computed once."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxlife._data.observations import Block, Observations, scatter

if TYPE_CHECKING:
    from jaxlife._data.schemes import Scheme


class Pattern(enum.IntFlag):
    """The ways in which a sample can be incomplete."""

    COMPLETE = 0
    RIGHT = enum.auto()
    """Units that outlasted every observed failure."""
    LEFT = enum.auto()
    """Units that failed before every observed failure."""
    WITHDRAWN = enum.auto()
    """Units right-censored while others went on to fail."""
    INTERVAL = enum.auto()
    """Failures whose rank among the others is unknown."""
    TRUNCATED = enum.auto()
    ANY = RIGHT | LEFT | WITHDRAWN | INTERVAL | TRUNCATED

    def __str__(self) -> str:
        words = {
            Pattern.RIGHT: "right-censored",
            Pattern.LEFT: "left-censored",
            Pattern.WITHDRAWN: "progressively or randomly censored",
            Pattern.INTERVAL: "interval-censored",
            Pattern.TRUNCATED: "left-truncated",
        }
        return " and ".join(words[flag] for flag in self) or "complete"


class Ranks(NamedTuple):
    """Each sample's failures in order, with the moments of F at them. Padding has weight 0."""

    x: np.ndarray
    weight: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    hazard_variance: np.ndarray
    """The variance of the step in cumulative hazard that ends at each failure."""
    at_risk: np.ndarray
    n: np.ndarray

    def positions(self, offset: float) -> np.ndarray:
        """(i - offset) / (n + 1 - 2 offset), at each failure's expected rank i."""
        return (self.mean * (self.n + 1) - offset) / (self.n + 1 - 2 * offset)


@dataclass
class Batch:
    """Observations whose arrays have `capacity` rows, of which the first `size` are samples."""

    observations: Observations
    size: int
    capacity: int
    schemes: "Sequence[Scheme | None]" = ()
    """How the samples were censored: one scheme for all, or one each. None is unknown."""
    memo: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, observations: Observations, size: int, capacity: int, schemes: Sequence[Any] = ()
    ) -> "Batch":
        def fill(array: np.ndarray) -> np.ndarray:
            if len(array) == capacity or len(array) != size:
                return array
            return np.concatenate([array, np.repeat(array[-1:], capacity - size, axis=0)])

        return cls(jax.tree.map(fill, observations), size, capacity, schemes)

    def total(self, block: Any) -> np.ndarray:
        """Each sample's number of units in a block, as a column."""
        return np.zeros((1, 1)) if block is None else block.weight.sum(1, keepdims=True)

    @cached_property
    def failed(self) -> np.ndarray:
        exact, _, left, interval, _ = self.observations
        return self.total(exact) + self.total(left) + self.total(interval)

    @cached_property
    def n(self) -> np.ndarray:
        return self.failed + self.total(self.observations.right)

    def each(self, column: np.ndarray) -> np.ndarray:
        """A possibly shared column, as one value for each sample."""
        return column[: self.size, 0] if len(column) > 1 else column[0].repeat(self.size)

    @cached_property
    def patterns(self) -> np.ndarray:
        exact, right, left, interval, entry = self.observations
        first, last = extent(exact)
        first_right, last_left = extent(right)[0], extent(left)[1]
        unranked = (self.total(interval) > 0) | (last_left > first)
        unranked = unranked | (self.total(left) > 0) & (self.total(exact) == 0)
        # Units withdrawn before the first failure cannot be ranked among the left-censored.
        unranked = unranked | (self.total(left) > 0) & (first_right < last_left)
        withdrawn = first_right < last
        return self.each(
            int(Pattern.RIGHT) * ((self.total(right) > 0) & ~withdrawn)
            + int(Pattern.LEFT) * ((self.total(left) > 0) & ~unranked)
            + int(Pattern.WITHDRAWN) * withdrawn
            + int(Pattern.INTERVAL) * unranked
            + int(Pattern.TRUNCATED) * (self.total(entry) > 0)
        )

    @cached_property
    def ordered(self) -> Block:
        """The failures in order, one column for each unit."""
        x, weight = self.observations.exact or Block(np.ones((self.capacity, 1)), np.zeros((1, 1)))
        if weight.max() > 1:
            repeats = np.broadcast_to(weight, x.shape).astype(np.int64)
            owner = np.repeat(np.arange(len(x)), repeats.sum(1))
            units = np.repeat(x.ravel(), repeats.ravel())
            x, weight = scatter(owner, len(x), units, np.ones(len(units)), alone=len(x) == 1)
        real = np.arange(x.shape[1]) < weight.sum(1, keepdims=True)
        ordered = np.sort(np.where(weight > 0, x, np.inf), axis=1)
        filler = np.where(real[:, :1], ordered[:, :1], x[:, :1])
        return Block(np.where(real, ordered, filler), real.astype(float))

    @cached_property
    def ranks(self) -> Ranks:
        """Exact for Type II and progressive censoring; Herd and Johnson's product limit otherwise.

        Survival falls at each failure by an independent Beta(at risk, 1) factor.
        """
        x, weight = self.ordered
        to_fail = weight.sum(1, keepdims=True) - np.arange(x.shape[1])
        at_risk = np.where(weight > 0, to_fail + self._outlasting(x), 1.0)
        if (at_risk == at_risk[:1]).all():
            at_risk = at_risk[:1]
        n, early = self.n, self.total(self.observations.left)
        if (
            len(at_risk) == 1
            and np.ptp(n) == 0
            and np.ptp(early) == 0
            and np.ptp(to_fail[:, 0]) == 0
        ):
            n, early, weight = n[:1], early[:1], weight[:1]

        log_survival = np.log1p(-early / (n + 1)) - np.cumsum(np.log1p(1 / at_risk), axis=1)
        # The log of E S^2 / (E S)^2, which gives the variance without a subtraction.
        excess = np.log1p(early / ((n - early + 1) * (n + 2)))
        excess = excess + np.cumsum(np.log1p(1 / (at_risk * (at_risk + 2))), axis=1)
        first_step = (np.arange(x.shape[1]) == 0) * early / ((n + 0.5) * (n - early + 0.5))
        return Ranks(
            x=x,
            weight=weight,
            mean=np.where(weight > 0, -np.expm1(log_survival), 0.5),
            variance=np.where(weight > 0, np.exp(2 * log_survival) * np.expm1(excess), 1.0),
            hazard_variance=weight * (1 / at_risk**2 + first_step),
            at_risk=at_risk,
            n=n,
        )

    def _outlasting(self, x: np.ndarray) -> np.ndarray:
        """How many censored units were still at risk at each ordered failure."""
        right = self.observations.right
        if right is None:
            return np.zeros((1, 1))
        if right.x.shape[1] == 1:
            return np.where(right.x >= x, right.weight, 0.0)
        times = np.concatenate([x, np.broadcast_to(right.x, (len(x), right.x.shape[1]))], axis=1)
        weights = np.zeros_like(times)
        weights[:, x.shape[1] :] = right.weight
        # A stable sort keeps a failure ahead of the units censored at the same time.
        order = np.argsort(times, axis=1, kind="stable")
        gone = np.empty_like(times)
        np.put_along_axis(gone, order, np.take_along_axis(weights, order, 1).cumsum(1), axis=1)
        return self.total(right) - gone[:, : x.shape[1]]


def extent(block: Block | None) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's earliest and latest time in a block, as columns."""
    if block is None:
        return np.full((1, 1), np.inf), np.full((1, 1), -np.inf)
    real = block.weight > 0
    return (
        np.where(real, block.x, np.inf).min(1, keepdims=True),
        np.where(real, block.x, -np.inf).max(1, keepdims=True),
    )
