"""Run one of jaxopt's other solvers, or an optax optimiser, in place of the default."""

import dataclasses
import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.flatten_util import ravel_pytree

from jaxlife._estimators.terms import Form, total_at
from jaxlife._messages import brief, unknown_name
from jaxlife._numerics.derivatives import value_and_jacobian
from jaxlife._programs.mapping import Mapped
from jaxlife._programs.memo import shared
from jaxlife._programs.pickling import picklable
from jaxlife._solve.backend import IterativeSolver, OptStep, jaxopt
from jaxlife._solve.device_evaluator import Packed
from jaxlife._solve.objective import Objective
from jaxlife._solve.run import is_unfinished
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import Solution

_NAMED = {"newton": None, "bfgs": jaxopt.BFGS, "lbfgs": jaxopt.LBFGS}
_CHOICES = (
    "Pass jaxopt.BFGS, jaxopt.LBFGS or another of jaxopt's gradient minimisers, or an optax "
    "optimiser such as optax.adam(0.05)."
)
_LONGEST_REASON = 120
_AGREEMENT = 1e-3  # of an ordinary change: what a first-order method can be asked to reach


@dataclasses.dataclass(frozen=True)
class External:
    """A solver as the user gave it: a jaxopt class, partial or instance, or an optax optimiser."""

    given: Any

    def judged(
        self, objective: Objective, samples: np.ndarray, start: np.ndarray, ours: Solution
    ) -> Solution:
        """It reports no success itself, so its answer counts only where it reaches the optimum."""
        packed = Packed.of(objective.terms)
        minimiser = _minimiser(self, tuple(term.form for term in objective.terms))
        mapped = Mapped(minimiser, "your solver", True, objective.capacity)
        common = objective.likelihood.fixed, packed.designs
        u, value = mapped(common, (start, ours.unit, ours.value), packed.arrays, samples)
        reached = (np.abs(u - ours.u) < _AGREEMENT * ours.unit).all(1)
        own = ours.status == Status.CONVERGED
        # Where there is an optimum, a run that leaves the finite numbers is the solver's failure.
        status = np.select([~own, reached], [ours.status, Status.CONVERGED], Status.STEP_LIMIT)
        value = np.where(own, np.where(np.isfinite(value), value, np.inf), ours.value)
        return ours._replace(u=np.where(own[:, None], u, ours.u), value=value, status=status)

    def minimise(self, objective: Callable[[Array], Array], size: int, least: Any) -> Array:
        """`least` is the objective's minimum, which Polyak's step size needs to know.

        jaxopt's own `run` unrolls the first update, and so would compile it twice.
        """
        solver, start = self._configured(objective, least), jnp.zeros(size)
        beginning = OptStep(start, solver.init_state(start))
        # One flat vector compiles into far fewer kernels than a state of many small arrays.
        first, restore = _flattened(beginning)
        ended = lax.while_loop(
            lambda flat: is_unfinished(solver, restore(flat).state),
            lambda flat: _flattened(solver.update(*restore(flat)))[0],
            first,
        )
        return restore(ended).params

    def _configured(self, objective: Callable[[Array], Array], least: Any) -> Any:
        def excess(at: Array) -> Array:
            return objective(at) - least

        given = self.given
        minimised = excess if _kind(given) is jaxopt.PolyakSGD else objective
        # Forward mode, because padding may hold values whose reverse derivative is NaN.
        ours = {"fun": partial(value_and_jacobian, minimised), "value_and_grad": True}
        if isinstance(given, IterativeSolver):
            return dataclasses.replace(given, **ours)
        if _is_optax(given):
            return jaxopt.OptaxSolver(opt=_shown(given, excess), tol=1e-8, maxiter=10_000, **ours)
        # jaxopt's own tolerance, 1e-3, is too loose for an estimate.
        return given(**{"tol": 1e-8, **getattr(given, "keywords", {}), **ours})

    def __reduce__(self) -> Any:
        return External, (picklable(self.given),)


def _flattened(progress: OptStep) -> tuple[Any, Callable[[Any], OptStep]]:
    """A state that holds a random key is left as it is."""
    kinds = (jnp.asarray(leaf).dtype for leaf in jax.tree.leaves(progress))
    if any(jnp.issubdtype(kind, jax.dtypes.prng_key) for kind in kinds):
        return progress, lambda same: same
    return ravel_pytree(progress)


def _shown(optimiser: Any, objective: Callable[[Array], Array]) -> Any:
    """An optax optimiser that is also handed the objective, as its line searches ask."""
    import optax

    @jax.custom_jvp
    def value_fn(at: Array) -> Array:
        return objective(at)

    @value_fn.defjvp
    def in_forward_mode(at: tuple[Array], move: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = value_and_jacobian(objective, at[0])
        return value, (gradient * move[0]).sum()

    def update(gradient: Array, state: Any, at: Array) -> Any:
        seen = {"value": objective(at), "grad": gradient, "value_fn": value_fn}
        return optimiser.update(gradient, state, at, **seen)

    if not isinstance(optimiser, optax.GradientTransformationExtraArgs):
        return optimiser
    return optax.GradientTransformation(optimiser.init, update)


@shared
def _minimiser(solver: External, forms: tuple[Form, ...]) -> Callable[..., Any]:
    def minimise(common: Any, arrays: Any, task: Any) -> tuple[Array, Array]:
        (start, unit, least), (fixed, designs) = task, common
        terms = Packed(arrays, designs).terms(forms)

        def objective(offset: Array) -> Array:
            return total_at(terms, start + unit * offset, fixed)

        offset = solver.minimise(objective, len(start), least)
        return start + unit * offset, objective(offset)

    # Under `vmap` a loop's condition is computed twice. In a line search the two can differ by
    # rounding, and then the loop neither moves nor ends. So the samples take turns.
    return sequential_vmap(minimise)


def as_solver(solver: Any) -> External | None:
    if isinstance(solver, str):
        name = solver.lower().replace("-", "")
        if name not in _NAMED:
            raise unknown_name("solver", solver, _NAMED)
        solver = _NAMED[name]
    if solver is None:
        return None
    kind = _kind(solver)
    if _is_optax(solver):
        name = "this optax optimiser"
    elif issubclass(kind, IterativeSolver) or kind.__module__.startswith("jaxopt"):
        name = f"{kind.__module__.partition('.')[0]}.{kind.__name__}"
        if not (issubclass(kind, IterativeSolver) and hasattr(kind, "value_and_grad")):
            raise ValueError(f"{name} is not a solver that jaxlife can run. {_CHOICES}")
    else:
        shown = getattr(solver, "__name__", None) or brief(solver)
        raise ValueError(f"{shown} is not a solver. {_CHOICES}")
    try:
        _rehearse(External(solver))
    except Exception as error:  # it is someone else's code
        reason = textwrap.shorten(str(error), _LONGEST_REASON)
        raise ValueError(
            f"jaxlife cannot run {name}, which must minimise a function with no bounds, "
            f"constraints or further arguments ({reason}). {_CHOICES}"
        ) from error
    return External(solver)


@shared
def _rehearse(solver: External) -> None:
    """Trace it on a bowl, so that what it lacks is found before a family can be blamed."""
    if solver.given not in _NAMED.values():
        jax.eval_shape(lambda: solver.minimise(lambda at: ((at - 1) ** 2).sum(), 2, 0.0))


def _kind(solver: Any) -> type:
    made = solver.func if isinstance(solver, partial) else solver
    return made if isinstance(made, type) else type(made)


def _is_optax(solver: Any) -> bool:
    return isinstance(solver, tuple) and hasattr(solver, "init") and hasattr(solver, "update")
