"""Functions of a fitted distribution, such as a quantile or a reliability, and Wald intervals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._estimators.base import UsersFunction
from jaxlife._families.law import FamilyLaw
from jaxlife._families.model import Model
from jaxlife._families.ranges import LINE, POSITIVE, UNIT, Range
from jaxlife._inference.scales import LINEAR, NEGATIVE, Scale, natural_scale
from jaxlife._inference.spelling import read
from jaxlife._numerics.derivatives import value_and_jacobian
from jaxlife._programs.mapping import Mapped
from jaxlife._programs.memo import shared

# In ordinary changes of a coordinate. At the far ones a formula may be all rounding error.
_NEAR_EXCURSIONS = (0.0, 1.0, -1.0, 4.0, -4.0)
_EXCURSIONS = (*_NEAR_EXCURSIONS, 20.0, -20.0, 60.0, -60.0)
_SAME = 1e-9  # a share of a value that rounding, or a quadrature, may account for
_BESIDE_AN_END = 1e-10  # a probability this near 0 or 1 may have been a difference from 1
_LEAST_ORDINARY = 1e-100  # the derivative of a quotient of smaller numbers may overflow


@dataclass(frozen=True)
class Quantity:
    """A function of the distribution, as a function of unconstrained parameters.

    It is computed as it is spelt; or, given a `Scale`, as a position found from its log-tails.
    """

    function: UsersFunction
    model: Model
    fixed: np.ndarray
    is_large: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return _shape(self.function, self.model)

    def values(self, u: np.ndarray, scale: Scale | None = None) -> np.ndarray:
        """The flattened value at each row of u."""
        return self._run(u, False, scale)

    def with_stderr(
        self, u: np.ndarray, covariance: np.ndarray, scale: Scale | None = None, axes: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values and their delta-method standard errors. The covariance may be in other `axes`."""
        values, gradient = self._run(u, True, scale)
        with np.errstate(all="ignore"):
            gradient = gradient if axes is None else gradient @ axes
            errors = np.sqrt(((gradient @ covariance) * gradient).sum(2))
            if not ((errors > _LEAST_ORDINARY) & (errors < np.inf)).all():
                # The square of a very small or large gradient is out of range.
                size = np.abs(gradient).max(2, keepdims=True) + np.finfo(gradient.dtype).tiny
                direction = gradient / size
                errors = size[..., 0] * np.sqrt(((direction @ covariance) * direction).sum(2))
        return values, errors

    def ranges(self, u: np.ndarray, unit: Any = 1.0) -> list[Range]:
        """The range of each value: a probability's, positive or real, from trying far and wide."""
        return [LINE if limits == NEGATIVE else limits for limits in self.signed_ranges(u, unit)]

    def signed_ranges(self, u: np.ndarray, unit: Any = 1.0) -> list[Range]:
        """As `ranges`, but a value that is never positive, such as a log-tail, is negative."""

        def range_of(values: np.ndarray) -> Range:
            if (values < 0).any():
                return LINE if (values > 0).any() else NEGATIVE
            return POSITIVE if (values > 1 + _SAME).any() else UNIT

        return list(map(range_of, self.values(_trials(u, unit, _EXCURSIONS)).T))

    def nearby(self, u: np.ndarray, unit: Any) -> np.ndarray:
        """The values at u, and at some points around it."""
        return self.values(_trials(u, unit, _NEAR_EXCURSIONS))

    def is_constant(self, u: np.ndarray, unit: Any, scale: Scale) -> np.ndarray:
        """For each value, whether no free parameter changes it."""
        near, wide = (
            self.values(_trials(u, unit, excursions), scale)
            for excursions in (_NEAR_EXCURSIONS, _EXCURSIONS)
        )
        centre = near[0]
        floor = 0.0 if scale is LINEAR else _SAME
        is_steady = (np.isclose(near, centre, _SAME, floor) | np.isnan(near)).all(0)
        is_at_an_end = ((wide == centre) | np.isnan(wide)).all(0) & np.isinf(centre)
        return np.where(np.isfinite(centre), is_steady, is_at_an_end)

    def wald(self, u: np.ndarray, covariance: np.ndarray, limits: Range, level: float) -> Any:
        """For a single value, a row of (estimate, standard error, low, high) at each row of u.

        Only the rows that may have lost their digits are done again from the log-tails.
        """
        value, error = (column[:, 0] for column in self.with_stderr(u, covariance))
        found = np.column_stack([value, error, *wald(value, error, limits, level)])
        margin = _BESIDE_AN_END if limits == UNIT else _LEAST_ORDINARY
        room = np.minimum(np.abs(value), limits.high - np.minimum(value, 1.0))
        is_sound = (room > margin) & (found[:, 2] < found[:, 3]) & (error < np.inf)
        rows = np.flatnonzero(~is_sound & np.isfinite(covariance).all((1, 2)))
        careful, scale = replace(self, is_large=False), natural_scale(limits)
        if len(rows) and not careful.is_constant(u[rows[0]], 1.0, scale)[0]:
            at = u[rows], covariance[rows]
            ends = wald_on_scale(scale, *careful.with_stderr(*at, scale), level)
            found[rows] = np.hstack([*careful.with_stderr(*at, LINEAR), *ends])
        return found

    def _run(self, u: np.ndarray, with_gradient: bool, scale: Scale | None) -> Any:
        _shape(self.function, self.model)  # which explains a function that cannot be traced
        evaluate = _evaluation(self.function, self.model, with_gradient, scale)
        return Mapped(evaluate, "a function of the distribution", self.is_large)(self.fixed, u)


