"""A term's jets at places that each have parameters of their own.

Such places can share no panels, so a tail that needs a quadrature has its own at each. With enough
of those the circuit is compiled, for a flat tile of places: one program then serves every design.
A closed form is always interpreted, which takes no longer than handing its tiles to XLA.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._families.model import Model
from jaxlife._programs.circuit import Circuit
from jaxlife._programs.compiled import Program
from jaxlife._programs.interpreter import cost_of, interpret
from jaxlife._programs.memo import shared
from jaxlife._programs.replay import replay
from jaxlife._programs.routines import WORTH_COMPILING, canonical
from jaxlife._solve.run import TAIL_TOLERANCE
from jaxlife._solve.shortcuts import shortened
from jaxlife._solve.terms import Form, careful_term, quick_term

_COSTLY = 2.0  # a term with this many elements to an operation is worth sparing its empty places
_USUAL_PASSES = 4
_TILE_ELEMENTS, _SHORTEST_TILE = 1 << 17, 128
_LEAST_FILLED = 8  # with under an eighth of a tile, interpreting is sooner


class RowJets:
    """`places` is how many there are in all the work that this is for, in one pass."""

    def __init__(self, model: Model, form: Form, places: int = 0) -> None:
        self._model, self._form = model, form
        self._circuit, self._logged, self._is_quick = _shortest(model, form)
        self._cost = cost_of(self._circuit)
        is_much = _USUAL_PASSES * places * self._cost >= WORTH_COMPILING
        self._is_compiled = is_much and self._cost > _COSTLY
        self._tile = max(_SHORTEST_TILE, int(_TILE_ELEMENTS / self._cost) // 32 * 32)

    def prepared(self, columns: list[np.ndarray]) -> list[np.ndarray]:
        """The times and columns, and then what else is the same at every point."""
        with np.errstate(all="ignore"):
            logs = [np.log(columns[index]) for index in self._logged]
        tolerance = [np.full((1, 1), TAIL_TOLERANCE)] * self._is_quick
        return list(map(canonical, [*columns, *tolerance, *logs]))

    def __call__(self, inputs: list[np.ndarray], weight: np.ndarray) -> np.ndarray:
        """Weighted, by entry, lane and row. A place that has no weight may hold anything.

        The inputs are the point, the fixed values, and the prepared columns.
        """
        with np.errstate(all="ignore"):
            if self._cost > _COSTLY and not weight.all():
                shape = np.broadcast(*inputs, weight).shape
                jets = np.zeros((len(self._circuit.outputs), *shape))
                _put(jets, weight != 0, self._quickly, inputs, weight)
            else:
                jets = self._quickly(inputs, weight)
            if not np.isfinite(jets.sum()):
                jets = np.where(weight != 0, jets, 0.0)
                if self._is_quick:
                    careful = careful_term(self._model, self._form)
                    doubted, given = ~np.isfinite(jets.sum(0)), inputs[: len(careful.inputs)]
                    _put(jets, doubted, partial(_interpreted, careful), given, weight)
        return jets

    def _quickly(self, inputs: list[np.ndarray], weight: np.ndarray) -> np.ndarray:
        if self._is_compiled:
            shape = np.broadcast(*inputs, weight).shape
            if _LEAST_FILLED * shape[0] * shape[1] >= self._tile:
                program = _program(self._circuit, self._model.family.__name__)
                return _in_tiles(program, self._tile, [*inputs, weight], shape)
        return _interpreted(self._circuit, inputs, weight)


@shared
def _shortest(model: Model, form: Form) -> tuple[Circuit, list[int], bool]:
    """The circuit, the columns whose logs it takes as inputs, and whether its tails are quick."""
    traced = quick_term(model, form._replace(is_careful=model.integrates_tails))
    first = len(model.free) + len(model.known)
    columns = slice(first, first + form.times + form.columns)
    return *shortened(traced.circuit, columns), traced.is_quick


def _put(
    jets: np.ndarray, places: np.ndarray, find: Callable[..., Any], inputs: Any, weight: np.ndarray
) -> None:
    if (places := np.broadcast_to(places, jets.shape[1:])).any():
        chosen = [np.broadcast_to(x, places.shape)[places][None] for x in (*inputs, weight)]
        jets[:, places] = find(chosen[:-1], chosen[-1])[:, 0]


def _interpreted(circuit: Circuit, inputs: list[np.ndarray], weight: np.ndarray) -> np.ndarray:
    entries = interpret(circuit, inputs)
    jets = np.empty((len(entries), *np.broadcast(entries[0], weight).shape))
    for place, entry in enumerate(entries):
        np.multiply(entry, weight, out=jets[place])
    return jets


def _in_tiles(program: Program, tile: int, inputs: list[np.ndarray], shape: Any) -> np.ndarray:
    count = shape[0] * shape[1]
    flat = np.empty((len(inputs), -(-count // tile) * tile), inputs[0].dtype)
    for row, values in zip(flat, inputs):
        row[:count].reshape(shape)[:] = values
    flat[:, count:] = flat[:, :1]
    tiles = [np.asarray(program(flat[:, i : i + tile])) for i in range(0, count, tile)]
    return (np.hstack(tiles) if tiles[1:] else tiles[0])[:, :count].reshape(-1, *shape)


@shared
def _program(circuit: Circuit, name: str) -> Program:
    def weighted(columns: Array) -> Array:
        *inputs, weight = columns
        jets = jax.vmap(lambda *numbers: replay(circuit, numbers))(*inputs)
        return jnp.stack([jnp.where(weight != 0, weight * entry, 0.0) for entry in jets])

    return Program(weighted, f"the likelihood of {name}")
