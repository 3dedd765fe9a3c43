"""Plots of a regression: its residuals and coefficients, and the two plots of a life test."""

import re
from copy import copy
from dataclasses import replace
from inspect import signature
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlife._data.nonparametric import turnbull
from jaxlife._data.sample import Sample, name_of_times, with_covariates
from jaxlife._families.parametric import unknown_name
from jaxlife._families.ranges import UNIT
from jaxlife._regression.covariates import Covariates, Factor
from jaxlife._regression.formulas import ZERO_CELSIUS
from jaxlife._regression.residuals import hazard_bounds
from jaxlife._regression.result import Regression, fitted_of
from jaxlife._regression.setting import one_row
from jaxlife._report.canvas import DATA_COLOUR, POINTS, axes, finish, literal
from jaxlife._report.positions import step_middles
from jaxlife._report.regression_report import ratios

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LEVELS, _STRESSES = 12, 60
_LEVEL = 0.95


def regression_plot(regression: Regression, kind: Any, ax: "Axes | None", **options: Any) -> "Axes":
    kind = kind or "residuals"
    if kind not in _PLOTS:
        raise unknown_name("kind of plot", kind, _PLOTS)
    known = list(signature(_PLOTS[kind]).parameters)[2:]
    if others := [name for name in options if name not in known]:
        raise ValueError(
            f"The {kind} plot takes {', '.join(known) or 'no options'}, not {others[0]}."
        )
    drawn = _PLOTS[kind](regression, ax, **options)
    if not regression.converged:
        drawn.set_title(f"{regression.status}: this is not an estimate")
    return drawn


def _residuals(regression: Regression, ax: "Axes | None") -> "Axes":
    (low, high), rows = hazard_bounds(fitted_of(regression)), fitted_of(regression).setting.rows
    bounds = np.maximum(low, 0.0), np.maximum(high, np.maximum(low, np.finfo(float).tiny))
    residuals = Sample.from_bounds(*bounds, rows.counts, weights=rows.weights)
    (times, shares, _), ax = step_middles(residuals, turnbull(residuals)), axes(ax)
    ax.plot(times, -np.log1p(-shares), "o", markersize=4)
    ax.axline((0, 0), slope=1, color=DATA_COLOUR, linewidth=1)
    return finish(ax, "Cox-Snell residual", "cumulative hazard of the residuals")


def _coefficients(regression: Regression, ax: "Axes | None") -> "Axes":
    layout, (title, logs), ax = fitted_of(regression).layout, ratios(regression), axes(ax)
    names, ends = layout.names[len(layout.constants) :], regression.confint(_LEVEL)
    are_ratios = regression.converged and len(logs) == len(names)
    values = np.array([[regression.params[name], *ends[name]] for name in names]).reshape(-1, 3).T
    middle, low, high = np.exp(values) if are_ratios else values
    ax.hlines(range(len(names)), low, high)
    ax.plot(middle, range(len(names)), "o")
    ax.axvline(float(are_ratios), color=DATA_COLOUR, linewidth=1)
    ax.set_yticks(range(len(names)), list(map(literal, names)))
    ax.set(xscale="log" if are_ratios else "linear", ylim=(len(names), -1))
    return finish(ax, f"{title if are_ratios else 'coefficient'}, with 95% interval", "")


def _life_stress(
    regression: Regression,
    ax: "Axes | None",
    use: Any = None,
    stress: str | None = None,
    p: Any = (0.1, 0.5, 0.9),
) -> "Axes":
    setting, shares = fitted_of(regression).setting, np.atleast_1d(p).astype(float)
    UNIT.check(shares, "`p`")
    stress, held = _stress(setting.covariates, stress), _conditions(regression, use)
    x = setting.covariates.columns[stress].astype(float)
    ends = np.append(x, held[stress])
    grid = np.linspace(ends.min(), ends.max(), _STRESSES)
    found = regression.predict(lambda d: d.quantile(shares), _LEVEL, at=held | {stress: grid})
    life, _, low, high = found.iloc[:, -4:].to_numpy().T.reshape(4, len(grid), -1)
    ax = axes(ax)
    for i, share in enumerate(shares):
        ax.plot(grid, life[:, i], color=f"C{i}", label=f"{100 * share:g}% failed")
        ax.fill_between(grid, low[:, i], high[:, i], color=f"C{i}", alpha=0.15, linewidth=0)
    lower, upper, shown = regression.sample.lower, regression.sample.upper, setting.rows.mass > 0
    is_left, is_right = np.isinf(setting.rows.lower), np.isinf(upper)
    kinds = [(lower == upper, lower, "o", "failed"), (is_right, lower, "^", "still running")]
    for chosen, times, marker, label in [*kinds, (is_left & ~is_right, upper, "v", "failed by")]:
        if (chosen := chosen & shown).any():
            style: Any = {
                "color": DATA_COLOUR,
                "markersize": 4,
                "fillstyle": "none" if marker != "o" else None,
            }
            ax.plot(x[chosen], times[chosen], marker, label=label, **style)
    if (between := shown & (lower < upper) & ~is_left & ~is_right).any():
        ax.vlines(x[between], lower[between], upper[between], DATA_COLOUR, label="failed between")
    if use is not None:
        ax.axvline(held[stress], color=DATA_COLOUR, linestyle=":", label="use")
    _straighten(ax, str(regression.formula), stress)
    ax.set_yscale("log" if np.nanmin(life) > 0 and (upper > 0).all() else "linear")
    others = _label({name: value for name, value in held.items() if name != stress})
    return finish(ax, stress + (others and f" (lines at {others})"), "time, with 95% bands")


