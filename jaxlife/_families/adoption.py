"""Make a user's formula one of the library's: broadcasting, rearranged, and with plain errors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._families import corners
from jaxlife._families.algebra import Algebra
from jaxlife._families.ranges import UNIT, Range
from jaxlife._families.rewriting import Reading
from jaxlife._families.terms import Term, log_one_minus_exp

Formula = Callable[[Any, Array], Array]


def adopted(name: str, formula: Formula) -> Formula:
    """It sees one x and one set of parameters, so it may sum a series or use `lax.cond`."""

    @wraps(formula)
    def run(dist: Any, x: Array) -> Array:
        domain = UNIT if name == "quantile" else dist._range
        return through_terms(lambda reading: reading.result.value, formula, dist, x, domain)

    return run


def probability_at(z: Array) -> Array:
    """The p with log(-log(1 - p)) = z, typed so that the rearranging keeps both p and 1 - p."""
    return 1 - jnp.exp(-jnp.exp(z))


def bare(family: Any, values: Any) -> Any:
    """The `self` that a user's formula is given: of a family, or like one of its distributions."""
    dist = family._of(values)
    vars(dist)["_is_bare"] = True
    return dist


def has_corners(formula: Formula, family: Any) -> bool:
    """Whether it compares x with something, and so may have a jump or a kink."""
    with traceable(formula.__qualname__):
        traced = jax.make_jaxpr(lambda x, *values: formula(bare(family, values), x))
        return corners.has_corners(traced(*[0.5] * (1 + len(family.parameters))).jaxpr)


def other_tail(tail: Formula, dist: Any, x: Array) -> Array | None:
    """The log of the tail that is not given, if the given one's formula keeps its digits."""
    found = []

    def complement(reading: Reading) -> Any:
        value = _log_complement(reading, reading.result)
        found.append(value is not None)
        return jnp.nan if value is None else value

    value = through_terms(complement, getattr(tail, "__wrapped__", tail), dist, x, dist._range)
    return value if found[0] else None


def _log_complement(reading: Reading, log_p: Term) -> Any:
    if log_p.is_constant:
        with np.errstate(all="ignore"):
            return float(np.log(-np.expm1(log_p.bounds[0])))
    if log_p.operation == "where":
        otherwise, then = (_log_complement(reading, branch) for branch in log_p.inputs[1:])
        is_known = otherwise is not None and then is not None
        return jnp.where(log_p.inputs[0].value, then, otherwise) if is_known else None
    if log_p.operation == "log" and log_p.inputs[0].operation == "one_minus_exp":
        return log_p.inputs[0].inputs[0].value
    if log_p.operation == "log" and log_p.inputs[0].operation == "exp":
        log_p = log_p.inputs[0].inputs[0]
    if log_p.is_exact:
        return log_one_minus_exp(log_p, -1.0)[0]
    if log_p.operation == "log" and (rest := reading.complement(log_p.inputs[0])).is_exact:
        return reading.algebra.make("log", rest).value
    return None


def through_terms(
    use: Callable[[Reading], Any],
    formula: Formula,
    dist: Any,
    x: Any,
    domain: Range,
    algebra: Algebra | None = None,
) -> Array:
    """`use` of the formula's terms, for each x and each set of parameters."""
    family = dist._kept
    ranges = [domain, *family._ranges.values()]

    def scalar(x: Array, *values: Array) -> Array:
        value = formula(bare(family, values), x)
        if value is None or jnp.ndim(value):
            raise ValueError(f"{formula.__qualname__} must return one number for each x.")
        return jnp.asarray(value, dtype=float)

    def rearranged(*args: Array) -> Array:
        return jnp.asarray(use(Reading(scalar, args, ranges, algebra)), dtype=float)

    with traceable(formula.__qualname__):
        return jnp.vectorize(rearranged)(x, *dist.params.values())


@contextmanager
def traceable(name: str) -> Iterator[None]:
    """Put JAX's errors about a user's code into plain words."""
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
