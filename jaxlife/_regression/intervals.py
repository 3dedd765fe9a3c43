"""Wald, profile and bootstrap intervals for a regression."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from jaxlife._estimators.base import UsersFunction
from jaxlife._families.model import Model
from jaxlife._families.ranges import LINE
from jaxlife._inference.estimates import Asked, Estimate
from jaxlife._inference.quantities import (
    Quantity,
    critical_value,
    rounded_outward,
    wald,
    wald_on_scale,
)
from jaxlife._inference.request import on_side
from jaxlife._inference.scales import LINEAR, Scale, natural_scale
from jaxlife._programs.notice import waiting
from jaxlife._regression.bootstrap import refits
from jaxlife._regression.fitted import Fitted
from jaxlife._regression.layout import Place
from jaxlife._regression.measures import AtRows, Measure, only
from jaxlife._regression.profile import profile_of

_ALONG_A_RIDGE = 1e-7  # of a gradient: less than this in a frozen coordinate is rounding


class Finder:
    """The ends of intervals on any measure's own line, by one method."""

    def __init__(self, fitted: Fitted, asked: Asked) -> None:
        request = asked.request
        self.fitted, self.request, self.side = fitted, request, asked.side
        self._refits: Callable[[], np.ndarray] = cache(lambda: refits(fitted, request))
        if request.method == "profile" and fitted.is_robust:
            raise ValueError(
                "A profile interval trusts the likelihood, which robust or clustered errors and "
                'weights do not. Use method="wald" or "bootstrap".'
            )

    def ends(self, measure: Measure, which: Any = None) -> np.ndarray:
        """The lower ends and the upper ends, of all the values or of some."""
        fitted, request = self.fitted, self.request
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
        fitted = self.fitted
        (centre,), (gradient,) = measure(fitted.solution.u)
        size = np.abs(gradient * fitted.unit)
        if not (np.isfinite(centre) and np.isfinite(size).all()):
            return [np.nan, np.nan]
        if not size.any():
            return [centre, centre]
        if (size[fitted.layout.frozen] > _ALONG_A_RIDGE * size.max()).any():
            return [-np.inf, np.inf]
        curve = profile_of(fitted, measure)
        return [curve.end(side, self.request.level).position for side in (-1, 1)]


def for_parameters(fitted: Fitted, asked: Asked) -> np.ndarray:
    """A row of (low, high) for each reported value."""
    return on_side(_both_ends(Finder(fitted, asked)), asked.side, fitted.layout.ranges)


def _both_ends(finder: Finder) -> np.ndarray:
    fitted, request = finder.fitted, finder.request
    layout, (vector, slopes) = fitted.layout, fitted.reported
    if request.is_wald and request.wald_scale is LINEAR:
        errors = fitted.stderr(slopes) * layout.value_slopes(vector)
        return np.transpose(wald(layout.values(vector), errors, LINE, request.level))
    if request.is_wald and request.wald_scale is not None:
        raise ValueError(
            f"A coefficient may have either sign, so it has no interval on the {request.scale} "
            'scale. Leave scale= out, or use "linear".'
        )
    return layout.values(finder.ends(layout.reported)).T


def for_function(finder: Finder, function: Any, place: Place) -> Estimate:
    """Each field is by row, and then has the shape of the function's value."""
    fitted, request, layout = finder.fitted, finder.request, finder.fitted.layout
    linear = AtRows(layout, UsersFunction(function), place)
    quantity, rows = linear.quantity, len(place.offsets)
    shape, u = (rows, *quantity.shape), layout.local(place, fitted.solution.u)[0][0]
    (values,), (gradients,) = linear(fitted.solution.u)
    errors, ends = fitted.stderr(gradients), np.empty((2, len(values)))
    # A function's range is its own, whichever row it is for.
    quantity = _probed(quantity, layout.base)
    size = len(quantity.model.free)
    middle, unit = np.sort(u, 0)[rows // 2, :size], fitted.predictor_units[:size]
    if request.is_wald and (chosen := request.wald_scale):
        _require_within(chosen, values)
        scales = [chosen] * (len(values) // rows)
    else:
        ranges = quantity.ranges if request.is_wald else quantity.signed_ranges
        scales = list(map(natural_scale, ranges(middle, unit)))
    for scale in dict.fromkeys(scales):
        wanted = np.array([other is scale for other in scales])
        measure = replace(linear, scale=scale)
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
    if finder.side != "both":
        ends = on_side(ends.T, finder.side, list(quantity.signed_ranges(middle, unit)) * rows).T
    return Estimate(*(field.reshape(shape) for field in (values, errors, *ends)))


def _probed(quantity: Quantity, base: Model) -> Quantity:
    """Where to find a function's range. An effect leaves that as it is; and far from the estimate,
    an average over a density that has a quadrature of its own takes minutes."""
    if quantity.model == base or not base.integrates_tails:
        return quantity
    of_base = replace(quantity, model=base)
    try:
        return of_base if of_base.shape == quantity.shape else quantity
    except (AttributeError, ValueError):  # it reads the effect itself
        return quantity


def _require_within(scale: Scale, values: np.ndarray) -> None:
    if (outside := (values < scale.limits.low) | (values > scale.limits.high)).any():
        raise ValueError(
            f"The function's estimate is {values[outside][0]:g}, but on the {scale.name} scale it "
            f"must be {scale.limits}. Choose another scale, or leave scale= out."
        )
