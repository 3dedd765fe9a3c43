"""Wald, profile and bootstrap intervals for a regression."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jaxlife._data.columns import whole
from jaxlife._estimators.base import UsersFunction
from jaxlife._families.parametric import unknown_name
from jaxlife._families.ranges import LINE
from jaxlife._inference.quantities import critical_value, rounded_outward, wald, wald_on_scale
from jaxlife._inference.request import Request
from jaxlife._inference.scales import LINEAR, Scale, natural_scale
from jaxlife._inference.wording import tally
from jaxlife._programs.notice import waiting
from jaxlife._regression.fitted import Fitted
from jaxlife._regression.layout import Place
from jaxlife._regression.measures import AtRows, Measure, only
from jaxlife._regression.profile import profile_of
from jaxlife._regression.solving import kernel_of, solved
from jaxlife._solve.status import FitWarning, Status

_RESAMPLED_TOGETHER = 1 << 20  # rows
_ALONG_A_RIDGE = 1e-7  # of a gradient: less than this in a frozen coordinate is rounding


class Estimates(NamedTuple):
    estimate: Any
    stderr: Any
    low: Any
    high: Any


class Finder:
    """The ends of intervals on any measure's own line, by one method."""

    def __init__(self, fitted: Fitted, request: Request) -> None:
        self._fitted, self._request = fitted, request
        self._refits: Callable[[], np.ndarray] = cache(lambda: refits(fitted, request))
        if request.method == "profile" and fitted.is_robust:
            raise ValueError(
                "A profile interval trusts the likelihood, which robust or clustered errors and "
                'weights do not. Use method="wald" or "bootstrap".'
            )

    def ends(self, measure: Measure, which: Any = None) -> np.ndarray:
        """The lower ends and the upper ends, of all the values or of some."""
        fitted, request = self._fitted, self._request
        (centres,), (gradients,) = measure(fitted.solution.u)
        which = np.arange(len(centres)) if which is None else which
        if request.is_wald:
            reach = critical_value(request.level) * fitted.stderr(gradients[which])
            return np.array([centres[which] - reach, centres[which] + reach])
        with waiting(f"searching for {request.method} intervals"):
            if request.method == "profile":
                return np.array([self._profiled(only(measure, i)) for i in which]).T
            if not len(points := self._refits()):
                return np.full((2, len(which)), np.nan)
            tails = (1 - request.level) / 2, (1 + request.level) / 2
            return np.quantile(measure(points)[0][:, which], tails, 0, method="inverted_cdf")

    def _profiled(self, measure: Measure) -> list[float]:
        fitted = self._fitted
        (centre,), (gradient,) = measure(fitted.solution.u)
        size = np.abs(gradient * fitted.unit)
        if not (np.isfinite(centre) and np.isfinite(size).all()):
            return [np.nan, np.nan]
        if not size.any():
            return [centre, centre]
        if (size[fitted.layout.frozen] > _ALONG_A_RIDGE * size.max()).any():
            return [-np.inf, np.inf]
        curve = profile_of(fitted, measure)
        return [curve.end(side, self._request.level).position for side in (-1, 1)]


def for_parameters(fitted: Fitted, request: Request) -> np.ndarray:
    """A row of (low, high) for each reported value."""
    layout, (vector, slopes) = fitted.layout, fitted.reported
    if request.is_wald and request.wald_scale is LINEAR:
        errors = fitted.stderr(slopes) * layout.value_slopes(vector)
        return np.transpose(wald(layout.values(vector), errors, LINE, request.level))
    if request.is_wald and request.wald_scale is not None:
        raise ValueError(
            f"A coefficient may have either sign, so it has no interval on the {request.scale} "
            'scale. Leave scale= out, or use "linear".'
        )
    return layout.values(Finder(fitted, request).ends(layout.reported)).T


