"""Run a circuit in JAX, as part of a program that is being traced for compiling."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlife._numerics.logspace import vectorised_log, vectorised_log1p
from jaxlife._programs.circuit import Circuit

# On a CPU, XLA calls the C library once for each element of these, and again for each user.
_VECTORISED: dict[str, Any] = {"log": vectorised_log, "log1p": vectorised_log1p}


def replay(circuit: Circuit, inputs: Sequence[Any]) -> list[Array]:
    values: dict[Any, Any] = dict(zip(circuit.inputs, inputs, strict=True))
    for node in circuit.nodes:
        sources = [values[source] for source in node.inputs]
        if node.name == "constant":
            is_whole = node.value.shape == node.shape
            values[node] = node.value if is_whole else jnp.full(node.shape, node.value)
        elif node.name == "item":
            values[node] = sources[0][node.value]
        elif node.name in _VECTORISED and node.dtype == jnp.float64:
            values[node] = _VECTORISED[node.name](*sources)
        elif node.name != "input":
            primitive = node.primitive
            values[node] = primitive.bind(*sources, **primitive.get_bind_params(node.params))
    return [jnp.asarray(values[node]) for node in circuit.outputs]
