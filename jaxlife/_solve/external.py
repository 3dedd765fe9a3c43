"""Run one of jaxopt's other solvers, or an optax optimiser, in place of the default."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxlife._estimators.base import Estimator
from jaxlife._families.model import Model
from jaxlife._families.parametric import unknown_name
from jaxlife._numerics.derivatives import value_and_jacobian
from jaxlife._programs.mapping import Mapped
from jaxlife._programs.memo import shared
from jaxlife._solve.backend import IterativeSolver, OptStep, jaxopt
from jaxlife._solve.kernel import Kernel
from jaxlife._solve.run import is_unfinished
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import Solution

_NAMED = {"newton": None, "bfgs": jaxopt.BFGS, "lbfgs": jaxopt.LBFGS}
_AGREEMENT = 1e-3  # of an ordinary change: what a first-order method can be asked to reach


@dataclasses.dataclass(frozen=True)
class External:
    """A solver as the user gave it: a jaxopt class, partial or instance, or an optax optimiser."""

    given: Any

    def judged(
        self, kernel: Kernel, rows: np.ndarray, start: np.ndarray, ours: Solution
    ) -> Solution:
        """It reports no success itself, so its answer counts only where it reaches the optimum."""
        minimiser = _minimiser(self, kernel.model, kernel.estimator)
        mapped = Mapped(minimiser, "your solver", True, kernel.capacity)
        u, value = mapped(kernel.fixed, (start, ours.unit), kernel.data, rows)
        reached = (np.abs(u - ours.u) < _AGREEMENT * ours.unit).all(1)
        own = ours.status == Status.CONVERGED
        status = np.select(
            [~own, reached, np.isfinite(value)],
            [ours.status, Status.CONVERGED, Status.STEP_LIMIT],
            Status.NOT_FINITE,
        )
        value = np.where(own, np.where(np.isfinite(value), value, np.inf), ours.value)
        return ours._replace(u=np.where(own[:, None], u, ours.u), value=value, status=status)

    def minimise(self, objective: Callable[[Array], Array], size: int) -> Array:
        """jaxopt's own `run` unrolls the first update, and so would compile it twice."""
        # Forward mode, because padding may hold values whose reverse derivative is NaN.
        solver, start = self._configured(partial(value_and_jacobian, objective)), jnp.zeros(size)
        # One flat vector compiles into far fewer kernels than a state of many small arrays.
        first, restore = ravel_pytree(OptStep(start, solver.init_state(start)))
        ended = lax.while_loop(
            lambda flat: is_unfinished(solver, restore(flat).state),
            lambda flat: ravel_pytree(solver.update(*restore(flat)))[0],
            first,
        )
        return restore(ended).params

    def _configured(self, fun: Callable[[Array], Any]) -> Any:
        given, ours = self.given, {"fun": fun, "value_and_grad": True}
        if isinstance(given, IterativeSolver):
            return dataclasses.replace(given, **ours)
        if _is_optax(given):
            return jaxopt.OptaxSolver(opt=given, tol=1e-8, maxiter=10_000, **ours)
        # jaxopt's own tolerance, 1e-3, is too loose for an estimate.
        return given(**{"tol": 1e-8, **getattr(given, "keywords", {}), **ours})


@shared
def _minimiser(solver: External, model: Model, estimator: Estimator) -> Callable[..., Any]:
    def minimise(fixed: Array, data: Any, task: Any) -> tuple[Array, Array]:
        start, unit = task

        def objective(offset: Array) -> Array:
            return estimator.objective(model.law(start + unit * offset, fixed), data)

        offset = solver.minimise(objective, len(start))
        return start + unit * offset, objective(offset)

    return minimise


def as_solver(solver: Any) -> External | None:
    if isinstance(solver, str):
        name = solver.lower().replace("-", "")
        if name not in _NAMED:
            raise unknown_name("solver", solver, _NAMED)
        solver = _NAMED[name]
    if solver is None:
        return None
    kind = solver.func if isinstance(solver, partial) else solver
    kind = kind if isinstance(kind, type) else type(kind)
    takes_gradient = issubclass(kind, IterativeSolver) and hasattr(kind, "value_and_grad")
    if not (takes_gradient or _is_optax(solver)):
        raise ValueError(
            f"{solver!r} is not a solver. Pass jaxopt.BFGS, jaxopt.LBFGS or another of jaxopt's "
            "gradient minimisers, or an optax optimiser such as optax.adam(0.05)."
        )
    return External(solver)


def _is_optax(solver: Any) -> bool:
    return isinstance(solver, tuple) and hasattr(solver, "init") and hasattr(solver, "update")
