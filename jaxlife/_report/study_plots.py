"""Plots of a study's summary."""

from typing import TYPE_CHECKING, Any

from jaxlife._families.parametric import unknown_name
from jaxlife._report.canvas import axes, finish, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLES = {
    "mse": "MSE",
    "rel_mse": "relative MSE",
    "rel_mean": "relative mean",
    "rmse": "RMSE",
    "mae": "mean absolute error",
    "empirical_se": "empirical standard error",
    "model_se": "model standard error",
}
_MARKERS, _STYLES = "osD^vP*X", ("-", "--", ":", "-.")


def statistic_plot(
    summary: Any,
    statistic: str,
    against: str,
    keys: list[str],
    level: float | None,
    ax: "Axes | None",
) -> "Axes":
    """A line for each method and each value of the other `keys`, with 95% Monte Carlo bars."""
    available = [name.removesuffix("_mcse") for name in summary if name.endswith("_mcse")]
    if statistic not in available:
        if statistic in ("coverage", "mean_width", "miss_below", "miss_above", "model_se"):
            raise ValueError(f"There is no {statistic} to plot: run the study with intervals=0.95.")
        raise unknown_name("statistic", statistic, available)
    if against not in keys:
        raise unknown_name("axis", against, keys)
    ax, methods = axes(ax), list(dict.fromkeys(summary["method"]))
    varying = [key for key in keys if key != against and summary[key].nunique() > 1]
    groups = summary.groupby(varying, sort=False) if varying else [((), summary)]
    for style, (values, group) in enumerate(groups):
        words = [v if isinstance(v, str) else f"{key}={v:g}" for key, v in zip(varying, values)]
        for index, method in enumerate(methods):
            rows = group[group["method"] == method].sort_values(against)
            failed = f" (up to {rows['failed'].max():.1%} failed)" if rows["failed"].any() else ""
            ax.errorbar(
                rows[against],
                rows[statistic],
                1.96 * rows[f"{statistic}_mcse"],
                color=f"C{index if len(methods) > 1 else style}",
                marker=_MARKERS[index % len(_MARKERS)],
                linestyle=_STYLES[style % len(_STYLES)],
                markersize=4,
                capsize=2,
                label=literal(
                    ", ".join([method] * (len(methods) > 1 or not words) + words) + failed
                ),
            )
    ideals = {"bias": 0.0, "rel_mean": 1.0, "coverage": level, "rejection": level}
    ideals |= dict.fromkeys(("miss_below", "miss_above"), level and (1 - level) / 2)
    if (ideal := ideals.get(statistic)) is not None:
        ax.axhline(ideal, color="0.6", linewidth=0.8)
    if statistic.endswith("mse") and summary[statistic].max() > 30 * summary[statistic].min() > 0:
        ax.set_yscale("log")
    title = _TITLES.get(statistic, statistic.replace("_", " "))
    return finish(ax, against, f"{title} of {summary['parameter'].iloc[0]}")
