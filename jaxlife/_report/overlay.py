"""Fits to one sample, and what any plot of them needs to know of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxlife._data.nonparametric import SurvivalCurve, turnbull
from jaxlife._data.sample import Sample, full_rows, name_of_times
from jaxlife._families.family import Family
from jaxlife._families.model import support_of
from jaxlife._inference.fit import Fit
from jaxlife._inference.missing import quietly
from jaxlife._report.canvas import POINTS, literal

BAND_POINTS = 48
BAND_STYLE: dict[str, Any] = {"color": "C0", "alpha": 0.18, "linewidth": 0}
_MARGIN = 0.05
_LONG_TAIL = 30.0  # the last time over the middle one, beyond which time is drawn on a log scale


@dataclass(frozen=True)
class Window:
    """The ages after the first entry and up to the last `until`: data say nothing of others.

    A nonparametric curve is that of the units which fail within it, so a distribution must be cut
    to the same window before the two are compared.
    """

    start: float
    end: float

    @classmethod
    def of(cls, sample: Sample) -> "Window":
        rows = full_rows(sample, ())
        present = rows.mass > 0
        return cls(float(rows.entry[present].min()), float(sample.until[present].max()))

    @property
    def condition(self) -> str:
        """Words to follow the name of an axis."""
        parts = [f"survival to {self.start:.6g}"] * bool(np.isfinite(self.start))
        parts += [f"failure by {self.end:.6g}"] * bool(np.isfinite(self.end))
        return f", given {' and '.join(parts)}" if parts else ""

    def _logs(self, dist: Family) -> tuple[float, float]:
        """The log-survival at its start, and the share of those survivors that fail within it."""
        before = float(dist.logsf(self.start)) if np.isfinite(self.start) else 0.0
        return before, -np.expm1(float(dist.logsf(self.end)) - before) if self.end < np.inf else 1.0

    def cdf(self, dist: Family, x: Any) -> np.ndarray:
        before, within = self._logs(dist)
        return np.clip(-np.expm1(np.asarray(dist.logsf(x)) - before) / within, 0.0, 1.0)

    def pdf(self, dist: Family, x: Any) -> np.ndarray:
        before, within = self._logs(dist)
        return np.exp(np.asarray(dist.logpdf(x)) - before) / within

    def widened(self, dist: Family, shares: Any) -> np.ndarray:
        """From shares of the units that fail within it, to shares of all."""
        before, within = self._logs(dist)
        with np.errstate(divide="ignore"):
            return -np.expm1(before + np.log1p(-within * np.asarray(shares)))

    def traced_cdf(self, dist: Any, x: Any) -> Any:
        """`cdf`, spelt so that it can be given an interval."""
        if not self.condition:
            return dist.cdf(x)
        failed = 1 - dist.sf(x) / dist.sf(self.start) if np.isfinite(self.start) else dist.cdf(x)
        if self.end == np.inf:
            return failed
        return failed / Window(self.start, np.inf).traced_cdf(dist, self.end)


class Overlay:
    """From one fit, a list of them, or a dict of them by label."""

    def __init__(self, fits: Any, level: float | None = None, method: str = "wald") -> None:
        listed = list(fits.values()) if isinstance(fits, Mapping) else fits
        listed = list(listed) if isinstance(listed, list | tuple) else [listed]
        if not listed or not all(isinstance(fit, Fit) for fit in listed):
            raise ValueError("Give a fit from jl.fit, a list of them, or a dict of them by label.")
        if any(fit.sample != listed[0].sample for fit in listed[1:]):
            raise ValueError("These fits are to different data. Draw each with its own call.")
        has_methods = len({fit.method for fit in listed}) > 1
        names = [fit.family.__name__ + f" ({fit.method})" * has_methods for fit in listed]
        self.fits: list[tuple[str, Fit]] = [
            (literal(f"{name}{'' if fit.converged else f' [{fit.status}]'}"), fit)
            for name, fit in zip(fits if isinstance(fits, Mapping) else names, listed)
        ]
        """Each with its label."""
        self.first: Fit = listed[0]
        self.sample, self.support = self.first.sample, support_of(self.first.family)
        self.window, self.time_name = Window.of(self.sample), name_of_times(self.sample) or "time"
        self.level, self.method = level, method

    @cached_property
    def curve(self) -> SurvivalCurve:
        return turnbull(self.sample)

    @property
    def curve_name(self) -> str:
        return "Kaplan–Meier" if (self.curve.starts == self.curve.times).all() else "Turnbull"

    @cached_property
    def times(self) -> np.ndarray:
        """Every time at which a unit was seen to fail or to be working, in order."""
        rows = full_rows(self.sample, ())
        bounds = np.stack([rows.lower, rows.last_possible])[:, rows.mass > 0]
        return np.unique(bounds[np.isfinite(bounds)])

    @property
    def has_long_tail(self) -> bool:
        is_plain = self.times[0] > 0 and not self.support.is_discrete
        return bool(is_plain and self.times[-1] > _LONG_TAIL * np.median(self.times))

    def grid(self, count: int = POINTS, is_logged: bool = False) -> np.ndarray:
        """Times that cover the data, from the start of life if that is near."""
        first, last = self.times[[0, -1]]
        width = last - first or abs(last) or 1.0
        start = max(self.support.low, self.window.start)
        if self.support.low < 0 <= first and self.support.moves:
            start = max(start, min(0.0, float(self.first.dist.support[0])))
        if not first - start < width:
            start = first - _MARGIN * width
        end = min(self.support.high, self.window.end, last + _MARGIN * width)
        if self.support.is_discrete:
            ends = np.floor(start), min(np.ceil(end), self.support.high - 1)
            return np.unique(np.round(np.linspace(*ends, count)))
        if is_logged:
            return np.geomspace(max(start, first / 2), end, count)
        return np.linspace(start, end, count)

    @property
    def line_style(self) -> dict[str, Any]:
        return {"drawstyle": "steps-post"} if self.support.is_discrete else {}

    @property
    def has_band(self) -> bool:
        """Several bands would hide each other."""
        return self.level is not None and len(self.fits) == 1 and self.first.converged

    def band(self, function: Callable[[Any], Any], scale: str | None = None) -> np.ndarray:
        """The first fit's lower and upper limits. Where there are none, they are NaN."""
        assert self.level is not None
        is_scaled = self.method == "wald" and self.first.posterior is None
        with quietly():
            scale = scale if is_scaled else None
            return np.array(self.first.interval(function, self.level, self.method, scale=scale))

    @property
    def band_label(self) -> str:
        assert self.level is not None
        method = "" if self.method == "wald" else f" ({self.method})"
        return f"{100 * self.level:.10g}% bounds{method}"

    def shade(self, ax: Any, x: np.ndarray, limits: np.ndarray, is_stepped: bool = False) -> None:
        if self.support.moves:
            # Beside an estimated end a tail's log has no bounded slope, and Wald's limits explode.
            limits = np.where((x >= self.times[0]) & (x <= self.times[-1]), limits, np.nan)
        if np.isfinite(limits).all(0).any():
            step = "post" if is_stepped else None
            ax.fill_between(x, *limits, step=step, label=self.band_label, **BAND_STYLE)
