"""The posteriors of one family, for a batch of samples."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlife._bayes.density import Density, PriorTerm, narrowed
from jaxlife._bayes.ends import cut_by_data, end_parameters
from jaxlife._bayes.landscape import Landscape, Outset
from jaxlife._bayes.nuts import Differentiable
from jaxlife._bayes.priors import Prior, Stated, prior_of
from jaxlife._data.batch import Batch
from jaxlife._estimators.base import Estimator, UsersFunction
from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._families.model import Model
from jaxlife._inference.quantities import Quantity
from jaxlife._programs.mapping import take_rows
from jaxlife._programs.memo import shared
from jaxlife._solve.engine import Ground, Problem
from jaxlife._solve.kernel import Kernel
from jaxlife._solve.workload import Workload

_ORDERS_TRIED = 8


class FamilyLandscape(Landscape):
    def __init__(self, problem: Problem, prior: Prior, batch: Batch) -> None:
        self._batch = batch = replace(batch.on_host, is_large=False)
        self.workload, self.prior, self._own = problem.workload, prior, problem.model
        self.family, self.support = self._own.family, self._own.support
        self._model, self._fixed = narrowed(self._own, prior), problem.fixed
        self._ground = Ground(replace(problem, estimator=MaximumLikelihood()), batch)
        home = prior.coordinates_near(self._own.values(self._ground.homes(np.arange(batch.size))))
        unit = np.nan_to_num(self._ground.found[2], nan=1.0, posinf=1.0)
        unit[:, [ours != own for ours, own in zip(prior.ranges, self._own.ranges)]] = 1.0
        outset = Outset(home, unit, self._ground.failed, batch.each(batch.n))
        super().__init__(prior, outset, is_alone=batch.capacity == 1)

    def kernel_with(self, *terms: Any) -> Kernel:
        """The likelihood with these terms. The modes are too small a part to compile for."""
        workload = Workload(fits=self.workload.fits, is_seeded=True)
        problem = Problem(self._model, self._fixed, Density(terms=terms), workload=workload)
        return next(problem.kernels(self._batch, np.arange(self._batch.size)))[0]

    def differentiable(self, row: int) -> Differentiable:
        data = jax.tree.map(lambda leaf: leaf[0], self.kernel.alone(row).data)
        return Differentiable(_log_density(self._model, self.kernel.estimator), (self._fixed, data))

    def _kernel(self, is_unconstrained: bool) -> Kernel:
        return self.kernel_with(PriorTerm(self.prior, is_unconstrained))

    def _other_starts(self, rows: np.ndarray) -> np.ndarray:
        return self.prior.coordinates_near(self._own.values(self._ground.several(rows)))

    def _mirrors(self, u: np.ndarray) -> np.ndarray:
        """With the components in the orders that some members at random have them in."""
        own, fixed = self._own, self._fixed
        if own.components == 1:
            return super()._mirrors(u)
        members = own.values(np.random.default_rng(0).standard_normal((_ORDERS_TRIED, u.shape[1])))
        u = own.unconstrained(self.prior.values(u))
        with np.errstate(all="ignore"):
            moved = [own.in_order(u, fixed, own.at(values, fixed)) for values in members]
        return self.prior.coordinates_near(own.values(np.stack(moved, 1)))

    def _quantity(self, function: UsersFunction, at: Any) -> Quantity:
        if at is not None:
            raise ValueError("`at` gives a regression's covariates, and this posterior has none.")
        return Quantity(function, self._model, self._fixed)


def landscapes(problem: Problem, belief: Stated, batch: Batch) -> Iterator[tuple[int, Landscape]]:
    """Each with the place of its first sample. There is one, unless the data cut the prior."""
    prior, ends = prior_of(belief, problem.model), end_parameters(problem.model, problem.fixed)
    if not ends:
        yield 0, FamilyLandscape(problem, prior, batch)
        return
    batch, problem = batch.on_host, replace(problem, workload=Workload())
    for row in range(batch.size):
        one = Batch(take_rows(batch.observations, slice(row, row + 1)), 1, 1)
        yield row, FamilyLandscape(problem, cut_by_data(prior, ends, one), one)


@shared
def _log_density(model: Model, density: Estimator) -> Callable[[Any, Array], Array]:
    def log_density(arrays: Any, u: Array) -> Array:
        fixed, data = arrays
        return -density.objective(model.law(u, fixed), data)

    return log_density
