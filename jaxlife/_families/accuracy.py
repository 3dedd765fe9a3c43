"""The promise that a computed number is accurate, or else is NaN and comes with a warning."""

import sys
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

ACCURACY = 7e-9
"""The largest estimated error of a result. An estimate is about twice the error that it stands
for, so the promise of 1e-8 has some room."""
LEAST_MASS = 1e-6
"""A density may be this far from integrating to 1, as when a constant is typed in decimals."""


class AccuracyWarning(UserWarning):
    """A number could not be computed accurately, and is NaN; or a formula loses digits."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxlife."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def reported(dist: Any, name: str, value: Any, failed: Any, at: Array | None = None) -> Any:
    """The value, after a warning if any of it failed. Traced code can only return the NaN."""
    if isinstance(failed, jax.core.Tracer) or not (flags := np.asarray(failed) != 0).any():
        return value
    where = f", for {flags.sum()} of {flags.size} values" if flags.size > 1 else ""
    if at is not None and not isinstance(at, jax.core.Tracer):
        name = f"{name}({np.broadcast_to(at, flags.shape)[flags][0].item()!r})"
    subject = type(dist).__name__ if any(map(np.ndim, jax.tree.leaves(dist))) else dist
    warn(
        f"{name} of {subject} could not be computed to 8 digits, and is NaN{where}. Either it "
        "lies beyond what float64 can resolve, or a formula fails there: jl.check_family, with "
        "these `params`, looks for the cause."
    )
    return value
