"""Functions of a fitted distribution, such as a quantile or a reliability, and Wald intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._families.family import Family
from jaxlife._families.model import Model
from jaxlife._families.ranges import LINE, POSITIVE, UNIT, Range
from jaxlife._numerics.derivatives import value_and_jacobian
from jaxlife._numerics.programs import Program, shared
from jaxlife._solve.batching import batched, lanes, run_tasks

_SLOTS = 256
_EXCURSIONS = (0.0, 1.0, -1.0, 4.0, -4.0, 20.0, -20.0, 60.0, -60.0)


@dataclass(frozen=True)
class Quantity:
    """A function of the distribution, as a function of unconstrained parameters."""

    function: Callable[[Family], Any]
    model: Model
    fixed: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return _shape(self.function, self.model)

    def values(self, u: np.ndarray) -> np.ndarray:
        """The flattened value at each row of u."""
        return self._run(u, False)[:, :, 0]

    def with_stderr(self, u: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and their delta-method standard errors."""
        answer = self._run(u, True)
        gradient = answer[:, :, 1:]
        with np.errstate(all="ignore"):
            return answer[:, :, 0], np.sqrt(((gradient @ covariance) * gradient).sum(2))

    def ranges(self, u: np.ndarray) -> list[Range]:
        """The range of each value: a probability's, positive or real, from trying far and wide."""
        trials = (u + np.multiply.outer(_EXCURSIONS, np.eye(len(u)))).reshape(-1, len(u))
        trials = np.vstack([trials, u + np.array(_EXCURSIONS)[:, None]])
        return [
            LINE if (values < 0).any() else POSITIVE if (values > 1 + 1e-9).any() else UNIT
            for values in self.with_stderr(trials, np.eye(len(u)))[0].T
        ]

    def _run(self, u: np.ndarray, with_gradient: bool) -> np.ndarray:
        program = _program(self.function, self.model, with_gradient)
        answer = run_tasks(program, self.fixed, None, _SLOTS, 0, u)
        return answer.reshape(len(u), int(np.prod(self.shape)), -1)


def flattened(function: Callable[[Family], Any], dist: Family) -> Array:
    return jnp.asarray(function(dist), dtype=float).ravel()


@shared
def _shape(function: Any, model: Model) -> tuple[int, ...]:
    def trial(values: Array) -> Array:
        return jnp.asarray(function(model.family._of(list(values))), dtype=float)

    try:
        return jax.eval_shape(trial, np.ones(len(model.family.parameters))).shape
    except TypeError as error:
        raise ValueError(
            f"{function!r} must take a distribution and compute numbers with jax.numpy, like "
            "lambda d: d.quantile(0.1). It cannot use float(), math, numpy or a Python `if`."
        ) from error


@shared
def _program(function: Any, model: Model, with_gradient: bool) -> Program:
    outputs = int(np.prod(_shape(function, model))) * (1 + with_gradient * len(model.free))

    def evaluate(fixed: Array, _: None, u: Array) -> Array:
        def value(at: Array) -> Array:
            return flattened(function, model.dist(at, fixed))

        return jnp.column_stack(value_and_jacobian(value, u)).ravel() if with_gradient else value(u)

    return batched(evaluate, lanes(None, _SLOTS), outputs)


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
