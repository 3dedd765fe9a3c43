"""Draw and censor the lifetimes of units that differ, each in its own place.

Unit i of sample k takes the number at a fixed position in a Philox stream, which NumPy promises
never to change. So a sample depends only on its key and its index. All the units are on one test:
a scheme that counts failures counts them across every level.
"""

from typing import Any

import numpy as np

from jaxlife._data.rows import Rows
from jaxlife._data.sample import Sample, with_covariates
from jaxlife._families.family import Family
from jaxlife._families.ranges import Support
from jaxlife._programs.memo import lazy
from jaxlife._regression.covariates import Covariates
from jaxlife._schemes.independent import Inspections, RandomCensoring
from jaxlife._schemes.life_tests import (
    Complete,
    Doubly,
    Hybrid,
    Progressive,
    TypeI,
    TypeII,
    removals_of,
)
from jaxlife._schemes.scheme import Scheme, brief, rule_of
from jaxlife._simulation.rig import Units

_LIFETIMES, _CENSORING = 0, 1  # the streams
_WORDS_IN_A_BLOCK = 4
_WIDENINGS = 60  # doublings of the search for the time by which a share has failed
_SCHEMES = Complete, TypeI, TypeII, Doubly, Hybrid, Progressive, RandomCensoring, Inspections


def objection(scheme: Scheme, support: Support) -> str | None:
    """Why the scheme has no meaning for units that differ, if it has none."""
    if type(scheme) not in _SCHEMES:
        return "it is for units that are all alike"
    is_timed = isinstance(scheme, TypeI) and scheme.fraction != 1
    is_timed |= isinstance(scheme, Hybrid) and scheme.kind == 1
    if support.is_defective and not (is_timed or isinstance(scheme, RandomCensoring | Inspections)):
        return "some units never fail, so the test might never end"
    parts_ties = isinstance(scheme, Progressive) or isinstance(scheme, Doubly) and scheme.below
    if parts_ties and (support.is_discrete or support.has_atom):
        return "it needs the order of failures, and these may be tied"
    return None


class RowSource:
    """The samples of one cell. `dist` is any of its family, for the scheme's own checks."""

    def __init__(
        self, units: Units, covariates: Covariates, dist: Family, scheme: Any, key: np.ndarray
    ) -> None:
        self._units, self._covariates, self._dist, self._scheme = units, covariates, dist, scheme
        self._n, self._key = covariates.length, key.astype(np.uint64)

    def rows(self, first: int, size: int) -> Rows:
        """With bounds by sample and unit."""
        lives = self._units.lifetimes(self._hazards(_LIFETIMES, first, size))
        if np.isnan(lives).any():
            raise ValueError(
                f"Unit {np.isnan(lives).any(0).argmax()} has no lifetime at the true values: its "
                "quantile is NaN. Check the true coefficients, and the family with jl.check_family."
            )
        lower, upper = self._censored(lives, first)
        return Rows(lower, upper, np.ones((1, 1)), np.full((1, 1), -np.inf))

    def sample(self, index: int) -> Sample:
        lower, upper, *_ = self.rows(index, 1)
        sample = Sample.from_bounds(lower[0], upper[0], signed=self._units.model.support.low < 0)
        frame = self._covariates.frame()
        return with_covariates(sample, {name: frame[name].values for name in frame})

    @lazy
    def end(self) -> float:
        """The scheme's time; or that by which its share of all the units is expected to fail."""
        scheme, units = self._scheme, self._units
        if getattr(scheme, "time", None) is not None:
            units.model.support.check(scheme.time, "The test's `time`")
            return scheme.time
        if not isinstance(scheme, TypeI | Hybrid) or scheme.fraction == 1:
            return np.inf
        from scipy.optimize import brentq

        share, support = float(scheme.fraction or 0), units.model.support
        own = units.lifetimes(np.full((1, 1), -np.log1p(-share)))
        known = own[support.contains(own)]
        z = support.unconstrain(known, np) if len(known) else np.zeros(1)
        low, high, step = z.min(), z.max(), np.ptp(z) or 1.0

        def excess(z: float) -> float:
            time = support.constrain(z, np)
            return units.share_failed(np.floor(time) if support.is_discrete else time) - share

        with np.errstate(all="ignore"):
            for _ in range(_WIDENINGS):
                low, high, step = low - step, high + step, 2 * step
                if excess(low) < 0 < excess(high) and support.contains(support.constrain(high, np)):
                    time = float(support.constrain(brentq(excess, low, high, xtol=1e-14), np))
                    return float(round(time)) if support.is_discrete else time
        raise ValueError(f"For {brief(scheme)}, there is no time by which that share fails.")

    def _hazards(self, stream: int, first: int, size: int) -> np.ndarray:
        """Unit exponentials, by sample and unit."""
        blocks = -(-self._n // _WORDS_IN_A_BLOCK)
        bits = np.random.Philox(key=self._key, counter=[first * blocks, 0, 0, stream])
        words = bits.random_raw((size, blocks * _WORDS_IN_A_BLOCK))[:, : self._n]
        return -np.log(((words >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52)

    def _censored(self, lives: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
        scheme = self._scheme
        if isinstance(scheme, Inspections):
            edges = np.array([-np.inf, *scheme.times, np.inf])
            place = np.searchsorted(scheme.times, lives)
            return edges[place], edges[place + 1]
        if isinstance(scheme, RandomCensoring):
            ends = Units.alike(scheme.dist).lifetimes(self._hazards(_CENSORING, first, len(lives)))
        elif isinstance(scheme, Progressive):
            lots = self._hazards(_CENSORING, first, len(lives))
            ends = _withdrawals(lives, lots, removals_of(scheme, self._n))
        elif isinstance(scheme, Hybrid):
            ends = (np.minimum if scheme.kind == 1 else np.maximum)(
                self.end, _nth(lives, scheme.failures)
            )
        elif isinstance(scheme, TypeII | Doubly):
            ends = _nth(lives, self._reach(scheme))
        else:
            ends = np.full((1, 1), self.end)
        if self._units.model.support.is_discrete:
            ends = np.floor(ends)
        lower, upper = np.minimum(lives, ends), np.where(lives <= ends, lives, np.inf)
        if isinstance(scheme, Doubly) and scheme.below:
            start = _nth(lives, self._n - self._reach(Doubly(above=scheme.below)) + 1)
            lower, upper = np.where(lives < start, -np.inf, lower), np.maximum(upper, start)
        return lower, upper

    def _reach(self, scheme: Scheme) -> int:
        """The rank of the last failure that it sees."""
        return rule_of(scheme).lifetimes_drawn(self._dist, self._n)


def _nth(lives: np.ndarray, rank: int) -> np.ndarray:
    return np.partition(lives, rank - 1, axis=1)[:, rank - 1, None]


def _withdrawals(lives: np.ndarray, lots: np.ndarray, removals: tuple[int, ...]) -> np.ndarray:
    """When each unit is withdrawn: at a failure, the running units with the lowest lots are."""
    samples, ends = np.arange(len(lives))[:, None], np.full(lives.shape, np.inf)
    running, lots = lives.copy(), lots.copy()
    for count in removals:
        failed = running.argmin(1, keepdims=True)
        running[samples, failed] = lots[samples, failed] = np.inf
        if count:
            chosen = np.argpartition(lots, count - 1, axis=1)[:, :count]
            ends[samples, chosen] = lives[samples, failed]
            running[samples, chosen] = lots[samples, chosen] = np.inf
    return ends
