"""Estimates of the survival function that assume no family."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxlife._data.sample import as_sample, distinct_rows
from jaxlife._families.ranges import UNIT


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
        return np.append(1.0, self.survival)[np.searchsorted(self.times, x, side="right")]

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
    seen = np.searchsorted(starts, opens), np.searchsorted(ends, upper, side="right")
    reachable = np.searchsorted(starts, entry), np.full(len(counts), len(ends))
    mass = _self_consistent(seen, reachable, counts, len(ends))

    kept = mass > 1e-9
    survival = np.clip(1 - np.cumsum(mass[kept]) / mass[kept].sum(), 0.0, 1.0)
    stderr = _stderr(mass, kept, seen, reachable, counts)
    starts, ends = sample._from_zero(starts[kept]), ends[kept]
    starts = np.where(np.nextafter(starts, np.inf) == ends, ends, starts)
    finite = np.isfinite(ends)
    return SurvivalCurve(ends[finite], survival[finite], stderr[finite], starts[finite])


Span = tuple[Any, Any]


def _total_below(values: np.ndarray, counts: np.ndarray, times: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    return np.append(0.0, np.cumsum(counts[order]))[np.searchsorted(values[order], times)]


def _within(mass: np.ndarray, span: Span) -> np.ndarray:
    above = np.append(np.cumsum(mass[::-1])[::-1], 0.0)
    return np.maximum(above[span[0]] - above[span[1]], 1e-300)


def _self_consistent(seen: Span, reachable: Span, counts: np.ndarray, size: int) -> np.ndarray:
    def pull(mass: np.ndarray, span: Span) -> np.ndarray:
        share = counts / _within(mass, span)
        steps = np.bincount(span[0], share, size + 1) - np.bincount(span[1], share, size + 1)
        return np.maximum(np.cumsum(steps)[:-1], 1e-300)

    mass = np.full(size, 1 / size)
    for _ in range(200_000):
        updated = mass * pull(mass, seen) / pull(mass, reachable)
        previous, mass = mass, updated / updated.sum()
        if np.abs(mass - previous).max() < 1e-12:
            return mass
    if np.abs(mass - previous).max() > 1e-8:
        raise ValueError("Turnbull's iteration did not settle: these data do not determine it.")
    return mass


def _stderr(
    mass: np.ndarray, kept: np.ndarray, seen: Span, reachable: Span, counts: np.ndarray
) -> np.ndarray:
    """The likelihood is a sum of logs of differences of survivals, so its Hessian is direct."""
    size = int(kept.sum())
    if size > 2000:
        return np.full(size, np.nan)
    position = np.append(0, np.cumsum(kept))
    information = np.zeros((size + 1, size + 1))
    for span, sign in ((seen, 1.0), (reachable, -1.0)):
        i, j = position[span[0]], position[span[1]]
        curvature = sign * counts / _within(mass, span) ** 2
        for rows, columns, side in ((i, i, 1), (j, j, 1), (i, j, -1), (j, i, -1)):
            np.add.at(information, (rows, columns), side * curvature)
    try:
        variance = np.diag(np.linalg.inv(information[1:-1, 1:-1]))
    except np.linalg.LinAlgError:
        return np.full(size, np.nan)
    return np.append(np.sqrt(np.where(variance > 0, variance, np.nan)), 0.0)
