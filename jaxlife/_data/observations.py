"""Samples laid out for compiled code: one padded block for each kind of observation."""

from typing import Any, NamedTuple

import numpy as np

from jaxlife._data.columns import refuse
from jaxlife._families.ranges import Range


class Block(NamedTuple):
    """Times and their numbers of units. Padding has weight 0.

    In a batch, the first axis is the sample, and has length 1 if all samples share the array.
    """

    x: Any
    weight: Any


class Intervals(NamedTuple):
    lower: Any
    upper: Any
    weight: Any


class Observations(NamedTuple):
    """A kind that is absent is None, and compiles to nothing."""

    exact: Block | None = None
    right: Block | None = None
    left: Block | None = None
    interval: Intervals | None = None
    entry: Block | None = None


_ALIGNMENT = 64  # bytes
TILE = 4096
"""Compiled code takes a longer column in pieces of this length, which stay in the cache."""


def padded_length(length: int, alone: bool = False) -> int:
    """One of four sizes to each doubling, so that nearby lengths share a program.

    A sample fitted `alone` costs far less to run than to trace, so its sizes are fewer still.
    """
    size = 1 << (length - 1).bit_length()
    if alone and length <= TILE:
        return max(64, size)
    step = 1 if length == 1 else max(size // 8, TILE if length > TILE else 4)
    return -(-length // step) * step


def aligned(shape: tuple[int, int]) -> np.ndarray:
    """An empty array at an address from which XLA on a CPU reads without making a copy."""
    room = np.empty(shape[0] * shape[1] + _ALIGNMENT // 8)
    return room[-room.ctypes.data % _ALIGNMENT // 8 :][: shape[0] * shape[1]].reshape(shape)


def scatter(owner: np.ndarray, samples: int, *columns: np.ndarray, alone: bool) -> list[np.ndarray]:
    """Flat columns, ordered by `owner`, as padded matrices. The last column is the weight."""
    lengths = np.bincount(owner, minlength=samples)
    longest = int(lengths.max())
    width = padded_length(longest, alone)
    even = longest * samples == len(owner)
    filled = np.s_[:, :longest] if even else np.arange(width) < lengths[:, None]
    firsts = np.minimum(np.cumsum(lengths) - lengths, len(owner) - 1)
    matrices = []
    for values in columns:
        matrix = aligned((samples, width))
        matrix[:] = 0.0 if values is columns[-1] else values[firsts, None]
        matrix[filled] = values.reshape(samples, longest) if even else values
        matrices.append(matrix)
    return matrices


def pack(
    rows: np.ndarray, owner: np.ndarray, samples: int, support: Range, alone: bool = False
) -> Observations:
    """Sort rows (lower, upper, count, entry) into blocks. `owner` is each row's sample."""
    lower, upper, count, entry = rows
    present = count > 0
    exact = lower == upper
    refuse(
        present & ((upper <= support.low) | (lower >= support.high)),
        lambda i: f"The time {upper[i] if upper[i] <= support.low else lower[i]:g}",
        f"It is outside the family's support, {support.low:g} to {support.high:g}. "
        "Rescale the data or choose another family.",
    )
    from_start, to_end = lower <= support.low, upper >= support.high

    def block(chosen: np.ndarray, *times: np.ndarray, merge: bool = True) -> list[np.ndarray]:
        if not (index := chosen & present).any():
            return []
        keys, weight = [values[index] for values in (owner, *times)], count[index]
        if merge:
            # Units censored together cost one evaluation.
            changes = np.any([key[1:] != key[:-1] for key in keys], axis=0)
            firsts = np.flatnonzero(np.append(True, changes))
            keys, weight = [key[firsts] for key in keys], np.add.reduceat(weight, firsts)
        return scatter(keys[0], samples, *keys[1:], weight, alone=alone)

    def build(kind: Any, matrices: list[np.ndarray]) -> Any:
        return kind(*matrices) if matrices else None

    return Observations(
        exact=build(Block, block(exact, lower, merge=False)),
        right=build(Block, block(to_end & ~from_start, lower)),
        left=build(Block, block(from_start & ~to_end, upper)),
        interval=build(Intervals, block(~(exact | from_start | to_end), lower, upper)),
        entry=build(Block, block(entry > support.low, entry)),
    )


def pack_complete(times: np.ndarray) -> Observations:
    """The rows of a matrix as complete samples."""
    length = times.shape[1]
    x = aligned((len(times), padded_length(length)))
    x[:, :length], x[:, length:] = times, times[:, :1]
    return Observations(Block(x, (np.arange(x.shape[1]) < length)[None].astype(float)))
