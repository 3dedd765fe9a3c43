"""Forward-mode derivatives, arranged to compile into few passes over the data."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Expansion = tuple[Array, Array, Array]
"""A value, its gradient and its Hessian, of which only the lower triangle is to be read."""

# Past this many operations, one copy of the formula for each Hessian entry compiles too slowly.
_UNROLL_BUDGET = 4000


def value_and_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """An elementwise function and its derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def value_and_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda y: (function(y),) * 2, has_aux=True)(x)
    return value, jacobian


def expand(function: Callable[..., Array], point: Array) -> Expansion:
    """Value, gradient and Hessian of a function that takes each coordinate as an argument."""
    size = point.shape[0]
    function = jax.jit(function)
    pairs = list(combinations_with_replacement(range(size), 2))
    if _operations(jax.make_jaxpr(function)(*point)) * len(pairs) > _UNROLL_BUDGET:

        def first_order(at: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = value_and_jacobian(lambda y: function(*y), at)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(first_order, has_aux=True)(point)
        return value, gradient, hessian

    # Scalar tangents let JAX drop every term that is zero by structure.
    slopes, curvatures = {}, {}
    for i, j in pairs:
        (value, slopes[i]), (_, curvatures[i, j]) = _along(_along(function, i), j)(*point)
    rows = [[curvatures.get((j, i), 0.0) for j in range(size)] for i in range(size)]
    return value, jnp.stack([slopes[i] for i in range(size)]), jnp.array(rows)


def _along(function: Callable[..., Any], index: int) -> Callable[..., Any]:
    def paired(*point: Array) -> Any:
        return value_and_slope(
            lambda x: function(*point[:index], x, *point[index + 1 :]), point[index]
        )

    return paired


def _operations(program: Any) -> int:
    equations = getattr(program, "eqns", ())
    return sum(1 + sum(map(_operations, equation.params.values())) for equation in equations)
