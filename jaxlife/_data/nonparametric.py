"""Estimates of the survival function that assume no family."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxlife._data.interval_likelihood import Units, maximise
from jaxlife._data.sample import as_sample, distinct_rows
from jaxlife._families.ranges import UNIT

_NO_MASS = 1e-12


@dataclass(frozen=True)
class SurvivalCurve:
    """A step function: `survival[i]` holds from `times[i]` until the next time."""

    times: np.ndarray
    survival: np.ndarray
    stderr: np.ndarray
    """The standard error of each `survival`."""
    starts: np.ndarray
    """Each step falls somewhere between its start and its time; for a failure they are equal."""

    def sf(self, x: Any) -> np.ndarray:
        """The estimated survival at x."""
        steps = np.append(1.0, self.survival)[np.searchsorted(self.times, x, side="right")]
        return np.where(np.isnan(np.asarray(x, float)), np.nan, steps)[()]

    def cdf(self, x: Any) -> np.ndarray:
        """The estimated CDF at x."""
        return 1 - self.sf(x)

    def band(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise limits for `survival`, from the log(-log) scale."""
        UNIT.check(level, "`level`")
        inside = (self.survival > 0) & (self.survival < 1)
        survival = np.where(inside, self.survival, 0.5)
        reach = NormalDist().inv_cdf((1 + level) / 2) * self.stderr / survival / -np.log(survival)
        with np.errstate(over="ignore"):
            low, high = survival ** np.exp(reach), survival ** np.exp(-reach)
        return np.where(inside, low, self.survival), np.where(inside, high, self.survival)


def kaplan_meier(data: Any) -> SurvivalCurve:
    """The product-limit estimate with Greenwood's standard errors. Takes left truncation."""
    lower, upper, counts, entry = distinct_rows(as_sample(data))
    failed = lower == upper
    if (~failed & np.isfinite(upper)).any():
        raise ValueError("Kaplan-Meier takes no left- or interval-censored unit; use jl.turnbull.")
    times, index = np.unique(lower[failed], return_inverse=True)
    deaths = np.bincount(index, counts[failed], len(times))
    # A unit that fails on entering was at risk then.
    since: Any = np.where(failed & (entry == lower), np.nextafter(entry, -np.inf), entry)
    at_risk = _total_below(since, counts, times) - _total_below(lower, counts, times)
    survival = np.cumprod(1 - deaths / at_risk)
    greenwood = np.cumsum(deaths / (at_risk * np.maximum(at_risk - deaths, 1)))
    return SurvivalCurve(times, survival, survival * np.sqrt(greenwood), times)


def turnbull(data: Any) -> SurvivalCurve:
    """The nonparametric maximum likelihood estimate, for any censoring and left truncation.

    Standard errors come from the observed information of the masses that are not zero, and are
    NaN past 2,000 of those.
    """
    sample = as_sample(data)
    lower, upper, counts, entry = distinct_rows(sample)
    if ((lower == upper) | np.isinf(upper)).all():
        return kaplan_meier(sample)
    opens = np.where(lower == upper, np.nextafter(lower, -np.inf), lower)
    entry = np.minimum(entry, opens)
    # Mass lies only where an interval's start is followed at once by an end, or by an entry.
    closers = np.append(upper, entry[np.isfinite(entry)])
    edges = np.unique(np.append(opens, closers))
    innermost = np.isin(edges[:-1], opens) & np.isin(edges[1:], closers)
    starts, ends = edges[:-1][innermost], edges[1:][innermost]
    first, stop = np.searchsorted(starts, opens), np.searchsorted(ends, upper, side="right")
    units = Units(np.searchsorted(starts, entry), first, stop, counts)
    survival, stderr = maximise(units, len(ends))

    kept = -np.diff(survival, prepend=1.0) > _NO_MASS
    survival, stderr = survival[kept], stderr[kept]
    starts, ends = sample._from_zero(starts[kept]), ends[kept]
    starts = np.where(np.nextafter(starts, np.inf) == ends, ends, starts)
    finite = np.isfinite(ends)
    return SurvivalCurve(ends[finite], survival[finite], stderr[finite], starts[finite])


def _total_below(values: np.ndarray, counts: np.ndarray, times: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    return np.append(0.0, np.cumsum(counts[order]))[np.searchsorted(values[order], times)]
