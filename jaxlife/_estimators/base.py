"""What every estimator provides."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxlife._data.batch import Batch, Pattern
from jaxlife._families.family import Family
from jaxlife._families.model import Model

Transform = Callable[[Any], Any]


@dataclass(frozen=True, repr=False)
class Estimator:
    """A rule for choosing parameters: an objective to minimise, or equations to solve.

    `_prepare` runs on the host for a whole batch. The methods that take its result see one
    sample's row of it, inside compiled code.
    """

    _name: ClassVar[str]
    _takes: ClassVar[Pattern] = Pattern.COMPLETE
    _uncertainty: ClassVar[str]
    """How `_covariance` is obtained, in words."""
    _floor: ClassVar[float] = 1e-4
    """A size of objective that counts as ordinary, however near 0 its value comes."""
    _solves_equations: ClassVar[bool] = False
    _reads_padding: ClassVar[bool] = True

    @property
    def _local(self) -> bool:
        """Whether the estimate is an interior minimum even though the infimum lies elsewhere."""
        return False

    @property
    def _minimised(self) -> "Estimator":
        """The estimator whose optimum `_adjust` then moves."""
        return self

    def _objection(self, model: Model) -> str | None:
        """Why the estimator has no meaning for this model, if it has none."""
        return None

    def _fewest_failures(self, model: Model) -> int:
        return 1

    def _prepare(self, batch: Batch, model: Model) -> Any:
        raise NotImplementedError

    def _objective(self, dist: Family, data: Any) -> Array:
        raise NotImplementedError

    def _residuals(self, dist: Family, data: Any) -> Array:
        raise NotImplementedError

    def _adjust(self, model: Model, fixed: np.ndarray, u: np.ndarray, batch: Batch) -> np.ndarray:
        return u

    def _covariance(self, build: Callable[[Array], Family], u: Array, data: Any) -> Array | None:
        """The covariance of the unconstrained estimate, or None if it is the inverse Hessian."""
        return None

    def __repr__(self) -> str:
        changed = [
            f"{field.name}={getattr(value, '__name__', None) or repr(value)}"
            for field in fields(self)
            if (value := getattr(self, field.name)) != field.default
        ]
        return f"{type(self).__name__}({', '.join(changed)})" if changed else self._name


def check_transform(transform: Any) -> None:
    if transform is None:
        return
    try:
        jax.eval_shape(transform, np.ones(2))
    except TypeError as error:
        raise ValueError(
            "`transform` must be a function written with jax.numpy, such as jnp.square or "
            f"lambda x: x**2, but calling {transform!r} failed."
        ) from error


def transformed(transform: Transform | None, x: Any) -> Any:
    return x if transform is None else transform(x)
