"""Confidence intervals, for a fit's parameters and for functions of its distribution."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlife._estimators.base import UsersFunction
from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._families.ranges import LINE
from jaxlife._inference import profile, steps
from jaxlife._inference.missing import warn_of_missing
from jaxlife._inference.pinning import PinnedValue
from jaxlife._inference.quantities import (
    Quantity,
    rounded_outward,
    wald,
    wald_on_scale,
)
from jaxlife._inference.request import Request
from jaxlife._inference.scales import LINEAR, LOGIT, Scale, natural_scale
from jaxlife._messages import unknown_name
from jaxlife._solve.kernel import Kernel
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import SEARCH_STEPS

if TYPE_CHECKING:
    from jaxlife._inference.fit import Fit

_ROUND_TRIP = 1e-13  # the relative error of a value that is brought back from a scale


def for_parameters(fit: "Fit", request: Request) -> np.ndarray:
    """A row of (low, high) for each free parameter."""
    model, scale = fit._problem.model, request.wald_scale
    if request.is_wald and scale not in (None, LINEAR):
        ends = _for_values(fit, quantity_of(fit, _Parameters(model.free)), request, model.free)
    elif request.is_wald:
        ranges = model.ranges if scale is None else [LINE] * len(model.free)
        parts = zip(model.free, ranges)
        ends = np.array([wald(fit.params[n], fit.stderr[n], r, request.level) for n, r in parts])
    elif request.method == "profile":
        found = _parameter_ends(fit, request.level)
        ends = model.values(np.array([[end.position for end in pair] for pair in found]).T).T
    else:
        ends = model.values(_percentiles(_refits(fit, request), request.level)).T
    warn_of_missing(fit, request, [fit.params[name] for name in model.free], ends, model.free)
    return np.array([rounded_outward(pair, limits) for pair, limits in zip(ends, model.ranges)])


def for_function(fit: "Fit", function: Any, request: Request) -> np.ndarray:
    """A row of (low, high) for each of the function's values."""
    given, u = quantity_of(fit, function), fit._solution.u
    names = [
        f"the function's value at {list(i)}" if i else "the function"
        for i in np.ndindex(given.shape)
    ]
    try:
        quantity, is_stepped = steps.unrounded(given, u[0], fit._solution.unit[0])
    except steps.NoSlope:
        if request.method != "bootstrap":
            raise
        quantity, is_stepped = given, np.zeros(len(names), bool)
    ends = _for_values(fit, quantity, request, names)
    if is_stepped.any():
        first = quantity.model.support.low + 1
        ends[is_stepped] = np.maximum(steps.rounded_up(ends[is_stepped]), first)
    if np.isnan(ends).any():
        warn_of_missing(fit, request, given.values(u)[0], ends, names)
    return ends


def with_errors(fit: "Fit", function: Any) -> tuple[np.ndarray, np.ndarray]:
    """The function's flattened values, and their standard errors: NaN where it has no slope."""
    quantity, u, unit = quantity_of(fit, function), fit._solution.u, fit._solution.unit[0]
    values, errors = _with_stderr(fit, quantity, LINEAR)
    with suppress(steps.NoSlope):
        smooth, is_stepped = steps.unrounded(quantity, u[0], unit)
        errors = _with_stderr(fit, smooth, LINEAR)[1] if is_stepped.any() else errors
    if (is_flat := errors == 0).any():
        has_underflowed = _with_stderr(fit, quantity, LOGIT)[1] > 0
        is_flat &= ~has_underflowed & ~quantity.is_constant(u[0], unit, LINEAR)
    return values, np.where(is_flat | np.isinf(values), np.nan, errors)


@dataclass(frozen=True)
class _Parameters:
    names: tuple[str, ...]

    def __call__(self, dist: Any) -> list[Any]:
        return [dist.params[name] for name in self.names]


def quantity_of(fit: "Fit", function: Any) -> Quantity:
    return Quantity(UsersFunction(function), fit._problem.model, fit._problem.fixed)


def _for_values(
    fit: "Fit", quantity: Quantity, request: Request, names: Sequence[str]
) -> np.ndarray:
    u, unit = fit._solution.u, fit._solution.unit[0]
    if request.is_wald and (chosen := request.wald_scale):
        _require_within(chosen, quantity, u, names)
        scales = [chosen] * len(names)
    else:
        ranges = quantity.ranges if request.is_wald else quantity.signed_ranges
        scales = list(map(natural_scale, ranges(u[0], unit)))
    find = _FINDERS[request.method.removesuffix("-plain")](fit, quantity, request)
    ends = np.empty((len(names), 2))
    for scale in dict.fromkeys(scales):
        wanted = np.array([other is scale for other in scales])
        constant = wanted & quantity.is_constant(u[0], unit, scale)
        if constant.any():
            ends[constant] = quantity.values(u)[0, constant, None]
        if len(varying := np.flatnonzero(wanted & ~constant)):
            ends[varying] = np.column_stack(find(scale, varying))
    return ends


