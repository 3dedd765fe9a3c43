"""What each scheme sees of a test whose units differ, and whose lifetimes have been drawn.

All the units are on one test. A scheme that counts failures counts them across every level, and a
unit that is withdrawn is chosen at random from all that are running. Arrays are by sample and unit.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxlife._families.family import Family
from jaxlife._families.ranges import Support
from jaxlife._schemes.by_rank import Doubly, TypeII
from jaxlife._schemes.causes import without_causes
from jaxlife._schemes.checks import units
from jaxlife._schemes.grouped import ProgressiveInterval
from jaxlife._schemes.hybrid import AdaptiveProgressive, GeneralizedHybrid, ProgressiveHybrid
from jaxlife._schemes.independent import Inspections, RandomCensoring
from jaxlife._schemes.life_tests import Complete, Hybrid, TypeI
from jaxlife._schemes.progressive import BinomialRemovals, FirstFailure, Progressive, removals_of
from jaxlife._schemes.scheme import Scheme, rule_of
from jaxlife._schemes.truncated import Truncated
from jaxlife._simulation.rig import Units

CENSORING, SPARES = 1, 2  # the streams of random numbers that are used here
_ROUNDING = 1e-9  # so that 0.29 of 100 units is 29

Bounds = tuple[np.ndarray, np.ndarray]


class LifeTest(NamedTuple):
    lives: np.ndarray
    dist: Family
    """Any of their family, for the scheme's own checks."""
    is_discrete: bool
    hazards: Callable[[int], np.ndarray]
    """A stream's unit exponentials."""
    clock: Callable[[float | None, float | None], float]
    """A time; or else that by which a share of all the units is expected to fail."""

    @property
    def n(self) -> int:
        return self.lives.shape[1]

    def until(self, ends: Any) -> Bounds:
        """With each unit watched until its end."""
        ends = np.floor(ends) if self.is_discrete else ends
        return np.minimum(self.lives, ends), np.where(self.lives <= ends, self.lives, np.inf)

    def reach(self, scheme: Scheme) -> int:
        """The rank of the last failure that it sees."""
        return rule_of(scheme).lifetimes_drawn(self.dist, self.n)


def objection(scheme: Any, support: Support) -> str | None:
    """Why the scheme has no meaning for units that differ, if it has none."""
    scheme = without_causes(scheme)
    if type(scheme) not in _BY_SCHEME:
        return "it is for units that are all alike"
    # A Type II test that ends on a tie sees every failure at that time, and needs no order.
    if type(scheme) in (TypeII, Hybrid) or isinstance(scheme, Doubly) and not scheme.below:
        support = replace(support, is_discrete=False, has_atom=False)
    return rule_of(scheme).objection(support)


def observed(scheme: Scheme, test: LifeTest) -> Bounds:
    return _BY_SCHEME[type(scheme)](scheme, test)


def _nth(lives: np.ndarray, rank: int) -> np.ndarray:
    return np.partition(lives, rank - 1, axis=1)[:, rank - 1, None]


def _hybrid(scheme: Hybrid, test: LifeTest) -> Bounds:
    ends = test.clock(scheme.time, scheme.fraction), _nth(test.lives, scheme.failures)
    return test.until((np.minimum if scheme.kind == 1 else np.maximum)(*ends))


def _doubly(scheme: Doubly, test: LifeTest) -> Bounds:
    lower, upper = test.until(_nth(test.lives, test.reach(scheme)))
    if not scheme.below:
        return lower, upper
    start = _nth(test.lives, test.n - test.reach(Doubly(above=scheme.below)) + 1)
    return np.where(test.lives < start, -np.inf, lower), np.maximum(upper, start)


def _withdrawals(test: LifeTest, removals: Any, latest: float = np.inf) -> np.ndarray:
    """When each unit is withdrawn: at a failure by `latest`, the running units with the lowest
    lots are. The removals are by failure, and may also be by sample."""
    running, lots = test.lives.copy(), test.hazards(CENSORING)
    samples, ends = np.arange(len(lots))[:, None], np.full(lots.shape, np.inf)
    for count in removals:
        failed = running.argmin(1, keepdims=True)
        running[samples, failed] = lots[samples, failed] = np.inf
        if np.any(count):
            time, count = test.lives[samples, failed], np.reshape(count, (-1, 1))
            highest = np.take_along_axis(np.sort(lots), np.maximum(count - 1, 0), 1)
            chosen = (lots <= highest) & (count > 0) & (time <= latest)
            ends = np.where(chosen, time, ends)
            running[chosen] = lots[chosen] = np.inf
    return ends