def _stress(covariates: Covariates, stress: str | None) -> str:
    numeric = [name for name, c in covariates.columns.items() if not isinstance(c, Factor)]
    if not numeric:
        raise ValueError('A life-stress plot needs a covariate of numbers. Try kind="probability".')
    if stress is None and len(numeric) > 1:
        raise ValueError(
            f"Say which covariate to plot against, with stress=: {', '.join(numeric)}."
        )
    if stress not in (None, *numeric):
        raise unknown_name("stress", stress, numeric)
    return stress or numeric[0]


def _conditions(regression: Regression, use: Any) -> dict[str, Any]:
    """Those of use; or else each covariate's median or first level."""
    fitted = fitted_of(regression)
    if use is None:
        columns = fitted.setting.covariates.columns
        return {
            n: c.levels[0] if isinstance(c, Factor) else np.sort(c)[len(c) // 2]
            for n, c in columns.items()
        }
    return one_row(fitted.layout, use, "use")


def _label(values: dict[str, Any]) -> str:
    return ", ".join(
        f"{n} {v:g}" if isinstance(v, float) else f"{n} {v}" for n, v in values.items()
    )


def _straighten(ax: "Axes", formula: str, stress: str) -> None:
    """Space the stresses as the formula transforms them."""

    def is_inside(calls: str) -> bool:
        return bool(re.search(rf"\b({calls})\(\s*`?{re.escape(stress)}`?\s*\)", formula))

    if is_inside("arrhenius|eyring"):
        pair = (lambda c: -1 / (c + ZERO_CELSIUS)), (lambda z: -1 / z - ZERO_CELSIUS)
        ax.set_xscale("function", functions=pair)
    elif is_inside("log|log10|log2"):
        ax.set_xscale("log")


def _probability(regression: Regression, ax: "Axes | None", use: Any = None) -> "Axes":
    from jaxlife._report.paper import paper_for
    from jaxlife._report.probability_plot import paper_positions

    covariates = fitted_of(regression).setting.covariates
    keys = [c.codes if isinstance(c, Factor) else c for c in covariates.columns.values()]
    table = np.column_stack([np.zeros(covariates.length), *keys])
    _, firsts, level = np.unique(table, axis=0, return_index=True, return_inverse=True)
    if len(firsts) > _MOST_LEVELS:
        raise ValueError(
            f"The covariates have {len(firsts):,} levels, and probability paper shows at most "
            f'{_MOST_LEVELS}. Try kind="residuals".'
        )
    groups = with_covariates(copy(regression.sample), {"level": level.ravel()}).groups("level")
    conditions = {index: covariates.row(firsts[index]) for index in groups}
    usual = None if use is None else _conditions(regression, use)
    dists = [regression.at(row) for row in (*conditions.values(), *filter(None, [usual]))]
    rows = fitted_of(regression).setting.rows
    ends = np.hstack(
        [rows.lower, rows.upper, *(d.quantile(np.array([0.01, 0.9])) for d in dists[len(groups) :])]
    )
    # The levels have thresholds of their own, so none is taken from the times.
    paper = replace(paper_for(dists[0]), origin=0.0)
    ends, ax = ends[np.isfinite(paper.across(ends))], axes(ax)
    points = [paper_positions(sample, dist)[0] for sample, dist in zip(groups.values(), dists)]
    paper.rule(ax, ends, np.concatenate([[0.01, 0.9], *(each.shares for each in points)]))
    x = paper.times_across(ax, POINTS)
    for i, (index, dist, (times, shares, _)) in enumerate(zip(groups, dists, points)):
        has_failures = np.isfinite(groups[index].upper[groups[index].counts > 0]).any()
        label = literal(_label(conditions[index]) + " (no failures)" * (not has_failures))
        ax.plot(x, dist.cdf(x), color=f"C{i}", linewidth=1, label=label)
        ax.plot(times, shares, "o", color=f"C{i}", markersize=4)
    if usual is not None:
        band = regression.interval(lambda d: d.cdf(x), _LEVEL, at=usual, scale=paper.scale)
        ax.plot(x, dists[-1].cdf(x), "k--", label=literal(f"{_label(usual)} (use), with 95% band"))
        ax.fill_between(x, *band, color="k", alpha=0.1, linewidth=0)
    return finish(ax, name_of_times(regression.sample) or "time", paper.title)


_PLOTS: dict[str, Any] = {
    "residuals": _residuals,
    "coefficients": _coefficients,
    "life-stress": _life_stress,
    "probability": _probability,
}
