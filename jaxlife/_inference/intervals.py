"""Confidence intervals, for a fit's parameters and for functions of its distribution."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlife._estimators.base import UsersFunction
from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._families.parametric import unknown_name
from jaxlife._families.ranges import LINE
from jaxlife._inference import profile
from jaxlife._inference.quantities import Quantity, critical_value, wald
from jaxlife._solve.kernel import Kernel
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import SEARCH_STEPS

if TYPE_CHECKING:
    from jaxlife._inference.fit import Fit

_METHODS = ("wald", "wald-plain", "profile", "bootstrap")


@dataclass(frozen=True)
class Request:
    level: float
    method: str
    reps: int
    seed: int
    resample: str | None

    def __post_init__(self) -> None:
        critical_value(self.level)
        if self.method not in _METHODS:
            raise unknown_name("interval method", self.method, _METHODS)


def for_parameters(fit: "Fit", request: Request) -> np.ndarray:
    """A row of (low, high) for each free parameter."""
    model = fit._problem.model
    if request.method == "profile":
        return np.array(
            [parameter_profile(fit, name).interval(request.level) for name in model.free]
        )
    if request.method == "bootstrap":
        return _percentiles(fit, request, model.values, len(model.free))
    ranges = model.ranges if request.method == "wald" else [LINE] * len(model.free)
    return np.array(
        [
            wald(fit.params[name], fit.stderr[name], limits, request.level)
            for name, limits in zip(model.free, ranges)
        ]
    )


def for_function(fit: "Fit", function: Any, request: Request) -> tuple[Any, Any]:
    quantity = Quantity(UsersFunction(function), fit._problem.model, fit._problem.fixed)
    shape, u = quantity.shape, fit._solution.u
    if request.method == "bootstrap":
        ends = _percentiles(fit, request, quantity.values, int(np.prod(shape)))
    else:
        (values,), (errors,) = quantity.with_stderr(u, fit._covariance[None])
        plain = request.method == "wald-plain"
        parts = zip(values, errors, [LINE] * len(values) if plain else quantity.ranges(u[0]))
        ends = np.array(
            [
                profile.of_quantity(
                    likelihood_kernel(fit), fit._solution, quantity, i, limits, error
                ).interval(request.level)
                if request.method == "profile" and limits.contains(value)
                else wald(value, error, limits, request.level)
                for i, (value, error, limits) in enumerate(parts)
            ]
        )
    low, high = (side.reshape(shape) if shape else float(side[0]) for side in ends.T)
    return low, high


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


def _percentiles(fit: "Fit", request: Request, values: Any, count: int) -> np.ndarray:
    if fit.converged:
        fits = fit.bootstrap(request.reps, request.seed, request.resample)
        fits._warn_of_failures("bootstrap samples", "The interval rests on the others.")
        if fits.converged.any():
            tails = (1 - request.level) / 2, (1 + request.level) / 2
            drawn = values(fits._u[fits.converged])
            return np.quantile(drawn, tails, axis=0, method="inverted_cdf").T
    return np.full((count, 2), np.nan)
