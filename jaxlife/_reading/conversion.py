"""Turn whatever a user passes as data into a `Sample`."""

from typing import Any

import numpy as np

from jaxlife._data.columns import is_frame
from jaxlife._reading.reader import read_frame
from jaxlife._samples.sample import Sample


def as_sample(data: Any, signed: bool = False) -> Sample:
    """A `Sample` from a sample, failure times, a DataFrame, or SciPy's `CensoredData`."""
    if isinstance(data, Sample):
        return data
    if _is_for_the_reader(data):
        return read_frame(data, signed)
    if type(data).__name__ != "CensoredData":
        return Sample(data, signed=signed)
    start = np.full(len(data._left), -np.inf if signed else 0.0)
    end = np.full(len(data._right), np.inf)
    lower = np.concatenate([data._uncensored, start, data._right, data._interval[:, 0]])
    upper = np.concatenate([data._uncensored, data._left, end, data._interval[:, 1]])
    return Sample.from_bounds(lower, upper, signed=signed)


def _is_for_the_reader(data: Any) -> bool:
    """A DataFrame, or a Series of durations."""
    is_durations = str(getattr(data, "dtype", "")).startswith(("timedelta", "Duration"))
    return is_frame(data) or is_durations and hasattr(data, "to_frame")
