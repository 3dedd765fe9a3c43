"""Forward-mode derivatives, which let padding and unused branches hold anything."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def value_and_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """An elementwise function and its derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def value_and_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda y: (function(y),) * 2, has_aux=True)(x)
    return value, jacobian
