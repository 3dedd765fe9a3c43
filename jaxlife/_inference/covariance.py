"""Covariances of unconstrained estimates. One that is not positive definite is NaN, unrepaired."""

from typing import Any

import numpy as np
from jax import Array

from jaxlife._data.batch import Batch
from jaxlife._estimators.base import Estimator
from jaxlife._estimators.information import curvature
from jaxlife._families.model import Model
from jaxlife._inference.sandwich import score_products
from jaxlife._programs.jets import square
from jaxlife._programs.mapping import Mapped
from jaxlife._programs.memo import shared
from jaxlife._solve.engine import Problem
from jaxlife._solve.kernel import Kernel
from jaxlife._solve.status import Status
from jaxlife._solve.valleys import NARROW, turned_run
from jaxlife._solve.verdict import CORNER, FLAT, Solution

_RETURN_STEPS = 20


def covariances(problem: Problem, batch: Batch, solution: Solution) -> np.ndarray:
    size = len(problem.model.free)
    result = np.full((batch.size, size, size), np.nan)
    is_cornered = (solution.drift == CORNER).any(1)
    if is_cornered.any() and batch.weighting is None:
        result[is_cornered] = _beside_corners(solution, is_cornered)
    converged = np.flatnonzero((solution.status == Status.CONVERGED) & ~is_cornered)
    if not len(converged):
        return result
    for kernel, rows in problem.kernels(batch, converged):
        if uses_hessian(kernel.estimator):
            hessians = curvatures(kernel, rows, solution)
            result[rows] = found = inverse(hessians)
            for i in np.flatnonzero(_is_narrow(hessians, found)):
                root = _turned_root(kernel, rows[i], hessians[i], solution)
                result[rows[i]] = root @ root.T
        else:
            found = kernel.evaluate(_covariance, rows, solution.u[rows])
            result[rows] = np.where(_is_definite(_equilibrated(found)[0]), found, np.nan)
    if batch.weighting is not None:
        chosen = batch.weighting.is_weighted
        spread = score_products(problem, batch.weighting, solution.u)
        result[chosen] = (result @ spread @ result)[chosen]
    return result


def _beside_corners(solution: Solution, rows: np.ndarray) -> np.ndarray:
    """A parameter in a corner converges so fast that to the others it is as good as known."""
    is_held = solution.drift[rows] == CORNER
    crossed = is_held[:, :, None] | is_held[:, None]
    hessians = np.where(crossed, np.eye(is_held.shape[1]), square(solution.hessian[rows]))
    return np.where(crossed, np.nan, inverse(hessians))


def covariance_method(problem: Problem, batch: Batch) -> str:
    return problem.estimator.uncertainty if batch.weighting is None else "sandwich estimator"


def _is_narrow(hessians: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    """Whether each optimum lies in so narrow a valley that these have lost their digits."""
    inflation = hessians.diagonal(0, 1, 2) * inverses.diagonal(0, 1, 2)
    return ~(inflation < 1 / NARROW).all(1)


def narrow_root(problem: Problem, batch: Batch, solution: Solution) -> np.ndarray | None:
    """For one estimate in a narrow valley, R such that R R' is the covariance.

    The variance of a function across the valley is lost in the covariance, and kept in R.
    """
    if solution.status[0] != Status.CONVERGED or not uses_hessian(problem.estimator.minimised):
        return None
    if batch.weighting is not None:
        return None
    kernel, rows = next(problem.kernels(batch, np.arange(1)))
    hessians = curvatures(kernel, rows, solution)
    if not _is_narrow(hessians, inverse(hessians))[0]:
        return None
    return _turned_root(kernel, 0, hessians[0], solution)


def _turned_root(kernel: Kernel, row: int, hessian: np.ndarray, solution: Solution) -> np.ndarray:
    run, axes = turned_run(kernel, row, solution.u[row], hessian, solution.unit[row])
    (turned,) = inverse(square(run.hessian)[None])
    if not run.strict or np.isnan(turned).any():
        return np.full(axes.shape, np.nan)
    return axes @ np.linalg.cholesky(turned)


def identified_covariance(problem: Problem, batch: Batch, solution: Solution) -> np.ndarray:
    """On a ridge, the parameters that do not move along it still have a covariance."""
    flat = solution.drift[0] == FLAT
    result = np.full((len(flat), len(flat)), np.nan)
    kernel, rows = next(problem.kernels(batch, np.arange(1)))
    if uses_hessian(kernel.estimator) and not flat.all() and batch.weighting is None:
        hessian = curvatures(kernel, rows, solution)[0]
        cross = hessian[np.ix_(~flat, flat)]
        absorbed = cross @ np.linalg.pinv(hessian[np.ix_(flat, flat)], rcond=1e-6) @ cross.T
        result[np.ix_(~flat, ~flat)] = inverse((hessian[np.ix_(~flat, ~flat)] - absorbed)[None])[0]
    return result


def uses_hessian(estimator: Estimator) -> bool:
    return type(estimator).covariance is Estimator.covariance


def curvatures(kernel: Kernel, rows: np.ndarray, solution: Solution) -> np.ndarray:
    """The objective's Hessians. From an adjusted estimate, a run first returns to the optimum."""
    lower = solution.hessian[rows]
    if not kernel.is_brief:
        lower = kernel.run(rows, solution.u[rows], solution.unit[rows], _RETURN_STEPS).hessian
    return square(lower)


def log_likelihoods(problem: Problem, batch: Batch, solution: Solution) -> np.ndarray:
    kernel = problem.likelihood(batch)
    if problem.estimator == kernel.estimator:
        return -solution.value * _scales(batch)
    return -kernel.evaluate(_objective, np.arange(batch.size), solution.u)


def observed_information(problem: Problem, batch: Batch, solution: Solution) -> np.ndarray:
    mapped = Mapped(_curvature(problem.model), "the observed information")
    found = mapped(problem.fixed, problem.model.values(solution.u), batch.observations)
    return found[0] * _scales(batch)[0]


def _scales(batch: Batch) -> np.ndarray:
    return np.ones(1) if batch.weighting is None else batch.weighting.scale


@shared
def _curvature(model: Model) -> Any:
    return lambda fixed, observations, values: curvature(model, fixed, values, observations)


def inverse(matrices: np.ndarray) -> np.ndarray:
    scaled, scale = _equilibrated(matrices)
    definite = _is_definite(scaled)
    inverted = np.linalg.inv(np.where(definite, scaled, np.eye(matrices.shape[-1])))
    return np.where(definite, inverted, np.nan) / scale


def _is_definite(scaled: np.ndarray) -> np.ndarray:
    return np.linalg.eigvalsh(scaled)[:, :1, None] > 1e-13


def _equilibrated(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(all="ignore"):
        root = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
        scale = root[:, :, None] * root[:, None]
        scaled = matrices / scale
    finite = np.isfinite(scaled).all((1, 2), keepdims=True)
    return np.where(finite, scaled, 0.0), np.where(finite, scale, np.nan)


def _covariance(estimator: Estimator, build: Any, u: Array, data: Any) -> Any:
    return estimator.covariance(build, u, data)


def _objective(estimator: Estimator, build: Any, u: Array, data: Any) -> Array:
    return estimator.objective(build(u), data)
