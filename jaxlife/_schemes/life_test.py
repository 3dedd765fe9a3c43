"""Tests of units that differ, whose lifetimes a scheme is given to censor.

All the units are on one test. A scheme that counts failures counts them across every level, and a
unit that is withdrawn is chosen at random from all that are running. Arrays are by sample and unit.

Unit i of sample k takes the number at a fixed position in a Philox stream, which NumPy promises
never to change. So a sample depends only on its key and its index.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from jaxlife._data.rows import Rows
from jaxlife._programs.memo import lazy
from jaxlife._schemes.row_distributions import RowDistributions

LIFETIMES, CENSORING, SPARES, CAUSES, WINDOWS = range(5)
"""The streams of random numbers. The windows have four."""
_WORDS_IN_A_BLOCK = 4


@dataclass(eq=False)
class LifeTest:
    """The samples from `first` on, of n units each."""

    units: RowDistributions
    n: int
    key: np.ndarray
    first: int
    size: int
    time_by_which: Callable[[float], float]
    """When a share of the units is expected to have failed, under the plan of the test."""

    @lazy
    def lives(self) -> np.ndarray:
        return self.lives_within(None, None)

    def exponentials(self, stream: int) -> np.ndarray:
        """Unit exponentials."""
        blocks = -(-self.n // _WORDS_IN_A_BLOCK)
        counter = [self.first * blocks, 0, 0, stream]
        bits = np.random.Philox(key=self.key.astype(np.uint64), counter=counter)
        words = bits.random_raw((self.size, blocks * _WORDS_IN_A_BLOCK))[:, : self.n]
        return -np.log(((words >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52)

    def lives_within(self, entry: np.ndarray | None, until: np.ndarray | None) -> np.ndarray:
        """The lifetimes, given that each lies in its unit's window."""
        units, hazards = self.units, self.exponentials(LIFETIMES)
        passed = 0.0 if entry is None else units.hazards(entry)
        if until is not None:
            with np.errstate(invalid="ignore"):
                inside = -np.expm1(passed - units.hazards(until))
            hazards = -np.log1p(np.expm1(-hazards) * np.where(inside > 0, inside, np.nan))
        lives = units.lifetimes(np.where(passed < np.inf, passed + hazards, np.nan))
        if np.isnan(lives).any():
            raise ValueError(
                f"Unit {np.isnan(lives).any(0).argmax()} has no lifetime at the true values. Check "
                "the true coefficients, any window, and the family with jl.check_family."
            )
        return lives if entry is None and until is None else np.clip(lives, entry, until)

    def clock(self, time: float | None, share: float | None) -> float:
        """The time that is given; or else that by which the share is expected to have failed."""
        if time is not None:
            self.units.support.check(time, "The test's `time`")
            return time
        return np.inf if share is None or share == 1 else self.time_by_which(share)

    def watched_until(self, ends: np.ndarray | float, lives: np.ndarray | None = None) -> Rows:
        lives = self.lives if lives is None else lives
        ends = np.floor(ends) if self.units.support.is_discrete else ends
        return bounded(np.minimum(lives, ends), np.where(lives <= ends, lives, np.inf))

    def inspected(self, times: Iterable[float], withdrawals: np.ndarray | float = np.inf) -> Rows:
        edges = np.array([-np.inf, *times, np.inf])
        place, is_seen = np.searchsorted(edges[1:-1], self.lives), self.lives <= withdrawals
        upper = np.where(is_seen, edges[place + 1], np.inf)
        return bounded(np.minimum(edges[place], withdrawals), upper)

    def withdrawals(self, removals: np.ndarray, latest: float = np.inf) -> np.ndarray | float:
        """When each unit is withdrawn. At each failure by `latest`, the running units with the
        lowest lots are. The removals are by failure, and may also be by sample."""
        if not np.any(removals):
            return np.inf
        running, lots = self.lives.copy(), self.exponentials(CENSORING)
        samples, ends = np.arange(len(lots))[:, None], np.full(lots.shape, np.inf)
        for count in removals:
            failed = running.argmin(1, keepdims=True)
            running[samples, failed] = lots[samples, failed] = np.inf
            if np.any(count):
                time, count = self.lives[samples, failed], np.reshape(count, (-1, 1))
                highest = np.take_along_axis(np.sort(lots), np.maximum(count - 1, 0), 1)
                chosen = (lots <= highest) & (count > 0) & (time <= latest)
                ends = np.where(chosen, time, ends)
                running[chosen] = lots[chosen] = np.inf
        return ends

    def failure(self, rank: int, withdrawals: np.ndarray | float = np.inf) -> np.ndarray:
        """The time of the failure of this rank, among the units that were not withdrawn first."""
        seen = np.where(self.lives <= withdrawals, self.lives, np.inf)
        return np.partition(seen, rank - 1, axis=1)[:, rank - 1, None]


def bounded(lower: np.ndarray, upper: np.ndarray) -> Rows:
    """Single units, each watched from new."""
    return Rows(lower, upper, np.ones((1, 1)), np.full((1, 1), -np.inf))
