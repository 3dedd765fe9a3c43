"""Wrap a family's bare formulas, so that they hold at the ends of the support and beyond."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxlife._families.law import FamilyLaw, Law, broadcast, broadcast_nodes
from jaxlife._numerics.logspace import Tails
from jaxlife._programs.routines import elementwise

Formula = Callable[[Any, Array], Array]

_OUTSIDE = {
    "logpdf": (-math.inf, -math.inf),
    "logcdf": (-math.inf, 0.0),
    "logsf": (0.0, -math.inf),
}


def public(name: str, formula: Formula) -> Callable[..., Array]:
    """The method that users call in place of the formula called `name`."""
    guard = _quantile if name == "quantile" else partial(_log_function, name)
    guarded = elementwise(partial(guard, lambda law, x: formula(law.dist, x)))

    def method(self: Any, x: Any) -> Array:
        return guarded(FamilyLaw(self), as_floats(x))

    def quantile(self: Any, p: Any) -> Array:
        return guarded(FamilyLaw(self), as_floats(p))

    chosen: Any = quantile if name == "quantile" else method
    chosen.__name__, chosen.__doc__, chosen.is_guarded = name, formula.__doc__, True
    return chosen


def as_floats(x: Any) -> Array:
    return jnp.asarray(x.to_numpy() if hasattr(x, "to_numpy") else x, dtype=float)


def guarded_tails(law: Law, x: Array) -> Tails:
    """Both log-tails, at any x."""
    return (
        _log_function("logcdf", lambda law, at: law.tails(at)[0], law, x),
        _log_function("logsf", lambda law, at: law.tails(at)[1], law, x),
    )


def where_valid(formula: Formula, law: Law, x: Array, valid: Array, safe: Any) -> Array:
    """Evaluate a formula so that no invalid element can leak NaN into a gradient."""
    shielded = jax.tree.map(lambda value: jnp.where(valid, value, stop_gradient(value)), law)
    return formula(shielded, broadcast(law, jnp.where(valid, x, safe)))


def with_limits(formula: Formula, law: Law, x: Array, outside: tuple[float, float]) -> Array:
    """A log-density or log-hazard, with its one-sided limit at each finite end of the support."""
    support = law.support
    x = broadcast(law, x)
    inside = support.contains(x)
    at, value = x, jnp.where(x <= support.low, *outside)
    for end, inward in ((support.low, 1.0), (support.high, -1.0)):
        if math.isfinite(end):
            near, limit = _one_sided_limit(formula, law, end, inward)
            finite = (x == end) & jnp.isfinite(limit)
            at, inside = jnp.where(finite, near, at), inside | finite
            value = jnp.where(x == end, limit, value)
    interior = where_valid(formula, law, at, inside, support.constrain(0.0))
    return jnp.where(inside, interior, jnp.where(jnp.isnan(x), jnp.nan, value))


def _one_sided_limit(formula: Formula, law: Law, end: float, inward: float) -> tuple[Array, Array]:
    """A point beside `end`, and the limit: finite only if the formula has levelled off there."""
    info = jnp.finfo(float)
    spacing = 8 * float(info.eps) * abs(end)
    # The second pair serves naive formulas, which break down at the first.
    gaps = [max(float(info.tiny) ** 0.3, spacing), max(1e-11, spacing)]
    points = end + inward * jnp.array([gaps[0], 8 * gaps[0], gaps[1], 8 * gaps[1]])
    values = stop_gradient(formula(law, broadcast_nodes(law, points)))
    first = jnp.isfinite(values[0] - values[1])
    near, further = jnp.where(first, values[0], values[2]), jnp.where(first, values[1], values[3])
    level = jnp.abs(near - further) < jnp.where(first, 1e-6, 1e-4)
    limit = jnp.where(level, near, jnp.where(near > further, jnp.inf, -jnp.inf))
    return jnp.where(first, points[0], points[2]), limit


def _log_function(name: str, formula: Formula, law: Law, x: Array) -> Array:
    if name == "logpdf":
        return with_limits(formula, law, x, _OUTSIDE[name])
    support = law.support
    inside = support.contains(x)
    value = where_valid(formula, law, x, inside, support.constrain(0.0))
    outside = jnp.where(jnp.isnan(x), jnp.nan, jnp.where(x <= support.low, *_OUTSIDE[name]))
    return jnp.where(inside, value, outside)


def _quantile(formula: Formula, law: Law, p: Array) -> Array:
    inside = (p > 0) & (p < 1)
    ends = jnp.where(p == 0, law.support.low, jnp.where(p == 1, law.support.high, jnp.nan))
    return jnp.where(inside, where_valid(formula, law, p, inside, 0.5), ends)
