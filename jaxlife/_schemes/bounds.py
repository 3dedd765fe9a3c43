"""Between a drawn sample's blocks, and the bounds of its units."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlife._data.causes import report_of
from jaxlife._data.observations import Block, Intervals, Observations
from jaxlife._data.rows import Rows
from jaxlife._data.sample import Sample
from jaxlife._families.ranges import Support


def blocks_of(rows: Rows, support: Support, kinds: tuple[str, ...]) -> Observations:
    """Traced rows, as these kinds of block. Each block has a column for every row."""
    columns: Any = rows[:5]
    lower, upper, counts, entry, until = columns
    entered = False if entry is None else entry > support.low
    ends = False if until is None else until < support.high
    exact = lower == upper
    if entry is not None:
        lower = jnp.where(entered & ~exact, jnp.maximum(lower, entry), lower)
    upper = upper if until is None else jnp.minimum(upper, until)
    to_end = upper >= support.high
    from_start = ~exact & (lower < support.low if support.has_atom else lower <= support.low)

    def block(chosen: Any, *times: Any) -> Any:
        chosen = chosen & (counts > 0)
        idle = (support.constrain(float(place)) for place in range(len(times)))
        placed = (jnp.where(chosen, x, instead) for x, instead in zip(times, idle))
        return (Intervals if times[1:] else Block)._make([*placed, jnp.where(chosen, counts, 0.0)])

    builders = {
        "exact": lambda: block(exact & ~to_end, lower),
        "right": lambda: block(to_end & ~from_start, lower),
        "left": lambda: block(from_start & ~to_end, upper),
        "interval": lambda: block(~(exact | from_start | to_end), lower, upper),
        "entry": lambda: block(entered & jnp.logical_not(ends), entry),
        "until": lambda: block(ends & jnp.logical_not(entered), until),
        "window": lambda: block(ends & entered, entry, until),
    }
    return Observations(**{kind: builders[kind]() for kind in kinds})


def sample_of(drawn: Observations, causes: tuple[str, ...], signed: bool) -> Sample:
    """From a batch of one. Its truncations and causes go column by column with its units."""
    exact, right, left, interval = drawn[:4]

    def limits(block: Any, side: int, absent: float) -> Any:
        values = absent if block is None else np.where(block.weight > 0, block.x, absent)
        both = drawn.window
        return values if both is None else np.where(both.weight > 0, both[side], values)

    bits: Any = 0
    if drawn.cause is not None:
        bits = sum(may * 2**place for place, may in enumerate(drawn.cause.possible))
        bits = bits * (drawn.cause.weight > 0)
    window = limits(drawn.entry, 0, -np.inf if signed else 0.0), limits(drawn.until, 1, np.inf)
    parts = [
        exact and (exact.x, exact.x, exact.weight, *window, bits),
        right and (right.x, np.inf, right.weight, *window, 0),
        left and (-np.inf, left.x, left.weight, *window, 0),
        interval and (*interval, *window, 0),
    ]
    rows = np.hstack([np.vstack(np.broadcast_arrays(*part)) for part in parts if part])
    *bounds, until, codes = rows[:, rows[2] > 0]
    cause = drawn.cause and [report_of(int(code), causes) for code in codes]
    return Sample.from_bounds(*bounds, until=until, cause=cause, signed=signed)
