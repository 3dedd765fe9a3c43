"""The grid of a report's figures."""

import math
from typing import Any

from jaxlife._report.document import Report

_WIDTH = 9.0  # inches: on a page it is shrunk to about three quarters
_LEGEND_LETTERS, _KEY_LETTERS = 115, 8  # the room across a figure, and what a key takes of it


def panels(report: Report, name: str, caption: str, count: int, height: float = 2.7) -> list[Any]:
    """The axes of a new figure, in rows of up to three."""
    columns = 2 if count == 4 else min(count, 3)
    rows, width = math.ceil(count / columns), _WIDTH if columns > 1 else 0.6 * _WIDTH
    report.add_figure(name, caption, rows, columns, size=(width, height * rows))
    report.figures[name].set_layout_engine("constrained", wspace=0.06, hspace=0.06)
    axes = report.figures[name].axes
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def share_legend(axes: list[Any], entries: dict[str, Any]) -> None:
    """One legend above the panels, in place of their own. The labels are already `literal`."""
    for ax in axes:
        if ax.get_legend():
            ax.get_legend().remove()
    columns = max(1, min(len(entries), _LEGEND_LETTERS // (max(map(len, entries)) + _KEY_LETTERS)))
    columns = math.ceil(len(entries) / math.ceil(len(entries) / columns))
    place = {"loc": "outside upper center", "ncols": columns if len(axes) > 1 else min(columns, 3)}
    axes[0].figure.legend(entries.values(), entries, frameon=False, **place)
