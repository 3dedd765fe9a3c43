"""Make a user's formula one of the library's: broadcasting, rearranged, and with plain errors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlife._families.ranges import UNIT
from jaxlife._families.rewriting import read
from jaxlife._families.terms import Term, log_one_minus_exp
from jaxlife._programs.editions import running

Formula = Callable[[Any, Array], Array]


def adopted(name: str, formula: Formula) -> Formula:
    """It sees one x and one set of parameters, so it may sum a series or use `lax.cond`."""

    @wraps(formula)
    def run(dist: Any, x: Array) -> Array:
        return _broadcast(lambda term: term.value, name, formula, dist, x)

    return run


def other_tail(tail: Formula, dist: Any, x: Array) -> Array | None:
    """The log of the tail that is not given, if the given one's formula keeps its digits."""
    found = []

    def complement(term: Term) -> Any:
        found.append(term.is_exact)
        if term.operation == "log" and term.inputs[0].operation == "one_minus_exp":
            return term.inputs[0].inputs[0].value
        return log_one_minus_exp(term, -1.0)[0] if term.is_exact else jnp.nan

    value = _broadcast(complement, "tail", getattr(tail, "__wrapped__", tail), dist, x)
    return value if found[0] else None


def _broadcast(use: Callable[[Term], Any], name: str, formula: Formula, dist: Any, x: Any) -> Array:
    family = type(dist)
    ranges = [UNIT if name == "quantile" else family._range, *family._ranges.values()]

    def scalar(x: Array, *values: Array) -> Array:
        value = formula(family._of(values), x)
        if value is None or jnp.ndim(value):
            raise ValueError(f"{formula.__qualname__} must return one number for each x.")
        return jnp.asarray(value, dtype=float)

    def rearranged(*args: Array) -> Array:
        return jnp.asarray(use(read(scalar, args, ranges)), dtype=float)

    with running(family), _advice(formula.__qualname__):
        return jnp.vectorize(rearranged)(x, *dist.params.values())


@contextmanager
def _advice(name: str) -> Iterator[None]:
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise ValueError(
            f"{name} uses a Python `if`, `and`, `or`, `min` or `max` on a parameter or on x, which "
            "JAX cannot trace. Write jnp.where(condition, a, b), jnp.minimum or jnp.maximum "
            "instead."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(
            f"{name} passes a parameter or x to numpy, scipy, math or float(), which JAX cannot "
            "differentiate. Use jax.numpy (jnp.log, jnp.exp) and jax.scipy.special instead."
        ) from error
