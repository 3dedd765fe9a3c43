"""What a posterior is asked about: a parameter, or one value of a function of the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._bayes.grids import Grid
from jaxlife._estimators.base import UsersFunction
from jaxlife._families.ranges import Range

_LEAST_WEIGHT = 1e-18  # of a node at which a function, which may be costly, is evaluated


@dataclass(frozen=True)
class Parameter:
    name: str
    limits: Range
    index: int

    def __call__(self, dist: Any) -> Array:
        return dist.params[self.name]

    @property
    def formula(self) -> Callable[[Any], Array]:
        """Its value for a distribution, as a hashable function."""
        return self

    def at(self, u: np.ndarray) -> np.ndarray:
        """At unconstrained points, whose coordinates run along the first axis."""
        with np.errstate(over="ignore"):
            return self.limits.constrain(u[self.index], np)

    def on(self, grid: Grid) -> np.ndarray:
        return grid.remembered(self, lambda: self.at(grid.points))

    def unconstrained_on(self, grid: Grid) -> np.ndarray:
        return grid.points[self.index]


@dataclass(frozen=True)
class _Component:
    function: UsersFunction
    index: int

    def __call__(self, dist: Any) -> Array:
        return jnp.asarray(self.function(dist), float).ravel()[self.index]


@dataclass(frozen=True, eq=False)
class Target:
    name: str
    limits: Range
    estimand: Any
    """Its `values` gives all the function's values, for each row of unconstrained points."""
    component: int

    @property
    def formula(self) -> Callable[[Any], Array]:
        return _Component(self.estimand.function, self.component)

    def at(self, u: np.ndarray) -> np.ndarray:
        return self._all_at(u, ~np.isnan(u).any(0))[self.component]

    def on(self, grid: Grid) -> np.ndarray:
        """NaN at the nodes that have next to no weight."""
        values = grid.remembered(
            (self.estimand.function, Target),
            lambda: self._all_at(grid.points, grid.weights > _LEAST_WEIGHT),
        )
        return values[self.component]

    def unconstrained_on(self, grid: Grid) -> np.ndarray:
        with np.errstate(all="ignore"):
            inside = np.clip(self.on(grid), self.limits.low, self.limits.high)
            return self.limits.unconstrain(inside, np)

    def _all_at(self, u: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        values = np.full((int(np.prod(self.estimand.shape)), *wanted.shape), np.nan)
        if wanted.any():
            values[:, wanted] = self.estimand.values(u[:, wanted].T).T
        return values


Readout = Parameter | Target
