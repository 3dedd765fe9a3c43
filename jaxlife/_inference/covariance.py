"""Covariances of unconstrained estimates. One that is not positive definite is NaN, unrepaired."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlife._data.batch import Batch
from jaxlife._estimators.base import Estimator
from jaxlife._estimators.information import observed_program
from jaxlife._solve.engine import Problem
from jaxlife._solve.kernel import Kernel
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import FLAT, Solution


def covariances(problem: Problem, batch: Batch, solution: Solution) -> np.ndarray:
    size = len(problem.model.free)
    result = np.full((batch.size, size, size), np.nan)
    converged = np.flatnonzero(solution.status == Status.CONVERGED)
    if not len(converged):
        return result
    for kernel, rows in problem.kernels(batch, converged):
        if uses_hessian(kernel.estimator):
            result[rows] = inverse(curvatures(kernel, rows, solution))
        else:
            found = kernel.evaluate(_covariance, rows, solution.u[rows]).reshape(-1, size, size)
            result[rows] = np.where(_is_definite(_equilibrated(found)[0]), found, np.nan)
    return result


def identified_covariance(problem: Problem, batch: Batch, solution: Solution) -> np.ndarray:
    """On a ridge, the parameters that do not move along it still have a covariance."""
    flat = solution.drift[0] == FLAT
    result = np.full((len(flat), len(flat)), np.nan)
    kernel, rows = next(problem.kernels(batch, np.arange(1)))
    if uses_hessian(kernel.estimator) and not flat.all():
        hessian = curvatures(kernel, rows, solution)[0]
        cross = hessian[np.ix_(~flat, flat)]
        absorbed = cross @ np.linalg.pinv(hessian[np.ix_(flat, flat)], rcond=1e-6) @ cross.T
        result[np.ix_(~flat, ~flat)] = inverse((hessian[np.ix_(~flat, ~flat)] - absorbed)[None])[0]
    return result


def uses_hessian(estimator: Estimator) -> bool:
    return type(estimator)._covariance is Estimator._covariance


def curvatures(kernel: Kernel, rows: np.ndarray, solution: Solution) -> np.ndarray:
    """The objective's Hessians. From an adjusted estimate, a run first returns to the optimum."""
    lower = solution.lower_hessian[rows]
    if not kernel.is_brief:
        lower = kernel.run(rows, solution.u[rows], solution.unit[rows], steps=20).lower_hessian
    return np.where(np.tri(lower.shape[1], dtype=bool), lower, lower.swapaxes(1, 2))


def log_likelihoods(problem: Problem, batch: Batch, solution: Solution) -> np.ndarray:
    kernel = problem.likelihood(batch)
    if problem.estimator == kernel.estimator:
        return -solution.value
    return -kernel.evaluate(_objective, np.arange(batch.size), solution.u)[:, 0]


def observed_information(problem: Problem, batch: Batch, solution: Solution) -> np.ndarray:
    model = problem.model
    row = jax.tree.map(lambda leaf: leaf[0], batch.observations)
    return np.asarray(observed_program(model)(problem.fixed, model.values(solution.u[0]), row))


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
    return estimator._covariance(build, u, data)


def _objective(estimator: Estimator, build: Any, u: Array, data: Any) -> Array:
    return estimator._objective(build(u), data)
