"""A running sum that XLA on a CPU can vectorise around.

XLA pads a short one, and then vectorises nothing that leads up to it. So in compiling, and only
there, a short one becomes a matrix product. It has no derivative.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

_LONGEST_BY_PRODUCT = 64


def running_sum(x: Array) -> Array:
    """Along the last axis."""
    return _PRIMITIVE.bind(x, axis=x.ndim - 1, reverse=False)


def _compiled(x: Array, axis: int, reverse: bool) -> Array:
    if x.shape[axis] > _LONGEST_BY_PRODUCT:
        return lax.cumsum(x, axis)
    return x @ np.tri(x.shape[axis], dtype=x.dtype).T


def _batched(arguments: Any, axes: Any, **_: Any) -> tuple[Array, int]:
    return running_sum(jnp.moveaxis(arguments[0], axes[0], 0)), 0


_PRIMITIVE = Primitive("running_sum")
_PRIMITIVE.def_impl(lax.cumsum)
_PRIMITIVE.def_abstract_eval(lambda x, **_: jax.core.ShapedArray(x.shape, x.dtype))
batching.primitive_batchers[_PRIMITIVE] = _batched
mlir.register_lowering(_PRIMITIVE, mlir.lower_fun(_compiled, multiple_results=False))