Finder = Callable[[Scale, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From a scale, and which of a function's values are on it, to their lower and upper ends."""


def _with_stderr(fit: "Fit", quantity: Quantity, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    covariance, root = fit._covariance, fit._narrow_root
    covariance = covariance if root is None else np.eye(len(root))
    (positions,), (errors,) = quantity.with_stderr(fit._solution.u, covariance[None], scale, root)
    return positions, errors


def _by_wald(fit: "Fit", quantity: Quantity, request: Request) -> Finder:
    def find(scale: Scale, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centres, errors = _with_stderr(fit, quantity, scale)
        if not errors[which].all():
            # On a scale that does not stretch its end, a probability's error may underflow.
            _, stretched = _with_stderr(fit, quantity, LOGIT)
            errors = np.where((errors == 0) & (stretched > 0), np.finfo(errors.dtype).tiny, errors)
        return wald_on_scale(scale, centres[which], errors[which], request.level)

    return find


def _by_profile(fit: "Fit", quantity: Quantity, request: Request) -> Finder:
    kernel, level = likelihood_kernel(fit), request.level

    @cache
    def outline() -> np.ndarray:
        return np.array([end.u for pair in _parameter_ends(fit, level) for end in pair])

    def find(scale: Scale, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, errors = _with_stderr(fit, quantity, scale)
        values = {i: PinnedValue(kernel, fit._solution, quantity, i, scale, outline) for i in which}
        ends = [[values[i].end(side, level, errors[i]) for i in which] for side in (-1, 1)]
        low, high = scale.value(np.array(ends))
        # The way back from a scale rounds, which must not leave the estimate outside.
        estimate = quantity.values(fit._solution.u)[0, which]
        is_last_digit = np.isclose([low, high], estimate, _ROUND_TRIP, 0.0)
        low = np.where(is_last_digit[0], np.minimum(low, estimate), low)
        high = np.where(is_last_digit[1], np.maximum(high, estimate), high)
        return rounded_outward((low, high), scale.limits)

    return find


def _by_bootstrap(fit: "Fit", quantity: Quantity, request: Request) -> Finder:
    refits = _refits(fit, request)

    def find(scale: Scale, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        drawn = (
            quantity.values(refits, scale)[:, which] if len(refits) else np.empty((0, len(which)))
        )
        return rounded_outward(scale.value(_percentiles(drawn, request.level)), scale.limits)

    return find


_FINDERS = {"wald": _by_wald, "profile": _by_profile, "bootstrap": _by_bootstrap}


def _require_within(scale: Scale, quantity: Quantity, u: np.ndarray, names: Sequence[str]) -> None:
    for name, value in zip(names, quantity.values(u)[0]):
        if value < scale.limits.low or value > scale.limits.high:
            raise ValueError(
                f"The estimate of {name} is {value:g}, but on the {scale.name} scale it must be "
                f"{scale.limits}. Choose another scale, or leave scale= out."
            )


def _parameter_ends(fit: "Fit", level: float) -> list[list[profile.End]]:
    curves = [parameter_profile(fit, name) for name in fit.free]
    return [[curve.end(side, level) for side in (-1, 1)] for curve in curves]


def parameter_profile(fit: "Fit", name: str) -> profile.Profile:
    free = fit._problem.model.free
    if name not in free:
        raise unknown_name("free parameter", name, free)
    index = free.index(name)
    stderr = np.sqrt(fit._covariance[index, index])
    return profile.of_parameter(likelihood_kernel(fit), fit._solution, index, stderr)


def profile_surface(fit: "Fit", axes: dict[str, np.ndarray]) -> np.ndarray:
    """The profile log-likelihood over a grid of some parameters."""
    grids = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij")))
    values = np.stack(np.broadcast_arrays(*(grids.get(n, fit.params[n]) for n in fit.free)), -1)
    starts, held = fit._problem.model.unconstrained(values), np.isin(fit.free, list(axes))
    kernel, solution = likelihood_kernel(fit), fit._solution
    runs = kernel.run(np.zeros(1), starts, solution.unit[0], SEARCH_STEPS, held)
    is_spike, heights = profile.spike_test(kernel, solution), -runs.value
    for place in map(tuple, np.argwhere((runs.strict == 0) | (runs.value < solution.value[0]))):
        deviance = 2 * (runs.value[place] - solution.value[0])
        if is_spike(profile.Point(np.nan, np.nan, deviance, runs.u[place])):
            heights[place] = np.nan
    return heights


def likelihood_kernel(fit: "Fit") -> Kernel:
    if fit._problem.estimator != MaximumLikelihood():
        raise ValueError(
            f'A profile likelihood belongs to a fit by "mle", not by {fit.method!r}. '
            'Use "wald" or "bootstrap".'
        )
    if fit.sample.weights is not None:
        raise ValueError(
            "Under weights the likelihood ratio has no known distribution, so a profile gives no "
            'interval. Use "wald" or "bootstrap"; or if the weights are numbers of units, counts=.'
        )
    if fit.status in (Status.STEP_LIMIT, Status.NOT_FINITE):
        raise ValueError(f"This fit did not reach the top of the likelihood. {fit.message}")
    return fit._problem.likelihood(fit._batch)


def _refits(fit: "Fit", request: Request) -> np.ndarray:
    """The bootstrap's unconstrained estimates."""
    if not fit.converged:
        return np.empty((0, len(fit.free)))
    options = request.reps, request.seed, request.resample
    if fit._last_bootstrap is None or fit._last_bootstrap[0] != options:
        fit._last_bootstrap = options, fit.bootstrap(*options)
    fits = fit._last_bootstrap[1]
    fits._warn_of_failures("bootstrap samples", "The interval rests on the others.")
    return fits._u[fits.converged]


def _percentiles(drawn: np.ndarray, level: float) -> np.ndarray:
    """The lower and upper of each column. Refits that all agree say nothing of the spread."""
    if not len(drawn):
        return np.full((2, drawn.shape[1]), np.nan)
    tails = (1 - level) / 2, (1 + level) / 2
    ends = np.quantile(drawn, tails, axis=0, method="inverted_cdf")
    return np.where((ends[0] == ends[1]) & np.isfinite(ends[0]), np.nan, ends)
