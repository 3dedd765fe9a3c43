"""A user's own estimator, from one objective function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlife._data.batch import Batch, Pattern
from jaxlife._estimators.distances import Distance
from jaxlife._families.family import Family
from jaxlife._families.model import Model


class Failures(NamedTuple):
    """What an objective sees of a sample."""

    times: Array
    """The failure times, in order."""
    positions: Array
    """The expected value of the CDF at each: i / (n + 1) in a complete sample."""
    n: Array
    """The number of units, censored ones included."""


class _Data(NamedTuple):
    x: Any
    p: Any
    hazard_variance: Any
    n: Any


@dataclass(frozen=True, repr=False)
class Objective(Distance):
    """The estimator that minimises `function(dist, failures)`, which must be smooth.

    `failures` has the ordered `times`, their plotting `positions`, and the number of units `n`.
    A bare function passed as a method is wrapped in this class.

    Args:
        function: The objective, written with `jax.numpy`.
        censored: Take singly, doubly, progressively and randomly censored samples. Say so only
            if the objective allows for censoring through `positions`.
    """

    function: Callable[[Family, Failures], Any]
    censored: bool = False
    _floor = 1e-12
    _reads_padding = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(
                f"An objective is a function of (dist, failures), not {self.function}."
            )
        object.__setattr__(self, "_takes", Distance._takes if self.censored else Pattern.COMPLETE)

    def _prepare(self, batch: Batch, model: Model) -> Any:
        ranks = batch.ranks
        return _Data(ranks.x, ranks.mean, ranks.hazard_variance, ranks.n[:, 0])

    def _objective(self, dist: Family, data: Any) -> Array:
        value = jnp.asarray(self.function(dist, Failures(data.x, data.p, data.n)))
        if value.ndim:
            raise ValueError(f"{self} returned shape {value.shape}; sum it to one number.")
        return value

    def _pull(self, build: Any, u: Array, data: Any, x: Array, spacing: Array) -> Array:
        slopes = jax.grad(lambda at, times: self._objective(build(at), data._replace(x=times)), 1)
        return jax.jacfwd(slopes)(u, x) * spacing[:, None]

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", "objective")
