"""Run a circuit in JAX, as part of a program that is being traced for compiling."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlife._numerics.logarithms import vectorised_log, vectorised_log1p
from jaxlife._programs.circuit import Circuit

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
        elif node.name in _VECTORISED:
            values[node] = _VECTORISED[node.name](*sources)
        elif node.name != "input":
            primitive = node.primitive
            values[node] = primitive.bind(*sources, **primitive.get_bind_params(node.params))
    return [jnp.asarray(values[node]) for node in circuit.outputs]


def replay_at_points(
    circuit: Circuit, lanes: Sequence[Array], common: Sequence[Array], *columns: Array
) -> list[Array]:
    """By lane and point. The inputs are each lane's own, then those of all, then the columns'."""

    def in_lane(lane: Sequence[Array], *row: Array) -> list[Array]:
        if not row:
            return [entry[None] for entry in replay(circuit, [*lane, *common])]
        return jax.vmap(lambda *values: replay(circuit, [*lane, *common, *values]))(*row)

    return over_rows(in_lane, lanes, *columns)


def over_rows(function: Callable[..., Any], *arguments: Any) -> Any:
    """`vmap`, which hands every call the same row of an array that has only one."""
    if all(len(leaf) == 1 for leaf in jax.tree.leaves(arguments)):
        return jax.vmap(function)(*arguments)
    axes = jax.tree.map(lambda leaf: 0 if len(leaf) > 1 else None, arguments)
    rows = jax.tree.map(lambda leaf: leaf if len(leaf) > 1 else leaf[0], arguments)
    return jax.vmap(function, axes)(*rows)
