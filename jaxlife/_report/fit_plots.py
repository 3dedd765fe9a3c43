"""Plots that set a fit beside its data."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlife._data.nonparametric import SurvivalCurve, turnbull
from jaxlife._data.sample import as_sample, distinct_rows, is_complete, is_signed, rows_of
from jaxlife._families.parametric import unknown_name
from jaxlife._inference.fit import Fit
from jaxlife._report.canvas import POINTS, axes, finish, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DATA = "0.35"
_MOST_BINS = 60
_PAPER_TICKS = np.array([1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 0.8, 0.95, 0.999])


def fitted(fits: Any, kind: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """One fit, or a list of fits to one sample, over the data.

    `kind` is `"density"`, over a histogram; `"survival"` or `"cdf"`, over Kaplan-Meier or
    Turnbull with a 95% band; or `"pp"`, `"qq"`, `"probability"` or `"ttt"`. The default is the
    density for a complete sample, and the survival function otherwise.
    """
    fits = _listed(fits)
    sample = fits[0].sample
    kind = kind or ("density" if is_complete(sample) else "survival")
    others = {"pp": pp, "qq": qq, "probability": probability_paper, "ttt": ttt}
    if kind in others:
        return others[kind](fits, ax=ax)
    if kind not in ("density", "survival", "cdf"):
        raise unknown_name("kind of plot", kind, ["density", "survival", "cdf", *others])
    if kind == "density" and not is_complete(sample):
        raise ValueError('A histogram would misrepresent censored data. Use kind="survival".')
    ax, x = axes(ax), _grid(fits[0])
    if kind == "density":
        times, _, counts, _ = distinct_rows(sample)
        style: Any = {"density": True, "color": "0.85", "edgecolor": "w"}
        heights: Any = ax.hist(times, _bins(times, counts), weights=counts, **style)[0]
        for fit in fits:
            ax.plot(x, fit.dist.pdf(x), label=_label(fit, fits))
        ax.set_ylim(0, min(ax.get_ylim()[1], 2 * heights.max()))
        return finish(ax, "time", "density")

    def oriented(values: Any) -> Any:
        return values if kind == "survival" else 1 - values

    curve = turnbull(sample)
    times = np.concatenate([x[:1], np.column_stack([curve.starts, curve.times]).ravel(), x[-1:]])
    middle, low, high = (
        oriented(np.repeat(np.append(1.0, s), 2)) for s in (curve.survival, *curve.band())
    )
    name = "Kaplan-Meier" if (curve.starts == curve.times).all() else "Turnbull"
    ax.plot(times, middle, color=_DATA, linewidth=1, label=f"{name}, with 95% band")
    ax.fill_between(times, low, high, color=_DATA, alpha=0.15, linewidth=0)
    for fit in fits:
        ax.plot(x, oriented(_survival(fit, x)), label=_label(fit, fits))
    given = ", given first entry" if np.isfinite(rows_of(sample)[3]).all() else ""
    return finish(ax, "time", ("survival" if kind == "survival" else "CDF") + given)


def pp(fits: Any, ax: "Axes | None" = None) -> "Axes":
    """The fitted CDF at each failure against the nonparametric one."""
    fits, ax = _listed(fits), axes(ax)
    times, shares = _positions(turnbull(fits[0].sample))
    for fit in fits:
        ax.plot(shares, 1 - _survival(fit, times), "o", markersize=4, label=_label(fit, fits))
    ax.axline((0, 0), slope=1, color=_DATA, linewidth=1)
    return finish(ax, "observed probability", "fitted probability")


def qq(fits: Any, ax: "Axes | None" = None) -> "Axes":
    """Each failure time against the fitted quantile at its position."""
    fits, ax = _listed(fits), axes(ax)
    times, shares = _positions(turnbull(fits[0].sample))
    for fit in fits:
        quantiles = fit.dist.quantile(1 - (1 - shares) * _reached(fit))
        ax.plot(quantiles, times, "o", markersize=4, label=_label(fit, fits))
    ax.axline((times[0], times[0]), slope=1, color=_DATA, linewidth=1)
    return finish(ax, "fitted quantile", "observed time")


def probability_paper(fits: Any, ax: "Axes | None" = None) -> "Axes":
    """Weibull paper, on which a Weibull CDF is straight. On the real line, time is not logged."""
    fits, ax = _listed(fits), axes(ax)
    times, shares = _positions(turnbull(fits[0].sample))
    logged = fits[0].family.support[0] >= 0
    x = np.geomspace(times[0] / 1.2, times[-1] * 1.2, POINTS) if logged else _grid(fits[0])

    def height(p: Any) -> Any:
        with np.errstate(divide="ignore"):
            return np.log(-np.log1p(-p))

    ax.plot(times, height(shares), "o", color=_DATA, markersize=4)
    for fit in fits:
        ax.plot(x, height(1 - _survival(fit, x)), label=_label(fit, fits))
    ax.set_yticks(height(_PAPER_TICKS), [f"{100 * p:g}" for p in _PAPER_TICKS])
    ax.set(xscale="log" if logged else "linear", ylim=height(shares[[0, -1]]) + [-0.7, 0.7])
    ax.grid(alpha=0.3, which="both")
    return finish(ax, "time", "failed (%)")


def ttt(data: Any, ax: "Axes | None" = None) -> "Axes":
    """The scaled total time on test of a sample, or of fits and their sample.

    A concave curve means a rising hazard, a convex one a falling hazard, and convex then concave a
    bathtub. Both axes are scaled to the last failure.
    """
    first = data[0] if isinstance(data, list | tuple) else data
    fits = _listed(data) if hasattr(first, "dist") else []
    sample, ax = fits[0].sample if fits else as_sample(data), axes(ax)
    curve = turnbull(sample)
    if is_signed(sample) or not len(curve.times):
        raise ValueError("Total time on test needs positive lifetimes, and at least one failure.")
    origin = sample.entry.min()
    totals = np.cumsum(np.append(1.0, curve.survival[:-1]) * np.diff(curve.times, prepend=origin))
    reach = 1 - curve.survival[-1]
    shares = np.append(0, 1 - curve.survival) / reach
    ax.plot(
        shares, np.append(0, totals / totals[-1]), "o-", color=_DATA, markersize=3, label="data"
    )
    for fit in fits:
        p = np.linspace(0, 1 - 1e-6, POINTS) * reach
        x = np.asarray(fit.dist.quantile(1 - (1 - p) * _reached(fit)))
        area = np.append(0, np.cumsum((1 - (p[1:] + p[:-1]) / 2) * np.diff(x)))
        ax.plot(p / reach, area / area[-1], label=_label(fit, fits))
    ax.axline((0, 0), slope=1, color=_DATA, linewidth=1, linestyle=":")
    return finish(ax, "share of failures", "scaled total time on test")


def _listed(fits: Any) -> "list[Fit]":
    fits = list(fits) if isinstance(fits, list | tuple) else [fits]
    if any(fit.sample != fits[0].sample for fit in fits[1:]):
        raise ValueError("These fits are to different data. Draw each with its own call.")
    return fits


def _label(fit: Fit, fits: "list[Fit]") -> str:
    method = f" ({fit.method})" if len({other.method for other in fits}) > 1 else ""
    return literal(fit.family.__name__ + method + ("" if fit.converged else f" [{fit.status}]"))


def _bins(times: np.ndarray, counts: np.ndarray) -> int:
    """The more of Sturges's number and Freedman and Diaconis's, for ordered times with counts."""
    n = counts.sum()
    low, high = times[np.searchsorted(np.cumsum(counts), [n / 4, 3 * n / 4])]
    by_spread = np.ptp(times) * np.cbrt(n) / (2 * (high - low)) if high > low else 0.0
    return math.ceil(min(_MOST_BINS, max(np.log2(n) + 1, min(by_spread, 2 * np.sqrt(n)))))


def _grid(fit: Fit) -> np.ndarray:
    rows, (low, high) = rows_of(fit.sample), fit.family.support
    times = rows[:2][np.isfinite(rows[:2])]
    margin = 0.05 * np.ptp(times)
    start = max(low, rows[3].min())
    if not times.min() - start < np.ptp(times):
        start = times.min() - margin
    return np.linspace(start, min(high, times.max() + margin), POINTS)


def _reached(fit: Fit) -> float:
    """The chance of lasting until the first entry, before which the data say nothing."""
    first = rows_of(fit.sample)[3].min()
    return float(fit.dist.sf(first)) if np.isfinite(first) else 1.0


def _survival(fit: Fit, x: np.ndarray) -> np.ndarray:
    return np.minimum(np.asarray(fit.dist.sf(x)) / _reached(fit), 1.0)


def _positions(curve: SurvivalCurve) -> tuple[np.ndarray, np.ndarray]:
    """The middle of the step at a failure, and the top of the step at the end of an interval."""
    middle = (np.append(1.0, curve.survival[:-1]) + curve.survival) / 2
    shares = 1 - np.where(curve.starts == curve.times, middle, curve.survival)
    if not (shares < 1).any():
        raise ValueError("These data give no point at which the CDF is between 0 and 1.")
    return curve.times[shares < 1], shares[shares < 1]
