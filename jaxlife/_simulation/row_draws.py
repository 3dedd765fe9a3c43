"""Draw and censor the lifetimes of units that differ, each in its own place.

Unit i of sample k takes the number at a fixed position in a Philox stream, which NumPy promises
never to change. So a sample depends only on its key and its index.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxlife._data.causes import report_of
from jaxlife._data.rows import Rows
from jaxlife._families.family import Family
from jaxlife._messages import brief
from jaxlife._regression.covariates import Covariates
from jaxlife._samples.sample import Sample, with_covariates
from jaxlife._schemes.causes import KnownCauses, reports_of, without_causes
from jaxlife._schemes.truncated import Truncated
from jaxlife._simulation.rig import Units
from jaxlife._simulation.row_censoring import SPARES, LifeTest, observed

_LIFETIMES, _CAUSES, _WINDOWS = 0, SPARES + 1, SPARES + 2  # streams; the windows have four
_WORDS_IN_A_BLOCK = 4
_WIDENINGS = 60  # doublings of the search for the time by which a share has failed


class RowSource:
    """The samples of one cell. `dist` is any of its family, for the scheme's own checks."""

    def __init__(
        self, units: Units, covariates: Covariates, dist: Family, scheme: Any, key: np.ndarray
    ) -> None:
        self._units, self._covariates, self._dist, self._scheme = units, covariates, dist, scheme
        self._n, self._key = covariates.length, key.astype(np.uint64)
        self._times: dict[float, float] = {}

    def rows(self, first: int, size: int) -> Rows:
        """With bounds by sample and unit."""
        scheme, support = without_causes(self._scheme), self._units.model.support
        hazards = partial(self._hazards, first=first, size=size)
        entry, until, limit = _windows(scheme, self._n, hazards)
        lives = self._lifetimes(hazards(_LIFETIMES), entry, until)
        test = LifeTest(lives, self._dist, support.is_discrete, hazards, self._clock)
        bounds = observed(scheme, test) if limit is None else test.until(limit)
        rows = Rows(
            *bounds, np.ones((1, 1)), np.full((1, 1), -np.inf) if entry is None else entry, until
        )
        if isinstance(self._scheme, KnownCauses):
            rows = rows._replace(cause=self._causes(rows, np.exp(-hazards(_CAUSES))))
        return rows

    def sample(self, index: int) -> Sample:
        frame, sample = self._covariates.frame(), self.sample_of(self.rows(index, 1))
        return with_covariates(sample, {name: frame[name].values for name in frame})

    def sample_of(self, rows: Rows) -> Sample:
        """From the rows of one sample."""
        lower, upper, _, entry, until, _, bits = (
            None if x is None else np.broadcast_to(x, rows.lower.shape)[0] for x in rows
        )
        model: Any = self._units.model
        cause = None if bits is None else [report_of(b, model.causes) or None for b in bits]
        entry = None if np.isinf(rows.entry).all() else entry
        signed = model.support.low < 0
        return Sample.from_bounds(
            lower, upper, None, entry, until=until, cause=cause, signed=signed
        )

    def _lifetimes(self, hazards: np.ndarray, entry: Any, until: Any) -> np.ndarray:
        """Given that each lies in its unit's window."""
        units = self._units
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

    def _causes(self, rows: Rows, luck: np.ndarray) -> np.ndarray:
        """A bit for each cause that a failure is reported as perhaps having had."""
        reports, chances = reports_of(self._scheme.masked, self._dist)
        if not (is_exact := rows.lower == rows.upper).any() and np.isfinite(rows.upper).any():
            raise ValueError("KnownCauses needs a scheme that sees failures as they happen.")
        shares = np.where(is_exact, self._units.shares(rows.lower), 0.0)
        passed = np.cumsum(np.tensordot(chances[:, None] * reports, shares, 1), 0)[:-1] <= luck
        bits = (reports @ 2 ** np.arange(len(shares))).astype(int) % (2 ** len(shares) - 1)
        return bits[passed.sum(0)] * is_exact

    def _clock(self, time: float | None, share: float | None) -> float:
        if time is not None:
            self._units.model.support.check(time, "The test's `time`")
            return time
        if share is None or share == 1:
            return np.inf
        if share not in self._times:
            self._times[share] = self._time_by_which(share)
        return self._times[share]

    def _time_by_which(self, share: float) -> float:
        """That share of all the units is expected to have failed."""
        from scipy.optimize import brentq

        units, support = self._units, self._units.model.support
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
        raise ValueError(f"For {brief(self._scheme)}, there is no time by which that share fails.")

    def _hazards(self, stream: int, first: int, size: int) -> np.ndarray:
        """Unit exponentials, by sample and unit."""
        blocks = -(-self._n // _WORDS_IN_A_BLOCK)
        bits = np.random.Philox(key=self._key, counter=[first * blocks, 0, 0, stream])
        words = bits.random_raw((size, blocks * _WORDS_IN_A_BLOCK))[:, : self._n]
        return -np.log(((words >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52)


def _windows(scheme: Any, n: int, hazards: Callable[[int], np.ndarray]) -> tuple[Any, Any, Any]:
    """When each unit's window opens and closes, and when it is censored; or None for each."""
    if not isinstance(scheme, Truncated):
        return None, None, None

    def drawn(stream: int, time: Any) -> Any:
        if isinstance(time, Family):
            return Units.alike(time).lifetimes(hazards(stream))
        return None if time is None else np.full((1, n), time)

    given = scheme.entry, scheme.until, scheme.width, scheme.follow_up
    entry, until, width, follow_up = (drawn(*pair) for pair in enumerate(given, _WINDOWS))
    start = 0.0 if entry is None else entry
    limit = None if follow_up is None else start + follow_up
    return entry, until if width is None else start + width, limit
