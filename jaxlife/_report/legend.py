"""A legend that covers no data. Importing this module imports matplotlib.

Whether a corner is free depends on the axes' final size and limits, and on whatever is added after
the plot returns. So the place is chosen each time that the figure is laid out or drawn: the data
are painted on a blank sheet, and the legend takes the first place at which that has no ink. If
there is none it goes outside, where it takes the lesser share of the axes' room.
"""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend
from matplotlib.transforms import Bbox, ScaledTranslation

# As shares of the room that is left across and up: the corners, then along the sides.
_PLACES = (
    *((1, 1), (0, 1), (1, 0), (0, 0), (0.5, 1), (1, 0.5), (0, 0.5), (0.5, 0)),
    *((x, y) for x in (1, 0) for y in (0.75, 0.25)),
    *((x, y) for y in (1, 0) for x in (0.75, 0.25)),
)
_INSET = 4.0  # in points, from the frame of the axes
# Laying out asks for more clear space than drawing does, since the axes may yet shrink a little.
_CLEAR_IN_LAYOUT, _CLEAR = 5.0, 1.0
_MOST_ROWS = 14


class ClearLegend(Legend):
    axes: Any
    _was_given_room = False

    def get_tightbbox(self, renderer: Any = None) -> Any:
        if _is_in_a_first_pass(self.axes):
            return self.axes.bbox.frozen()
        self._was_given_room = self.place(renderer, _CLEAR_IN_LAYOUT) != "inside"
        return super().get_tightbbox(renderer)

    def draw(self, renderer: Any) -> None:
        if self.get_visible():
            self.place(renderer, math.inf if self._was_given_room else _CLEAR)
        super().draw(renderer)

    def remove(self) -> None:
        self.axes.legend_ = None

    def place(self, renderer: Any, clear: float) -> str:
        """Move it, and say whether it is now "inside", on the "right" or "below"."""
        ax, point = self.axes, self.axes.figure.dpi / 72
        size, room = self.get_window_extent(renderer).size, ax.bbox.padded(-_INSET * point)
        if (size <= room.size).all() and clear < math.inf:
            ink = _ink(ax)
            for shares in _PLACES:
                corner = room.p0 + np.multiply(shares, room.size - size)
                if _is_blank(ink, Bbox([corner, corner + size]).padded(clear * point)):
                    self._anchor("lower left", ax.transAxes.inverted().transform(corner), 0, 0)
                    return "inside"
        across, up = size / _allotted(ax)
        if across < up:
            self._anchor("upper left", (1, 1), _INSET, 0)
            return "right"
        labels = ax.xaxis.get_tightbbox(renderer) or ax.bbox
        self._anchor("upper center", (0.5, 0), 0, min(labels.y0 - ax.bbox.y0, 0) / point - _INSET)
        return "below"

    def _anchor(self, corner: str, shares: Any, right: float, up: float) -> None:
        shift = ScaledTranslation(right / 72, up / 72, self.axes.figure.dpi_scale_trans)
        self.set_loc(corner)
        self.set_bbox_to_anchor(tuple(shares), self.axes.transAxes + shift)


def add_legend(ax: Axes, title: str | None = None) -> None:
    """Of everything on the axes that has a label, if anything has."""
    handles, labels = ax.get_legend_handles_labels()
    if not handles:
        return
    ax.legend_ = legend = ClearLegend(
        ax,
        handles,
        labels,
        loc="upper right",
        ncols=math.ceil(len(labels) / _MOST_ROWS),
        title=title,
        alignment="left",
        fontsize="small",
        title_fontsize="small",
        handlelength=1.6,
        labelspacing=0.35,
        borderaxespad=0.0,
        framealpha=0.85,
        edgecolor="none",
    )
    figure: Any = ax.figure.figure
    if figure.get_layout_engine() is None:
        _make_room(ax, legend, figure)


def _make_room(ax: Axes, legend: ClearLegend, figure: Any) -> None:
    """With no layout engine, a legend outside would fall off the figure or on a neighbour."""
    cell, is_in_layout = ax.get_subplotspec(), ax.get_in_layout()
    if cell is None:
        return
    ax.set_position(cell.get_position(figure))
    renderer = RendererAgg(1, 1, figure.dpi)
    side, box = legend.place(renderer, _CLEAR_IN_LAYOUT), ax.bbox.frozen()
    needed = legend.get_window_extent(renderer).padded(2 * _INSET * figure.dpi / 72).size
    width, height = np.minimum(needed, 2 / 3 * box.size)
    box.x1 -= width * (side == "right")
    box.y0 += height * (side == "below")
    ax.set_position(box.transformed(figure.transFigure.inverted()))
    ax.set_in_layout(is_in_layout)


def _is_in_a_first_pass(ax: Axes) -> bool:
    """Constrained layout makes two, and the axes have about their final size only in the second."""
    figure: Any = ax.figure.figure
    cell, engine = ax.get_subplotspec(), figure.get_layout_engine()
    if cell is None or not isinstance(engine, ConstrainedLayoutEngine):
        return False
    return np.allclose(ax.get_position(original=True).extents, cell.get_position(figure).extents)


def _allotted(ax: Axes) -> np.ndarray:
    """The size of the axes' share of the figure, which does not change as they are laid out."""
    if (cell := ax.get_subplotspec()) is None:
        return ax.bbox.size
    rows, columns = cell.get_gridspec().get_geometry()
    return ax.figure.bbox.size * [len(cell.colspan) / columns, len(cell.rowspan) / rows]


def _ink(ax: Axes) -> np.ndarray:
    """Whether any data are painted on each pixel, from the figure's lower left corner."""
    sheet = RendererAgg(math.ceil(ax.bbox.x1), math.ceil(ax.bbox.y1), ax.figure.dpi)
    for artist in (*ax.lines, *ax.collections, *ax.patches, *ax.texts, *ax.images, *ax.child_axes):
        artist.draw(sheet)
    return np.asarray(sheet.buffer_rgba())[::-1, :, 3] > 0


def _is_blank(ink: np.ndarray, box: Bbox) -> bool:
    (left, bottom), (right, top) = np.maximum([np.floor(box.p0), np.ceil(box.p1)], 0).astype(int)
    return not ink[bottom:top, left:right].any()
