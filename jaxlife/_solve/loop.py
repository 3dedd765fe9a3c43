"""The one loop that runs every jaxopt solver."""

from typing import Any

from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxlife._solve.batching import LANE


def drive(solver: Any, first: Any, spare: Array | None = None) -> Any:
    """Run a jaxopt solver on from a step, until at most `spare` lanes are unfinished.

    jaxopt's own `run` unrolls the first update, and so compiles it twice.
    """
    # One flat vector compiles into far fewer kernels than a state of many small arrays.
    flat, restore = ravel_pytree(first)

    def going(vector: Array) -> Array:
        unfinished = is_unfinished(solver, restore(vector).state)
        return (
            unfinished if spare is None else unfinished & (lax.psum(1.0 * unfinished, LANE) > spare)
        )

    def advance(vector: Array) -> Array:
        return ravel_pytree(solver.update(*restore(vector)))[0]

    return restore(lax.while_loop(going, advance, flat))


def is_unfinished(solver: Any, state: Any) -> Array:
    return (state.error > solver.tol) & (state.iter_num < solver.maxiter)
