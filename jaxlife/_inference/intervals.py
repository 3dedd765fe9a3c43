"""Confidence intervals, for a fit's parameters and for functions of its distribution."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlife._estimators.base import UsersFunction
from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._families.parametric import unknown_name
from jaxlife._families.ranges import LINE
from jaxlife._inference import profile
from jaxlife._inference.pinning import PinnedValue
from jaxlife._inference.quantities import (
    Quantity,
    critical_value,
    rounded_outward,
    wald,
    wald_on_scale,
)
from jaxlife._inference.scales import LINEAR, LOGIT, Scale, natural_scale, scale_named
from jaxlife._solve.kernel import Kernel
from jaxlife._solve.status import FitWarning, Status
from jaxlife._solve.verdict import SEARCH_STEPS

if TYPE_CHECKING:
    from jaxlife._inference.fit import Fit

_METHODS = ("wald", "wald-plain", "profile", "bootstrap")


_ROUND_TRIP = 1e-13  # the relative error of a value that is brought back from a scale
_WHY_NOT = {
    "wald": (
        "the function has no slope at the estimate, or has lost its digits there. Try "
        'method="profile", or spell a probability with one call of sf or cdf'
    ),
    "profile": "the function is not a number anywhere near the estimate",
    "bootstrap": (
        'the refits all give one value, or some give NaN. Try more reps, or method="profile"'
    ),
}


@dataclass(frozen=True)
class Request:
    level: float
    method: str
    scale: str | None
    reps: int
    seed: int
    resample: str | None

    def __post_init__(self) -> None:
        critical_value(self.level)
        if self.method not in _METHODS:
            raise unknown_name("interval method", self.method, _METHODS)
        is_curved = self.scale is not None and scale_named(self.scale) is not LINEAR
        if is_curved and self.method == "wald-plain":
            raise ValueError(
                f'"wald-plain" is always on the linear scale. For scale={self.scale!r}, use '
                'method="wald".'
            )

    @property
    def is_wald(self) -> bool:
        return self.method.startswith("wald")

    @property
    def wald_scale(self) -> Scale | None:
        """None if each value is to have the scale that suits its range."""
        if self.method == "wald-plain":
            return LINEAR
        return None if self.scale is None else scale_named(self.scale)


def for_parameters(fit: "Fit", request: Request) -> np.ndarray:
    """A row of (low, high) for each free parameter."""
    model, scale = fit._problem.model, request.wald_scale
    if request.is_wald and scale not in (None, LINEAR):
        return _for_values(fit, _Parameters(model.free), request, model.free)
    if request.is_wald:
        ranges = model.ranges if scale is None else [LINE] * len(model.free)
        parts = zip(model.free, ranges)
        ends = np.array([wald(fit.params[n], fit.stderr[n], r, request.level) for n, r in parts])
    elif request.method == "profile":
        found = _parameter_ends(fit, request.level)
        ends = model.values(np.array([[end.position for end in pair] for pair in found]).T).T
    else:
        ends = model.values(_percentiles(_refits(fit, request), request.level)).T
    _warn_of_missing(fit, request, ends, model.free)
    return np.array([rounded_outward(pair, limits) for pair, limits in zip(ends, model.ranges)])


def for_function(fit: "Fit", function: Any, request: Request) -> tuple[Any, Any]:
    shape = _quantity(fit, function).shape
    names = [
        f"the function's value at {list(i)}" if i else "the function" for i in np.ndindex(shape)
    ]
    ends = _for_values(fit, function, request, names)
    low, high = (side.reshape(shape) if shape else float(side[0]) for side in ends.T)
    return low, high


@dataclass(frozen=True)
class _Parameters:
    names: tuple[str, ...]

    def __call__(self, dist: Any) -> list[Any]:
        return [dist.params[name] for name in self.names]


def _quantity(fit: "Fit", function: Any) -> Quantity:
    return Quantity(UsersFunction(function), fit._problem.model, fit._problem.fixed)


def _for_values(fit: "Fit", function: Any, request: Request, names: Sequence[str]) -> np.ndarray:
    """A row of (low, high) for each value of the function."""
    quantity, u, unit = _quantity(fit, function), fit._solution.u, fit._solution.unit[0]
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
    _warn_of_missing(fit, request, ends, names)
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


def _warn_of_missing(fit: "Fit", request: Request, ends: np.ndarray, names: Sequence[str]) -> None:
    """A fit with no estimate or no covariance has already said so."""
    missing = np.flatnonzero(np.isnan(ends).any(1))
    if not len(missing) or request.is_wald and np.isnan(fit._covariance).any():
        return
    if fit.converged or request.method == "profile":
        others = f" (and {len(missing) - 1} more)" if len(missing) > 1 else ""
        warnings.warn(
            f"The {request.method} interval for {names[missing[0]]}{others} is NaN: "
            f"{_WHY_NOT[request.method.removesuffix('-plain')]}.",
            FitWarning,
            stacklevel=5,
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
    runs = likelihood_kernel(fit).run(
        np.zeros(1), starts, fit._solution.unit[0], SEARCH_STEPS, held
    )
    return -runs.value


def likelihood_kernel(fit: "Fit") -> Kernel:
    if fit._problem.estimator != MaximumLikelihood():
        raise ValueError(
            f'A profile likelihood belongs to a fit by "mle", not by {fit.method!r}. '
            'Use "wald" or "bootstrap".'
        )
    if fit.status in (Status.STEP_LIMIT, Status.NOT_FINITE):
        raise ValueError(f"This fit did not reach the top of the likelihood. {fit.message}")
    return fit._problem.likelihood(fit._batch)


def _refits(fit: "Fit", request: Request) -> np.ndarray:
    """The bootstrap's unconstrained estimates."""
    if not fit.converged:
        return np.empty((0, len(fit.free)))
    fits = fit.bootstrap(request.reps, request.seed, request.resample)
    fits._warn_of_failures("bootstrap samples", "The interval rests on the others.")
    return fits._u[fits.converged]


def _percentiles(drawn: np.ndarray, level: float) -> np.ndarray:
    """The lower and upper of each column. Refits that all agree say nothing of the spread."""
    if not len(drawn):
        return np.full((2, drawn.shape[1]), np.nan)
    tails = (1 - level) / 2, (1 + level) / 2
    ends = np.quantile(drawn, tails, axis=0, method="inverted_cdf")
    return np.where((ends[0] == ends[1]) & np.isfinite(ends[0]), np.nan, ends)
