"""Plots of distributions."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlife._families.family import Family
from jaxlife._report.canvas import POINTS, axes, finish, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLES = {
    "pdf": "density",
    "cdf": "CDF",
    "sf": "survival",
    "hazard": "hazard",
    "reversed_hazard": "reversed hazard",
}


def density(dists: Any, x: Any = None, ax: "Axes | None" = None) -> "Axes":
    """The density of a distribution, a list of them, or a dict of them by label."""
    return _curves("pdf", dists, x, ax)


def cdf(dists: Any, x: Any = None, ax: "Axes | None" = None) -> "Axes":
    """The CDF, with the arguments of `density`."""
    return _curves("cdf", dists, x, ax)


def survival(dists: Any, x: Any = None, ax: "Axes | None" = None) -> "Axes":
    """The survival function, with the arguments of `density`."""
    return _curves("sf", dists, x, ax)


def hazard(dists: Any, x: Any = None, ax: "Axes | None" = None) -> "Axes":
    """The hazard, with the arguments of `density`."""
    return _curves("hazard", dists, x, ax)


def reversed_hazard(dists: Any, x: Any = None, ax: "Axes | None" = None) -> "Axes":
    """The reversed hazard, with the arguments of `density`."""
    return _curves("reversed_hazard", dists, x, ax)


def _curves(function: str, dists: Any, x: Any, ax: "Axes | None") -> "Axes":
    listed = [dists] if not isinstance(dists, Mapping | list | tuple) else dists
    if not all(
        isinstance(d, Family) for d in (listed.values() if isinstance(listed, Mapping) else listed)
    ):
        raise ValueError("Give distributions, such as jl.Weibull(2.0, 1.0) or fit.dist.")
    named = listed if isinstance(listed, Mapping) else _labelled(listed)
    if x is None:
        ends = np.array([dist.quantile(np.array([0.002, 0.99])) for dist in named.values()])
        low, high = min(dist.support[0] for dist in named.values()), ends[:, 1].max()
        start = low if ends[:, 0].min() - low < (high - low) / 2 else ends[:, 0].min()
        x = np.linspace(start, high, POINTS + 1)[1:]
    ax, tops = axes(ax), []
    for label, dist in named.items():
        y = np.asarray(getattr(dist, function)(x))
        ax.plot(x, y, label=literal(label))
        # A pole at the start would flatten everything else.
        tops.append(np.nanmax(y[len(y) // 25 :] if y.argmax() == 0 else y))
    top = 1.02 if function in ("cdf", "sf") else 1.25 * max(tops)
    ax.set_ylim(0, top if np.isfinite(top) and top > 0 else None)
    return finish(ax, "time", _TITLES[function])


def _labelled(dists: Any) -> dict[str, Family]:
    mixed = len({type(dist) for dist in dists}) > 1
    return {
        f"{type(dist).__name__} " * mixed
        + ", ".join(f"{name}={float(value):.4g}" for name, value in dist.params.items()): dist
        for dist in dists
    }
