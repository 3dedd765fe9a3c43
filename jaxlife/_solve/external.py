"""Run one of jaxopt's other solvers, or an optax optimiser, in place of the default."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlife._families.parametric import unknown_name
from jaxlife._numerics.derivatives import value_and_jacobian
from jaxlife._solve.backend import IterativeSolver, OptStep, jaxopt
from jaxlife._solve.loop import drive

_NAMED = {"newton": None, "bfgs": jaxopt.BFGS, "lbfgs": jaxopt.LBFGS}


@dataclasses.dataclass(frozen=True)
class External:
    """A solver as the user gave it: a jaxopt class, partial or instance, or an optax optimiser."""

    given: Any

    def minimise(self, objective: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
        # Forward mode, because padding may hold values whose reverse derivative is NaN.
        solver = self._configured(partial(value_and_jacobian, objective))
        start = jnp.zeros(size)
        offset = drive(solver, OptStep(start, solver.init_state(start))).params
        return offset, objective(offset)

    def _configured(self, fun: Callable[[Array], Any]) -> Any:
        given, ours = self.given, {"fun": fun, "value_and_grad": True}
        if isinstance(given, IterativeSolver):
            return dataclasses.replace(given, **ours)
        if _is_optax(given):
            return jaxopt.OptaxSolver(opt=given, tol=1e-8, maxiter=10_000, **ours)
        # jaxopt's own tolerance, 1e-3, is too loose for an estimate.
        return given(**{"tol": 1e-8, **getattr(given, "keywords", {}), **ours})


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
