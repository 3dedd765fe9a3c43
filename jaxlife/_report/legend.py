"""A legend that covers no data. Importing this module imports matplotlib.

Whether a corner is free depends on the axes' final size and limits, and on whatever is added after
the plot returns. So the place is chosen each time that the figure is laid out or drawn: the data
are painted on a blank sheet, and the legend takes the first place at which that has no ink. If
there is none it goes outside, where it takes the lesser share of the axes' room.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine
from matplotlib.legend import Legend
from matplotlib.transforms import Bbox, ScaledTranslation

# As shares of the room that is left across and up: the corners, then along the sides.
_PLACES = (
    *((1, 1), (0, 1), (1, 0), (0, 0), (0.5, 1), (1, 0.5), (0, 0.5), (0.5, 0)),
    *((x, y) for x in (1, 0) for y in (0.75, 0.25)),
    *((x, y) for y in (1, 0) for x in (0.75, 0.25)),
)
_INSET = 4.0  # in points, from the frame of the axes
# Laying out asks for more clear space than drawing does, where text may be a little larger.
_CLEAR_IN_LAYOUT, _CLEAR = 3.0, 0.5
_MOST_ROWS = 14


class ClearLegend(Legend):
    axes: Any
    is_outside = False
    """Whether the layout has made room for it there."""
    is_settling = False
    """Whether `_settled_layout` is deciding that."""

    def get_tightbbox(self, renderer: Any = None) -> Any:
        if not self.is_settling:
            self.is_outside = self.is_outside or not self.move_inside(renderer, _CLEAR_IN_LAYOUT)
        if not self.is_outside:
            return self.axes.bbox.frozen()
        self.move_outside(renderer)
        return super().get_tightbbox(renderer)

    def draw(self, renderer: Any) -> None:
        if self.get_visible() and (self.is_outside or not self.move_inside(renderer, _CLEAR)):
            self.move_outside(renderer)
        super().draw(renderer)

    def remove(self) -> None:
        self.axes.legend_ = None

    def move_inside(self, renderer: Any, clear: float) -> bool:
        """If there is a place with so many points of clear space around it."""
        ax, point = self.axes, self.axes.figure.dpi / 72
        size, room = self.get_window_extent(renderer).size, ax.bbox.padded(-_INSET * point)
        if (size > room.size).any():
            return False
        ink = _ink(ax)
        for shares in _PLACES:
            corner = room.p0 + np.multiply(shares, room.size - size)
            if _is_blank(ink, Bbox([corner, corner + size]).padded(clear * point)):
                self._anchor("lower left", ax.transAxes.inverted().transform(corner), 0, 0)
                return True
        return False

    def move_outside(self, renderer: Any) -> str:
        """And say whether it went to the "right" or "below"."""
        ax = self.axes
        across, up = self.get_window_extent(renderer).size / _allotted(ax)
        if across < up:
            self._anchor("upper left", (1, 1), _INSET, 0)
            return "right"
        labels = ax.xaxis.get_tightbbox(renderer) or ax.bbox
        drop = max(ax.bbox.y0 - labels.y0, 0) * 72 / ax.figure.dpi
        self._anchor("upper center", (0.5, 0), 0, -drop - _INSET)
        return "below"

    def _anchor(self, corner: Any, shares: Any, right: float, up: float) -> None:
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
        title_fontproperties={"size": "small"},
        handlelength=1.6,
        labelspacing=0.35,
        borderaxespad=0.0,
        framealpha=0.85,
        edgecolor="none",
    )
    figure: Any = ax.figure.figure
    engine = figure.get_layout_engine()
    if isinstance(engine, ConstrainedLayoutEngine | TightLayoutEngine):
        vars(engine)["execute"] = partial(_settled_layout, engine)
    elif ax.get_subplotspec() is not None:
        _make_room(ax, legend, figure)


def _settled_layout(engine: Any, figure: Any) -> Any:
    """Room for one legend shrinks other axes, which may leave none inside for theirs. So the
    figure is laid out again until no more legends need to leave."""
    found = (ax.get_legend() for ax in figure.axes)
    legends = [each for each in found if isinstance(each, ClearLegend) and each.get_visible()]
    renderer = RendererAgg(1, 1, figure.dpi)
    for legend in legends:
        legend.is_outside, legend.is_settling = False, True
    try:
        while True:
            result = type(engine).execute(engine, figure)
            inside = (legend for legend in legends if not legend.is_outside)
            leaving = [each for each in inside if not each.move_inside(renderer, _CLEAR_IN_LAYOUT)]
            if not leaving:
                return result
            for legend in leaving:
                legend.is_outside = True
    finally:
        for legend in legends:
            legend.is_settling = False


def _make_room(ax: Any, legend: ClearLegend, figure: Any) -> None:
    """With no layout engine, a legend outside would fall off the figure or on a neighbour."""
    renderer = RendererAgg(1, 1, figure.dpi)
    if legend.move_inside(renderer, _CLEAR_IN_LAYOUT):
        return
    legend.is_outside, is_in_layout = True, ax.get_in_layout()
    ax.set_position(ax.get_subplotspec().get_position(figure))
    side, box = legend.move_outside(renderer), ax.bbox.frozen()
    needed = legend.get_window_extent(renderer).padded(2 * _INSET * figure.dpi / 72).size
    width, height = np.minimum(needed, 2 / 3 * box.size)
    box.x1 -= width * (side == "right")
    box.y0 += height * (side == "below")
    ax.set_position(box.transformed(figure.transFigure.inverted()))
    ax.set_in_layout(is_in_layout)


def _allotted(ax: Axes) -> np.ndarray:
    """The size of the axes' share of the figure, which does not change as they are laid out."""
    if (cell := ax.get_subplotspec()) is None:
        return np.array(ax.bbox.size)
    rows, columns = cell.get_gridspec().get_geometry()
    return np.array(ax.figure.bbox.size) * [len(cell.colspan) / columns, len(cell.rowspan) / rows]


def _ink(ax: Axes) -> np.ndarray:
    """Whether any data are painted on each pixel, from the figure's lower left corner."""
    sheet = RendererAgg(math.ceil(ax.bbox.x1), math.ceil(ax.bbox.y1), ax.figure.dpi)
    for artist in (*ax.lines, *ax.collections, *ax.patches, *ax.texts, *ax.images, *ax.child_axes):
        artist.draw(sheet)
    return np.asarray(sheet.buffer_rgba())[::-1, :, 3] > 0


def _is_blank(ink: np.ndarray, box: Bbox) -> bool:
    (left, bottom), (right, top) = np.maximum([np.floor(box.p0), np.ceil(box.p1)], 0).astype(int)
    return not ink[bottom:top, left:right].any()
