"""Split many samples into batches, each of which is built only when it is needed."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxlife._data.batch import Batch
from jaxlife._solve.workload import group_size, groups_in_a_batch, is_large


class Chunk(NamedTuple):
    """Some samples' places in the whole, and a way to build their batch again at need."""

    places: np.ndarray
    batch: Callable[..., Batch]
    working_bytes: int = 0
    """The memory that fitting it takes, if that is known to be much."""


class BatchShape(NamedTuple):
    """Of each batch among many."""

    capacity: int
    is_large: bool
    groups: int


ALONE = BatchShape(1, False, 1)


def chunked(
    places: np.ndarray,
    length: int,
    build: Callable[..., Batch],
    in_single_groups: bool = False,
) -> list[Chunk]:
    """Split samples of about this length into batches, each built by `build(places, shape)`."""
    groups = 1 if in_single_groups else groups_in_a_batch(len(places), length)
    shape = BatchShape(groups * group_size(length), is_large(len(places), length), groups)
    pieces = np.split(places, range(shape.capacity, len(places), shape.capacity))
    return [Chunk(some, partial(build, some, shape)) for some in pieces if len(some)]
