import html
import io

import numpy as np
import pytest
from legends import covered_pixels
from matplotlib import rc_context
from matplotlib.figure import Figure
from support import cases

from jaxlife._report.canvas import finish, literal

X = np.linspace(0, 1, 200)


def crowded(ax, lines=4, label="a curve"):
    for k in range(lines):
        ax.plot(X, np.sin(40 * X + k), label=f"{label} {k}")
    return finish(ax, "x", "y")


def is_inside(ax):
    return ax.bbox.contains(*ax.get_legend().get_window_extent().corners().mean(0))


def test_the_measure_sees_a_legend_over_data():
    ax = crowded(Figure().subplots())
    ax.legend()
    assert covered_pixels(ax.figure) > 100


CROWDS = [(2, "a rather long name for a curve"), (20, "c")]


@pytest.mark.parametrize(
    "layout, lines, label",
    cases(
        [(layout, *crowd) for layout in ("constrained", "tight", None) for crowd in CROWDS],
        lambda case: case[:2] == ("constrained", 2),
    ),
)
def test_a_legend_leaves_crowded_axes(layout, lines, label):
    figure = Figure((9, 4), 50, layout=layout)
    for ax in figure.subplots(1, 2):
        crowded(ax, lines, label).set_title("a title")
    assert covered_pixels(figure) == 0
    assert not any(map(is_inside, figure.axes))


def test_a_legend_avoids_what_is_added_later():
    ax = Figure(layout="constrained").subplots()
    ax.plot(X, 1 - X, label="falling")
    finish(ax, "x", "y")
    ax.fill_between(X, 1 - X, 1, alpha=0.1)
    ax.scatter([0.03], [0.0])
    ax.figure.savefig(io.BytesIO(), format="pdf", bbox_inches="tight")
    assert covered_pixels(ax.figure) == 0 and is_inside(ax)
    ax.get_legend().remove()
    assert ax.get_legend() is None


@pytest.mark.parametrize("name", ["$5 to $10", "_a_b", "50% <b>", r"a\$b$"])
def test_labels_are_drawn_as_typed(name):
    ax, svg = Figure().subplots(), io.StringIO()
    ax.plot(X, X, label=literal(name))
    with rc_context({"svg.fonttype": "none"}):
        finish(ax, name, name, name).figure.savefig(svg, format="svg")
    assert svg.getvalue().count(f"{html.escape(name)}</text>") == 4
