"""What an interval can be for: reported values, and functions of some rows' distributions.

A *measure* takes points, by lane and coordinate, to some values on a line and their gradients.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._estimators.base import UsersFunction
from jaxlife._families.model import Model
from jaxlife._inference.quantities import Quantity, positions
from jaxlife._inference.scales import LINEAR, Scale
from jaxlife._numerics.derivatives import value_and_jacobian
from jaxlife._programs.mapping import Mapped
from jaxlife._programs.memo import shared
from jaxlife._regression.layout import Layout, Place

Measure = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def only(measure: Measure, index: int) -> Measure:
    if isinstance(measure, AtRows):
        row, index = divmod(index, int(np.prod(measure.quantity.shape)))
        measure = replace(measure, place=measure.place.take([row]))

    def one(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = measure(points)
        return values[:, index], gradients[:, index]

    return one


@dataclass(frozen=True)
class AtRows:
    """A function's positions on a scale, flattened by row and then by value."""

    layout: Layout
    function: UsersFunction
    place: Place
    scale: Scale = LINEAR

    @property
    def quantity(self) -> Quantity:
        return Quantity(self.function, self.layout.shown, self.layout.fixed)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u, slopes = self.layout.local(self.place, points)
        evaluate = _evaluation(self.function, self.layout.shown, self.scale)
        mapped = Mapped(evaluate, "a function of the distribution")
        values, gradients = mapped(self.layout.fixed, u.reshape(-1, u.shape[2]))
        with np.errstate(all="ignore"):
            gradients = gradients.reshape(*u.shape[:2], -1, u.shape[2]) @ slopes
        return values.reshape(len(u), -1), gradients.reshape(len(u), -1, points.shape[1])


@shared
def _evaluation(function: UsersFunction, model: Model, scale: Scale) -> Callable[..., Any]:
    def evaluate(fixed: Array, _: None, u: Array) -> Any:
        return value_and_jacobian(lambda at: positions(function, model.law(at, fixed), scale), u)

    return evaluate


@dataclass(frozen=True)
class _LogQuantile:
    p: float

    def __call__(self, dist: Any) -> Array:
        return jnp.log(dist.quantile(self.p))


def log_life_ratio(layout: Layout, p: float, above: Place, below: Place) -> Measure:
    """Of a quantile at one row to that at each of some others."""
    first, second = (AtRows(layout, UsersFunction(_LogQuantile(p)), x) for x in (above, below))

    def difference(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (values, gradients), (others, their_gradients) = first(points), second(points)
        with np.errstate(invalid="ignore"):
            return values - others, gradients - their_gradients

    return difference