def _trials(u: np.ndarray, unit: Any, excursions: tuple[float, ...]) -> np.ndarray:
    """Points along each axis through u, and along the diagonal. The first is u itself."""
    directions = np.vstack([np.eye(len(u)), np.ones(len(u))]) * unit
    return (u + np.multiply.outer(excursions, directions)).reshape(-1, len(u))


def positions(function: UsersFunction, law: FamilyLaw, scale: Scale) -> Array:
    return scale.position(read(function, law.dist))


@shared
def _shape(function: UsersFunction, model: Model) -> tuple[int, ...]:
    def trial(values: Array, fixed: Array) -> Array:
        return jnp.asarray(function(model.at(values, fixed)), dtype=float)

    try:
        return jax.eval_shape(trial, np.ones(len(model.free)), np.ones(len(model.known))).shape
    except TypeError as error:
        raise ValueError(
            f"{function!r} must take a distribution and compute numbers with jax.numpy, like "
            "lambda d: d.quantile(0.1). It cannot use float(), math, numpy or a Python `if`."
        ) from error


@shared
def _evaluation(
    function: UsersFunction, model: Model, with_gradient: bool, scale: Scale | None
) -> Callable[..., Any]:
    def evaluate(fixed: Array, _: None, u: Array) -> Any:
        def value(at: Array) -> Array:
            law = model.law(at, fixed)
            if scale is None:
                return jnp.asarray(function(law.dist), dtype=float).ravel()
            return positions(function, law, scale)

        return value_and_jacobian(value, u) if with_gradient else value(u)

    return evaluate


def critical_value(level: Any) -> float:
    """The normal quantile for a two-sided interval."""
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise ValueError(f"The level is {level!r}; give a share between 0 and 1, such as 0.95.")
    return NormalDist().inv_cdf((1 + float(level)) / 2)


def wald(value: Any, stderr: Any, limits: Range, level: float) -> tuple[Any, Any]:
    """A Wald interval on the unconstrained scale, which therefore stays within `limits`."""
    with np.errstate(all="ignore"):
        centre = limits.unconstrain(value, np)
        reach = critical_value(level) * stderr * np.exp(-limits.log_slope(centre, np))
        # A constant may lie at an end of its range.
        reach = np.where(np.isinf(centre) & (stderr < np.inf), 0.0, reach)
        return limits.constrain(centre - reach, np), limits.constrain(centre + reach, np)


def wald_on_scale(scale: Scale, position: Any, stderr: Any, level: float) -> tuple[Any, Any]:
    """For a value that is not constant. It is NaN where the delta method sees no change."""
    is_usable = np.isfinite(position) & (stderr > 0) & (stderr < np.inf)
    reach = np.where(is_usable, critical_value(level) * stderr, np.nan)
    low, high = scale.symmetric(position, reach)
    # Ends that meet anywhere but at 0, 1 or infinity are those of a function that has levelled off.
    is_blind = (low == high) & np.isfinite(low) & (low != 0) & (low != 1)
    return rounded_outward(np.where(is_blind, np.nan, [low, high]), scale.limits)


def rounded_outward(ends: Any, limits: Range) -> tuple[Any, Any]:
    """Ends that differ, but have rounded to one number, become its neighbours within the range."""
    low, high = ends
    with np.errstate(all="ignore"):
        tiny, is_point = np.finfo(np.result_type(low)).tiny, low == high
        below = np.maximum(np.minimum(np.nextafter(low, -np.inf), low - tiny), limits.low)
        above = np.minimum(np.maximum(np.nextafter(high, np.inf), high + tiny), limits.high)
    return np.where(is_point, below, low), np.where(is_point, above, high)
