"""Plots of a posterior."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlife._bayes.result import Posterior
from jaxlife._report.canvas import axes, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANELS_IN_A_ROW, _PANEL_INCHES = 3, (3.6, 2.9)
_LOGGED_RATIO = 100  # of the ends of an axis, beyond which it is logarithmic
_BAND_POINTS, _BAND_REACH = 40, 1.1


def marginal(post: Posterior, of: Any, level: float, ax: "Axes | None", at: Any) -> Any:
    if of is None and ax is None and len(post.free) > 1:
        post.density(post.free[0])  # which refuses a failed posterior before a figure is opened
        return np.array([marginal(post, n, level, a, at) for n, a in zip(post.free, _panels(post))])
    of = post.free[0] if of is None else of
    x, density = post.density(of, at=at)
    low, high = post.credible(level)[of] if isinstance(of, str) else post.interval(of, level, at=at)
    ax, inside = axes(ax), np.concatenate([[low], x[(x > low) & (x < high)], [high]])
    (line,) = ax.plot(x, density)
    shade: Any = {"color": line.get_color(), "alpha": 0.2, "label": f"{100 * level:g}% credible"}
    ax.fill_between(inside, np.interp(inside, x, density), **shade)
    ax.set(xscale="log" if 0 < _LOGGED_RATIO * x[0] < x[-1] else "linear", ylim=(0, None))
    return finish(ax, of if isinstance(of, str) else "value", "posterior density")


def credible_band(post: Posterior, x: Any, level: float, ax: "Axes | None", at: Any) -> "Axes":
    if not post.converged:
        raise ValueError(f"There is no posterior to draw. {post.message}")
    if x is None:
        times = np.append(post.sample.lower, post.sample.upper)
        times = times[np.isfinite(times)]
        x = np.linspace(min(times.min(), 0.0), _BAND_REACH * times.max(), _BAND_POINTS + 1)[1:]
    x = np.asarray(x, float)

    def survival(dist: Any) -> Any:
        return dist.sf(x)

    ax, (low, high) = axes(ax), post.interval(survival, level, at=at)
    (line,) = ax.plot(x, post.expect(survival, at=at), label="posterior mean")
    ax.fill_between(
        x, low, high, color=line.get_color(), alpha=0.2, label=f"{100 * level:g}% credible"
    )
    ax.set_ylim(0, 1.02)
    return finish(ax, "time", "survival")


def _panels(post: Posterior) -> Any:
    import matplotlib.pyplot as plt

    count = len(post.free)
    rows, columns = -(-count // _PANELS_IN_A_ROW), min(count, _PANELS_IN_A_ROW)
    size = _PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows
    panels = plt.subplots(rows, columns, figsize=size, layout="constrained")[1].ravel()
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]
