"""Refuse a function that was written to compare the rows of `at`, since it sees only one."""

from collections.abc import Callable
from contextlib import suppress

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal

from jaxlife._families.family import Family
from jaxlife._inference.estimands import Estimand

_SAME = 1e-9


def require_row_by_row(estimand: Estimand, u: np.ndarray, all_rows: Callable[[], Family]) -> None:
    """Given one row, such a function indexes past its end, or compares that row with itself."""

    def of_one_row(values: Array, fixed: Array) -> object:
        return estimand.function(estimand.model.at(values, fixed))

    model = estimand.model
    try:
        is_empty = not estimand.size
        traced = jax.make_jaxpr(of_one_row)(np.ones(len(model.free)), np.ones(len(model.known)))
    except IndexError as error:
        raise _refusal() from error
    if is_empty or _indexes_past_an_end(traced.jaxpr):
        raise _refusal()
    values, gradients = estimand.with_gradients(u)
    if not (np.abs(gradients).max(-1) <= _SAME * np.maximum(np.abs(values), _SAME)).all():
        return
    # No parameter changes it. That is a mistake if it gives other values for the rows together.
    together = values
    with suppress(TypeError, ValueError, IndexError):
        together = np.asarray(estimand.function(all_rows()), float)
    if not np.isclose(together.reshape(-1, 1), np.unique(values), _SAME, 0).any(1).all():
        raise _refusal()


def _indexes_past_an_end(jaxpr: Jaxpr) -> bool:
    """JAX raises no error for that, and takes the last element instead."""
    # A constant index arrives as a choice between itself and its form counted from the end.
    constants = {
        equation.outvars[0]: equation.invars[1].val
        for equation in jaxpr.eqns
        if equation.primitive.name == "select_n" and isinstance(equation.invars[1], Literal)
    }
    return any(
        not isinstance(start, Literal) and not -length <= constants.get(start, 0) < length
        for equation in jaxpr.eqns
        if equation.primitive.name == "dynamic_slice"
        for start, length in zip(equation.invars[1:], getattr(equation.invars[0].aval, "shape", ()))
    )


def _refusal() -> ValueError:
    return ValueError(
        "The function seems to compare the rows of `at`, but it is given one row's distribution "
        "at a time. For a ratio of lives, use acceleration_factor. For another comparison, "
        "apply it to regression.at(rows), which gives a value with no interval."
    )
