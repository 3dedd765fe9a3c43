"""`Estimate`: a function of the fitted distribution, with its standard error and interval."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlife._inference import intervals
from jaxlife._inference.request import Request, on_side, two_sided_level
from jaxlife._programs.notice import waiting

if TYPE_CHECKING:
    from jaxlife._inference.fit import Fit


class Estimate(NamedTuple):
    """What `Fit.estimate` returns. Each field is a float, or an array of the function's shape."""

    value: Any
    """The function at the fitted distribution."""
    stderr: Any
    """Its standard error by the delta method, whichever method gave the interval."""
    low: Any
    """The lower confidence limit. Under `side="upper"`, the least that the function can be."""
    high: Any
    """The upper confidence limit. Under `side="lower"`, the most that the function can be."""

    def __repr__(self) -> str:
        def shown(field: Any) -> str:
            if np.ndim(field):
                return np.array2string(field, precision=6, separator=", ")
            return f"{field:.6g}"

        fields = (f"{name}={shown(field)}" for name, field in self._asdict().items())
        return f"Estimate({', '.join(fields)})"


@dataclass(frozen=True)
class Asked:
    """The options of an interval, as they are given to a fit by any method."""

    level: float
    method: str
    side: str
    scale: str | None
    reps: int
    seed: int
    resample: str | None

    @property
    def request(self) -> Request:
        level = two_sided_level(self.level, self.side)
        return Request(level, self.method, self.scale, self.reps, self.seed, self.resample)

    def credible(self, fit: "Fit") -> tuple[float, str] | None:
        """A fit by `Bayes` has a credible interval, of this level and kind, in place of Wald's."""
        kinds = {"credible": "equal", "hpd": "hpd"}
        if fit._is_bayesian and self.scale is None:
            kinds["wald"] = "equal"
        if self.method not in kinds:
            return None
        if not fit._is_bayesian:
            raise ValueError(
                f"A {self.method} interval belongs to a fit by jl.Bayes, not {fit.method!r}."
            )
        kind = kinds[self.method] if self.side == "both" else "equal"
        return two_sided_level(self.level, self.side), kind


def parameter_ends(fit: "Fit", asked: Asked) -> np.ndarray:
    """A row of (low, high) for each free parameter."""
    ranges = fit._problem.model.ranges
    if credible := asked.credible(fit):
        return on_side(
            np.array(list(fit.posterior.credible(*credible).values())), asked.side, ranges
        )
    with waiting(f"searching for {asked.method} intervals"):
        return on_side(intervals.for_parameters(fit, asked.request), asked.side, ranges)


def function_ends(fit: "Fit", function: Any, asked: Asked) -> np.ndarray:
    """A row of (low, high) for each of the function's values."""
    if credible := asked.credible(fit):
        ends = np.column_stack(list(map(np.ravel, fit.posterior.interval(function, *credible))))
    else:
        with waiting(f"searching for a {asked.method} interval"):
            ends = intervals.for_function(fit, function, asked.request)
    if asked.side == "both":
        return ends
    quantity, solution = intervals.quantity_of(fit, function), fit._solution
    return on_side(ends, asked.side, quantity.signed_ranges(solution.u[0], solution.unit[0]))


def values_and_errors(fit: "Fit", function: Any) -> tuple[np.ndarray, np.ndarray]:
    """Flattened. They are NaN for a fit that is not an estimate."""
    if not fit.converged:
        blank = np.full(int(np.prod(intervals.quantity_of(fit, function).shape)), np.nan)
        return blank, blank
    if not fit._is_bayesian:
        return intervals.with_errors(fit, function)
    rule: Any = fit._problem.estimator
    posterior = fit.posterior
    with np.errstate(invalid="ignore"):
        mean = posterior.expect(function)
        square = posterior.expect(lambda dist: _as_array(function(dist)) ** 2)
        errors = np.sqrt(np.maximum(square - mean**2, 0.0))
    return np.ravel(posterior.estimate(rule.loss, function)), np.ravel(errors)


def _as_array(values: Any) -> Any:
    return jnp.asarray(values, dtype=float)


def shaped(fit: "Fit", function: Any, *columns: np.ndarray) -> list[Any]:
    """Each column in the shape of the function's value."""
    shape = intervals.quantity_of(fit, function).shape
    return [column.reshape(shape) if shape else float(column[0]) for column in columns]
