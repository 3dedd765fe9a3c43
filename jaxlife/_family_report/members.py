"""Choose the members of a family that its figures and tables show.

Some hundreds are tried, all with round parameters. Each one's hazard is read over the range that a
figure would show, and scored by how plainly its rises and falls would appear there. The best of
each shape is then checked by `hazard_shape`, which reads far into both tails. Members whose
densities differ most from those already chosen make up the number.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from itertools import product
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np

import jaxlife as jl
from jaxlife._families.parameters import ParameterMap, support_of
from jaxlife._families.ranges import Range
from jaxlife._families.shapes import LEAST_CHANGE, shape_named, stretches
from jaxlife._family_report import survey

# Round values, with the most ordinary first.
_DISTANCES = (1, 2, 0.5, 3, 1.5, 0.8, 5, 0.3, 0.2, 0.7, 0.9, 10, 0.1, 0.05, 20, 0.01)
_REALS = (0, 1, -1, 0.5, -0.5, 2, -2, 0.2, -0.2, 3)
_SHARES = (0.5, 0.2, 0.8, 0.1, 0.9, 0.3, 0.7, 0.05, 0.95)
_TRIED = 400
_LOGITS = np.linspace(-5.3, 4.6, 34)  # from the 0.5% point to the 99%
_MIDDLE = 18
_FAR = 7.5  # a light tail is drawn out to this logit
_VISIBLE, _PLAIN = 0.02, 0.4  # changes in the log-hazard: the least that shows, and a clear one
_WIDE = 0.12  # of the axis, for a rise or a fall
_LONG_TAIL = 7.0  # the axis's length over the median's place on it, beyond which detail is lost
_COUNTS = 8, 50  # a discrete figure is clearest with a number of values between these
_ODDNESS = 0.02  # the price of each step down a list of round values
_CHECKED, _MOST_HIDDEN_TURNS = 4, 3
_FEWEST, _USUAL, _MOST = 3, 6, 9
_DIFFERENT = 0.04  # in quantiles, as shares of the axis
_ORDER = ("rising", "falling", "unimodal", "bathtub", "constant")


class Member(NamedTuple):
    letter: str
    dist: jl.Family
    shape: str
    """Of its hazard."""
    is_hidden: bool = False
    """Whether a turn of its hazard lies outside the figure, or is too slight to see."""


class _Trial(NamedTuple):
    score: float
    seen: str
    point: np.ndarray
    outline: np.ndarray


def given_members(family: Any, points: list[dict[str, float]]) -> list[Member]:
    dists = [family(**point) for point in points]
    return [Member(name, d, _shape_of(d) or "unknown") for name, d in zip(ascii_uppercase, dists)]


def chosen_members(family: Any, fixed: Mapping[str, float]) -> list[Member]:
    trials = sorted(_trials(family, fixed), key=lambda trial: -trial.score)
    shapes: dict[int, str | None] = {}

    def shape(index: int) -> str | None:
        if index not in shapes:
            with suppress(ValueError):  # the values do not go together
                shapes[index] = _shape_of(family(*trials[index].point))
        return shapes.setdefault(index, None)

    best: dict[str, int] = {}
    for seen in dict.fromkeys(trial.seen for trial in trials):
        alike = [index for index, trial in enumerate(trials) if trial.seen == seen]
        spread = [*alike[: _CHECKED - 1], *alike[_CHECKED - 1 :: max(1, len(alike) // _CHECKED)]]
        if (found := next((index for index in spread if shape(index) == seen), None)) is not None:
            best[seen] = found
    for index, name in sorted(shapes.items()):
        if name and name.count("-") < _MOST_HIDDEN_TURNS:
            best.setdefault(name, index)
    if not best:
        raise ValueError(
            "No round values of the parameters gave a hazard that could be read. Give some, as "
            "members=."
        )
    order = sorted(best, key=lambda name: (*_ORDER, name).index(name) + name.count("-"))
    chosen = [best[name] for name in order][:_MOST]
    wanted = _USUAL if len(chosen) <= _USUAL else _MOST
    rest = [i for i, t in enumerate(trials) if t.score > trials[0].score - 0.5 and i not in chosen]
    while rest and len(chosen) < wanted:
        outlines = np.array([trials[index].outline for index in chosen])
        gaps = [np.abs(outlines - trials[index].outline).max(1).min() for index in rest]
        if max(gaps) < _DIFFERENT and len(chosen) % _FEWEST == 0:
            break
        index = rest.pop(int(np.argmax(np.round(gaps, 2))))
        chosen += [index] * (shape(index) in best)
    return [
        Member(letter, family(*trials[i].point), str(shape(i)), shape(i) != trials[i].seen)
        for letter, i in zip(ascii_uppercase, chosen)
    ]


def axis_of(dist: jl.Family) -> tuple[float, float]:
    """The range of times over which to draw it."""
    logits = np.array([_LOGITS[0], _LOGITS[-1], -_FAR, _FAR])
    first, last, *far = survey.quantiles(type(dist), np.array([[*dist.params.values()]]), logits)[0]
    (low, high), reach = map(float, dist.support), (last - first) / 3
    if (start := _start(np.array([first, last]), low)) != low and far[0] > first - reach:
        start = far[0]
    return start, next((x for x in (high, far[1]) if x < last + reach), last)


def _start(x: np.ndarray, low: float) -> float:
    return low if x[0] - low < x[-1] - x[0] else x[0]


def _shape_of(dist: jl.Family) -> str | None:
    if support_of(dist).is_discrete:
        (heights,) = survey.counted_hazards(type(dist), np.array([[*dist.params.values()]]))[1]
        heights = heights[np.isfinite(heights)]
        return shape_named(heights, stretches(heights, LEAST_CHANGE)) if len(heights) else None
    try:
        return jl.Family.hazard_shape(dist)  # which a parameter of that name would hide
    except ValueError:
        return None


def _trials(family: Any, fixed: Mapping[str, float]) -> list[_Trial]:
    ranges, support = ParameterMap(family, family.parameters).ranges, support_of(family)
    menus = [
        [fixed[name]] if name in fixed else _round_values(limits)
        for name, limits in zip(family.parameters, ranges)
    ]
    if math.prod(map(len, menus)) <= _TRIED:
        places = np.array(list(product(*(range(len(menu)) for menu in menus))))
    else:
        draws = np.random.default_rng(0).random((_TRIED, len(menus))) ** 1.5
        places = np.unique((draws * list(map(len, menus))).astype(int), axis=0)
    points = np.array([[menu[i] for menu, i in zip(menus, row)] for row in places], float)
    times = survey.quantiles(family, points, _LOGITS)
    found = []
    for place, point, x, heights in zip(
        places, points, times, survey.log_hazards(family, points, times)
    ):
        is_read = np.isfinite(heights) & (x > support.low)
        if not np.isfinite(x).all() or is_read.sum() < len(x) / 2 or not x[-1] > x[0]:
            continue
        start = _start(x, support.low)
        across, heights = (x - start) / (x[-1] - start), heights[is_read]
        ends = stretches(heights, _VISIBLE)
        swings, widths = np.abs(np.diff(heights[ends])), np.diff(across[is_read][ends])
        score = np.min(np.minimum(swings / _PLAIN, 1) * np.minimum(widths / _WIDE, 1), initial=1.0)
        score *= min(1.0, _LONG_TAIL * across[_MIDDLE], _LONG_TAIL * (1 - across[_MIDDLE]))
        if support.is_discrete:
            score *= min(1.0, (x[-1] - start) / _COUNTS[0], _COUNTS[1] / (x[-1] - start))
        score = math.log(max(score, 1e-12)) - _ODDNESS * place.sum()
        found.append(_Trial(score, shape_named(heights, ends), point, across))
    return found


def _round_values(limits: Range) -> list[float]:
    if limits.is_line:
        return list(_REALS)
    if limits.is_bounded:
        return [round(limits.low + share * (limits.high - limits.low), 10) for share in _SHARES]
    if math.isfinite(limits.low):
        return [limits.low + distance for distance in _DISTANCES]
    return [limits.high - distance for distance in _DISTANCES]