def for_function(fitted: Fitted, function: Any, place: Place, request: Request) -> Estimates:
    """Each field is by row, and then has the shape of the function's value."""
    finder, layout = Finder(fitted, request), fitted.layout
    linear = AtRows(layout, UsersFunction(function), place)
    quantity, rows = linear.quantity, len(place.offsets)
    shape, u = (rows, *quantity.shape), layout.local(place, fitted.solution.u)[0][0]
    (values,), (gradients,) = linear(fitted.solution.u)
    errors, ends = fitted.stderr(gradients), np.empty((2, len(values)))
    # A function's range is its own, whichever row it is for.
    middle, unit = np.sort(u, 0)[rows // 2], fitted.predictor_units[: u.shape[1]]
    if request.is_wald and (chosen := request.wald_scale):
        _require_within(chosen, values)
        scales = [chosen] * (len(values) // rows)
    else:
        ranges = quantity.ranges if request.is_wald else quantity.signed_ranges
        scales = list(map(natural_scale, ranges(middle, unit)))
    for scale in dict.fromkeys(scales):
        wanted, measure = (
            np.array([other is scale for other in scales]),
            replace(linear, scale=scale),
        )
        constant = np.tile(wanted & quantity.is_constant(middle, unit, scale), rows)
        ends[:, constant] = values[constant]
        if not len(which := np.flatnonzero(np.tile(wanted, rows) & ~constant)):
            continue
        if request.is_wald:
            (centres,), (slopes,) = measure(fitted.solution.u)
            spread = fitted.stderr(slopes[which])
            ends[:, which] = wald_on_scale(scale, centres[which], spread, request.level)
        else:
            ends[:, which] = rounded_outward(scale.value(finder.ends(measure, which)), scale.limits)
    if fitted.status == Status.CONVERGED and (missing := int(np.isnan(ends).any(0).sum())):
        warnings.warn(
            f"{missing:,} of {len(values):,} {request.method} intervals are NaN: the function has "
            "no value or no slope at the estimate. Spell a probability with one call of sf or cdf.",
            FitWarning,
            stacklevel=3,
        )
    return Estimates(*(field.reshape(shape) for field in (values, errors, *ends)))


def _require_within(scale: Scale, values: np.ndarray) -> None:
    if (outside := (values < scale.limits.low) | (values > scale.limits.high)).any():
        raise ValueError(
            f"The function's estimate is {values[outside][0]:g}, but on the {scale.name} scale it "
            f"must be {scale.limits}. Choose another scale, or leave scale= out."
        )


def refits(fitted: Fitted, request: Request) -> np.ndarray:
    """The coordinates of each bootstrap sample that has an estimate. Units are redrawn with their
    covariates, or whole clusters if there are any."""
    if request.resample == "parametric":
        raise ValueError(
            "A regression's bootstrap redraws units with their covariates. Use "
            'resample="nonparametric"; or, to simulate from a model, jl.study.'
        )
    if request.resample not in (None, "nonparametric"):
        raise unknown_name("resample", request.resample, ["nonparametric"])
    reps, setting = whole(request.reps, "reps", 1), fitted.setting
    generator = np.random.default_rng(whole(request.seed, "seed", 0))
    if fitted.status != Status.CONVERGED:
        return np.empty((0, len(fitted.point)))
    rows, beginning = setting.rows, fitted.beginning._replace(home=fitted.point, is_searched=False)
    sizes = rows.counts if fitted.clusters is None else np.ones(fitted.clusters.max() + 1)
    together, parts = max(1, _RESAMPLED_TOGETHER // len(rows.counts)), []
    for count in np.diff([*range(0, reps, together), reps]):
        drawn = generator.multinomial(int(sizes.sum()), sizes / sizes.sum(), count)
        shares = drawn / np.maximum(sizes, 1)
        mass = rows.mass * (shares if fitted.clusters is None else shares[:, fitted.clusters])
        kernel = kernel_of(fitted.layout, setting.weighted(mass, reps))
        parts.append(solved(setting.problem, fitted.layout, kernel, count, beginning))
    points, status = (np.concatenate([getattr(p, name) for p in parts]) for name in ("u", "status"))
    if failed := int((status != Status.CONVERGED).sum()):
        warnings.warn(
            f"{failed:,} of {reps:,} bootstrap samples have no estimate ({tally(status)}). The "
            "interval rests on the others.",
            FitWarning,
            stacklevel=6,
        )
    return points[status == Status.CONVERGED]
