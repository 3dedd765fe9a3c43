"""Measure a legend's place on the finished picture."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg


def covered_pixels(figure):
    """How many pixels of data, labels or titles lie under the figure's legends, or off its edge."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    legends = [ax.get_legend() for ax in figure.axes if ax.get_legend()]
    boxes = [legend.get_window_extent().frozen() for legend in legends]
    grids = [line for ax in figure.axes for line in _grid_lines(ax) if line.get_visible()]
    engine = figure.get_layout_engine()
    figure.set_layout_engine("none")
    for artist in legends + grids:
        artist.set_visible(False)
    canvas.draw()
    ink = (np.asarray(canvas.buffer_rgba())[::-1, :, :3] < 255).any(2)
    for artist in legends + grids:
        artist.set_visible(True)
    figure.set_layout_engine(engine)
    total = 0
    for box in boxes:
        left, bottom, right, top = np.round(box.extents).astype(int)
        under = ink[max(bottom, 0) : top, max(left, 0) : right]
        total += under.sum() + (top - bottom) * (right - left) - under.size
    return int(total)


def _grid_lines(ax):
    ticks = (*ax.xaxis.majorTicks, *ax.xaxis.minorTicks, *ax.yaxis.majorTicks, *ax.yaxis.minorTicks)
    return [tick.gridline for tick in ticks]
