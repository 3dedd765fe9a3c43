"""Wrap a family's bare formulas, so that they hold at the ends of the support and beyond."""

import math
from collections.abc import Callable
from functools import partial, wraps
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxlife._families.naive import evaluate_in_logs

if TYPE_CHECKING:
    from jaxlife._families.family import Family

Formula = Callable[[Any, Array], Array]

_OUTSIDE = {
    "logpdf": (-math.inf, -math.inf),
    "logcdf": (-math.inf, 0.0),
    "logsf": (0.0, -math.inf),
}


def adopted(formula: Formula) -> Formula:
    """A user's formula, made to broadcast, with JAX's tracer errors turned into advice.

    It sees one x and one set of parameters at a time, so it may sum a series or use `lax.cond`.
    """

    def scalar(family: Any, x: Array, *values: Array) -> Array:
        value = formula(family._of(values), x)
        if value is None or jnp.ndim(value):
            raise ValueError(f"{formula.__qualname__} must return one number for each x.")
        return jnp.asarray(value, dtype=float)

    @wraps(formula)
    def run(dist: Any, x: Array) -> Array:
        try:
            return jnp.vectorize(partial(evaluate_in_logs, partial(scalar, type(dist))))(
                x, *dist.params.values()
            )
        except jax.errors.TracerBoolConversionError as error:
            raise ValueError(
                f"{formula.__qualname__} uses a Python `if`, `and`, `or`, `min` or `max` on a "
                "parameter or on x, which JAX cannot trace. Write "
                "jnp.where(condition, a, b), jnp.minimum or jnp.maximum instead."
            ) from error
        except (
            jax.errors.TracerArrayConversionError,
            jax.errors.ConcretizationTypeError,
        ) as error:
            raise ValueError(
                f"{formula.__qualname__} passes a parameter or x to numpy, scipy, math or float(), "
                "which JAX cannot differentiate. Use jax.numpy (jnp.log, jnp.exp) and "
                "jax.scipy.special instead."
            ) from error

    return run


def public(name: str, formula: Formula) -> Callable[..., Array]:
    """The method that users call in place of the formula called `name`."""
    guard = _quantile if name == "quantile" else partial(_log_function, name)
    compiled = jax.jit(partial(guard, formula))

    def method(self: Any, x: Any) -> Array:
        return compiled(self, as_floats(x))

    def quantile(self: Any, p: Any) -> Array:
        return compiled(self, as_floats(p))

    chosen: Any = quantile if name == "quantile" else method
    chosen.__name__, chosen.__doc__, chosen.is_guarded = name, formula.__doc__, True
    return chosen


def as_floats(x: Any) -> Array:
    return jnp.asarray(x.to_numpy() if hasattr(x, "to_numpy") else x, dtype=float)


def where_valid(formula: Formula, dist: "Family", x: Array, valid: Array, safe: Any) -> Array:
    """Evaluate a formula so that no invalid element can leak NaN into a gradient."""
    shielded = jax.tree.map(lambda value: jnp.where(valid, value, stop_gradient(value)), dist)
    return formula(shielded, dist._broadcast(jnp.where(valid, x, safe)))


def with_limits(formula: Formula, dist: "Family", x: Array, outside: tuple[float, float]) -> Array:
    """A log-density or log-hazard, with its one-sided limit at each finite end of the support."""
    support = dist._range
    x = dist._broadcast(x)
    inside = support.contains(x)
    at, value = x, jnp.where(x <= support.low, *outside)
    for end, inward in ((support.low, 1.0), (support.high, -1.0)):
        if math.isfinite(end):
            near, limit = _one_sided_limit(formula, dist, end, inward)
            finite = (x == end) & jnp.isfinite(limit)
            at, inside = jnp.where(finite, near, at), inside | finite
            value = jnp.where(x == end, limit, value)
    interior = where_valid(formula, dist, at, inside, support.constrain(0.0))
    return jnp.where(inside, interior, jnp.where(jnp.isnan(x), jnp.nan, value))


def _one_sided_limit(
    formula: Formula, dist: "Family", end: float, inward: float
) -> tuple[Array, Array]:
    """A point beside `end`, and the limit: finite only if the formula has levelled off there."""
    info = jnp.finfo(float)
    spacing = 8 * float(info.eps) * abs(end)
    # The second pair serves naive formulas, which break down at the first.
    gaps = [max(float(info.tiny) ** 0.3, spacing), max(1e-11, spacing)]
    points = end + inward * jnp.array([gaps[0], 8 * gaps[0], gaps[1], 8 * gaps[1]])
    values = stop_gradient(formula(dist, dist._broadcast_nodes(points)))
    first = jnp.isfinite(values[0] - values[1])
    near, further = jnp.where(first, values[0], values[2]), jnp.where(first, values[1], values[3])
    level = jnp.abs(near - further) < jnp.where(first, 1e-6, 1e-4)
    limit = jnp.where(level, near, jnp.where(near > further, jnp.inf, -jnp.inf))
    return jnp.where(first, points[0], points[2]), limit


def _log_function(name: str, formula: Formula, dist: "Family", x: Array) -> Array:
    if name == "logpdf":
        return with_limits(formula, dist, x, _OUTSIDE[name])
    support = dist._range
    inside = support.contains(x)
    value = where_valid(formula, dist, x, inside, support.constrain(0.0))
    outside = jnp.where(jnp.isnan(x), jnp.nan, jnp.where(x <= support.low, *_OUTSIDE[name]))
    return jnp.where(inside, value, outside)


def _quantile(formula: Formula, dist: "Family", p: Array) -> Array:
    inside = (p > 0) & (p < 1)
    ends = jnp.where(p == 0, dist._range.low, jnp.where(p == 1, dist._range.high, jnp.nan))
    return jnp.where(inside, where_valid(formula, dist, p, inside, 0.5), ends)