def _failure(test: LifeTest, withdrawals: np.ndarray, rank: int) -> np.ndarray:
    return _nth(np.where(test.lives <= withdrawals, test.lives, np.inf), rank)


def _progressive(scheme: Progressive, test: LifeTest) -> Bounds:
    return test.until(_withdrawals(test, removals_of(scheme, test.n)))


def _adaptive(scheme: AdaptiveProgressive, test: LifeTest) -> Bounds:
    removals = removals_of(scheme, test.n)
    ends = _withdrawals(test, removals[:-1], test.clock(scheme.time, scheme.fraction))
    return test.until(np.minimum(ends, _failure(test, ends, len(removals))))


def _stopped(scheme: Scheme, test: LifeTest) -> Bounds:
    removals, earliest, latest, fewest = rule_of(scheme).stopping(test.n)
    ends = _withdrawals(test, removals[:-1])
    limits = (
        test.clock(*earliest) if earliest else -np.inf,
        test.clock(*latest) if latest else np.inf,
    )
    end = np.clip(_failure(test, ends, len(removals)), *limits)
    if fewest:
        end = np.maximum(end, _failure(test, ends, fewest))
    return test.until(np.minimum(ends, end))


def _binomial(scheme: BinomialRemovals, test: LifeTest) -> Bounds:
    """Each place for a spare unit lasts through a geometric number of failures."""
    failures = scheme.failures or units(scheme.fraction or 0, test.n)
    luck = np.exp(-test.hazards(SPARES)[:, failures:])
    spare = [(luck < (1 - scheme.chance) ** seen).sum(1) for seen in range(failures)]
    return test.until(_withdrawals(test, -np.diff(spare, axis=0, append=0)))


def _inspected(times: Any, test: LifeTest, withdrawals: Any = np.inf) -> Bounds:
    edges, place = np.array([-np.inf, *times, np.inf]), np.searchsorted(times, test.lives)
    is_seen = test.lives <= withdrawals
    return np.minimum(edges[place], withdrawals), np.where(is_seen, edges[place + 1], np.inf)


def _progressive_interval(scheme: ProgressiveInterval, test: LifeTest) -> Bounds:
    lots, ends = test.hazards(CENSORING), np.full(test.lives.shape, np.inf)
    for time, given in zip(scheme.times, scheme.removals or scheme.shares or ()):
        running = (test.lives > time) & np.isinf(ends)
        count = given if scheme.removals else np.floor(given * running.sum(1)[:, None] + _ROUNDING)
        ends[running & (np.where(running, lots, np.inf).argsort().argsort() < count)] = time
    return _inspected(scheme.times, test, ends)


_BY_SCHEME: dict[type, Callable[[Any, LifeTest], Bounds]] = {
    Complete: lambda _, test: test.until(np.inf),
    Truncated: lambda _, test: test.until(np.inf),  # its windows are drawn with the lifetimes
    TypeI: lambda scheme, test: test.until(test.clock(scheme.time, scheme.fraction)),
    TypeII: lambda scheme, test: test.until(_nth(test.lives, test.reach(scheme))),
    RandomCensoring: lambda scheme, test: test.until(
        Units.alike(scheme.dist).lifetimes(test.hazards(CENSORING))
    ),
    Inspections: lambda scheme, test: _inspected(scheme.times, test),
    Doubly: _doubly,
    Hybrid: _hybrid,
    Progressive: _progressive,
    FirstFailure: _progressive,  # with its groups made at random
    AdaptiveProgressive: _adaptive,
    ProgressiveHybrid: _stopped,
    GeneralizedHybrid: _stopped,
    BinomialRemovals: _binomial,
    ProgressiveInterval: _progressive_interval,
}
