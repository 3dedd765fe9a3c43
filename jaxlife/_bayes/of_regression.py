"""The posterior of a regression, in the values that it reports."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._bayes.landscape import Landscape, Outset
from jaxlife._bayes.nuts import Differentiable
from jaxlife._bayes.priors import Prior, Stated, named_prior
from jaxlife._estimators.base import UsersFunction
from jaxlife._inference.quantities import Quantity
from jaxlife._messages import unknown_name
from jaxlife._programs.compiled import Program
from jaxlife._programs.mapping import Mapped, in_slots
from jaxlife._programs.memo import shared
from jaxlife._regression.traced import TracedRegression
from jaxlife._solve.linear_kernel import Coordinates, LinearKernel
from jaxlife._solve.newton import Expansion

_LANES = 4


class RegressionLandscape(Landscape):
    def __init__(self, regression: TracedRegression, belief: Stated) -> None:
        self._regression, setting = regression, regression.setting
        self.prior = prior = _prior_of(belief, regression)
        self.family, self.support = setting.problem.model.family, setting.problem.model.support
        self._components = setting.problem.model.components
        fitted, layout = regression.fitted, regression.layout
        # Where the likelihood has no maximum, its best point is far out on a level.
        points = np.vstack([fitted.point, fitted.beginning.home])[
            :: 1 if fitted.status == 0 else -1
        ]
        vectors, slopes = layout.reported(points)
        self._starts = prior.coordinates_near(regression.values(vectors, np))
        unit = np.abs(slopes[0] * fitted.unit).max(1)
        unit[[ours != own for ours, own in zip(prior.ranges, regression.ranges)]] = 1.0
        counts = (setting.batch.each(column) for column in (setting.batch.failed, setting.batch.n))
        self._expansions = Program(self._expanded, "a regression's posterior")
        super().__init__(prior, Outset(self._starts[:1], unit[None], *counts), is_alone=True)

    def differentiable(self, row: int) -> Differentiable:
        return Differentiable(self._log_density, 1.0, is_reversible=True)

    def _log_density(self, is_unconstrained: Array, u: Array) -> Array:
        prior, own = self.prior, self._regression.ranges
        values = [limits.constrain(x) for limits, x in zip(prior.ranges, u)]
        reported = [
            x if ours == theirs else theirs.unconstrain(value)
            for x, value, ours, theirs in zip(u, values, prior.ranges, own)
        ]
        named = dict(zip(prior.names, values))
        slopes = sum(limits.log_slope(x) for limits, x in zip(prior.ranges, u))
        likelihood = self._regression.log_likelihood(jnp.stack(reported))
        return likelihood + prior.log_density(named, named) + is_unconstrained * slopes

    def _expanded(self, is_unconstrained: Array, points: Array) -> Any:
        def with_gradient(u: Array) -> Any:
            value, gradient = jax.value_and_grad(self._log_density, 1)(is_unconstrained, u)
            return -gradient, (-value, -gradient)

        return jax.vmap(jax.jacfwd(with_gradient, has_aux=True))(points)

    def _kernel(self, is_unconstrained: bool) -> LinearKernel:
        def objective(_: np.ndarray, points: np.ndarray) -> Expansion:
            hessian, (value, gradient) = in_slots(
                lambda _, some: self._expansions(float(is_unconstrained), some), _LANES, points.T
            )
            return Expansion(value, gradient.T, np.moveaxis(hessian, 0, -1))

        names, ranges = self.prior.names, list(self.prior.ranges)
        coordinates = Coordinates(self.family, names, ranges, self.support, self._components)
        return LinearKernel(coordinates, objective, np.zeros(len(self.prior.names), bool), True)

    def _other_starts(self, rows: np.ndarray) -> np.ndarray:
        return self._starts[None]

    def _quantity(self, function: UsersFunction, at: Any) -> Quantity:
        def arguments(u: np.ndarray) -> Any:
            values = self.prior.values(u)
            if at is None:
                return dict(zip(self.prior.names, values.T))
            with np.errstate(all="ignore"):
                own = [r.unconstrain(x, np) for r, x in zip(self._regression.ranges, values.T)]
                dists = self._regression.at(np.column_stack(own), at)
            return jax.tree.map(lambda leaf: np.broadcast_to(leaf, len(u)), dists)

        example = jax.tree.map(lambda leaf: leaf[0], arguments(self._starts[:1]))
        try:
            shape = jax.eval_shape(lambda x: jnp.asarray(function(x), float), example).shape
        except (TypeError, AttributeError, KeyError) as error:
            raise ValueError(
                f"{function!r} must compute numbers with jax.numpy. With at= it takes the "
                "distribution there, as in lambda d: d.sf(50); and without, a dict of "
                f"{', '.join(self.prior.names)}."
            ) from error
        return _OfRegression(function, None, np.empty(0), False, arguments, shape)  # type: ignore[arg-type]


@dataclass(frozen=True)
class _OfRegression(Quantity):
    arguments: Any = None
    """From rows of coordinates to what the function takes, with a row for each."""
    shape: tuple[int, ...] = ()

    def values(self, u: np.ndarray, scale: Any = None) -> np.ndarray:
        mapped = Mapped(_flattened(self.function), "a function of the distribution")
        return mapped((), self.arguments(u))


@shared
def _flattened(function: UsersFunction) -> Callable[..., Array]:
    return lambda _, __, argument: jnp.asarray(function(argument), float).ravel()


def _prior_of(belief: Stated, regression: TracedRegression) -> Prior:
    names, known = regression.names, regression.setting.problem.model.known
    if isinstance(belief, str):
        raise ValueError(
            "Jeffreys's prior is for a family without covariates. Give a dict of priors for "
            f"{', '.join(names)}."
        )
    if regression.setting.sample.weights is not None:
        raise ValueError(
            "A posterior has no meaning for weighted data. If the weights are numbers of units, "
            "give them as counts=."
        )
    for name, _ in belief if isinstance(belief, tuple) else ():
        if name not in (*names, *known):
            raise unknown_name("parameter or coefficient", name, names)
    return named_prior(belief, names, regression.ranges, dict.fromkeys(names, 1.0))
