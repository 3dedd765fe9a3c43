"""Functions of a fitted distribution, such as a quantile or a reliability, and Wald intervals."""

from collections.abc import Callable
from dataclasses import dataclass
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
from jaxlife._numerics.derivatives import value_and_jacobian
from jaxlife._programs.mapping import Mapped
from jaxlife._programs.memo import shared

_EXCURSIONS = (0.0, 1.0, -1.0, 4.0, -4.0, 20.0, -20.0, 60.0, -60.0)


@dataclass(frozen=True)
class Quantity:
    """A function of the distribution, as a function of unconstrained parameters."""

    function: UsersFunction
    model: Model
    fixed: np.ndarray
    is_large: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return _shape(self.function, self.model)

    def values(self, u: np.ndarray) -> np.ndarray:
        """The flattened value at each row of u."""
        return self._run(u, False)

    def with_stderr(self, u: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and their delta-method standard errors."""
        values, gradient = self._run(u, True)
        with np.errstate(all="ignore"):
            return values, np.sqrt(((gradient @ covariance) * gradient).sum(2))

    def ranges(self, u: np.ndarray) -> list[Range]:
        """The range of each value: a probability's, positive or real, from trying far and wide."""
        trials = (u + np.multiply.outer(_EXCURSIONS, np.eye(len(u)))).reshape(-1, len(u))
        trials = np.vstack([trials, u + np.array(_EXCURSIONS)[:, None]])
        return [
            LINE if (values < 0).any() else POSITIVE if (values > 1 + 1e-9).any() else UNIT
            for values in self.with_stderr(trials, np.eye(len(u)))[0].T
        ]

    def _run(self, u: np.ndarray, with_gradient: bool) -> Any:
        _shape(self.function, self.model)  # which explains a function that cannot be traced
        evaluate = _evaluation(self.function, self.model, with_gradient)
        return Mapped(evaluate, "a function of the distribution", self.is_large)(self.fixed, u)


def flattened(function: UsersFunction, law: FamilyLaw) -> Array:
    return jnp.asarray(function(law.dist), dtype=float).ravel()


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
def _evaluation(function: UsersFunction, model: Model, with_gradient: bool) -> Callable[..., Any]:
    def evaluate(fixed: Array, _: None, u: Array) -> Any:
        def value(at: Array) -> Array:
            return flattened(function, model.law(at, fixed))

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
        # A value that has rounded to an end of its range has nowhere to move.
        reach = np.where(np.isinf(centre) & (stderr < np.inf), 0.0, reach)
        return limits.constrain(centre - reach, np), limits.constrain(centre + reach, np)
