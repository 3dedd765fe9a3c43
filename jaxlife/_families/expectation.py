"""Expectations, as integrals of the quantile function over probability."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxlife._families.guards import where_valid
from jaxlife._families.law import Law, broadcast
from jaxlife._numerics.logspace import LOG_HALF
from jaxlife._numerics.quadrature import Nodes


class Points(NamedTuple):
    """Quantiles at quadrature nodes. Those that are not `usable` hold a harmless stand-in."""

    x: Array
    p: Array
    q: Array
    log_weight: Array
    usable: Array

    def integrate(self, values: Array) -> Array:
        return self._terms(values).sum(0)

    def unresolved(self, values: Array, tolerance: float) -> Array:
        """Whether the integrand still matters where the nodes end."""
        return self.matters_at_ends(jnp.abs(self._terms(values)), tolerance)

    def matters_at_ends(self, sizes: Array, tolerance: float) -> Array:
        usable = jnp.broadcast_to(self.usable, sizes.shape)
        edge = jnp.zeros_like(usable[:1])
        inner = jnp.concatenate([edge, usable[:-1]]) & jnp.concatenate([usable[1:], edge])
        return jnp.where(usable & ~inner, sizes, 0.0).sum(0) > tolerance * sizes.sum(0)

    def _terms(self, values: Array) -> Array:
        return jnp.where(self.usable, jnp.exp(self.log_weight) * values, 0.0)


def place(law: Law, nodes: Nodes, magnitude: float = 1e150) -> Points:
    """The quantiles at the nodes, leaving out those that overflow."""
    log_p, log_q = (broadcast(law, side) for side in jnp.broadcast_arrays(*nodes[:2]))
    return _points(law, nodes, _quantiles(magnitude, law, log_p, log_q), magnitude, True)


def place_quickly(law: Law, nodes: Nodes, with_ends: bool = True) -> Points:
    """A cheaper `place`, for forward-mode derivatives only."""
    return _points(law, nodes, law.inverse(nodes.log_p, nodes.log_q), 1e60, with_ends)


def _points(law: Law, nodes: Nodes, found: Array, magnitude: float, with_ends: bool) -> Points:
    support, usable = law.support, _is_usable(magnitude, law, found)
    x = jnp.where(usable, found, support.constrain(0.0))
    # A quantile that has rounded to a finite end still carries its weight.
    for end, inward in ((support.low, 1.0), (support.high, -1.0)):
        if with_ends and math.isfinite(end):
            # Near underflow a quantile's derivatives fail before its value does.
            rounded = jnp.abs(found - end) <= 1e-250
            beside = end + inward * max(abs(end) * 2e-16, 1e-251)
            x, usable = jnp.where(rounded, beside, x), usable | rounded
    return Points(x, jnp.exp(nodes.log_p), jnp.exp(nodes.log_q), nodes.log_weight, usable)


def _is_usable(magnitude: float, law: Law, x: Array) -> Array:
    return law.support.contains(x) & (jnp.abs(x) < min(magnitude, float(jnp.finfo(float).max)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _quantiles(magnitude: float, law: Law, log_p: Array, log_q: Array) -> Array:
    return law.inverse(log_p, log_q)


@_quantiles.defjvp
def _quantiles_jvp(magnitude: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate only the usable quantiles: the others would leak NaN in reverse mode."""
    x = stop_gradient(primals[0]).inverse(*stop_gradient(primals[1:]))
    usable = _is_usable(magnitude, primals[0], x)

    def masked(law: Law, log_p: Array, log_q: Array) -> Array:
        safe_q = jnp.where(usable, log_q, LOG_HALF)
        return where_valid(lambda d, side: d.inverse(side, safe_q), law, log_p, usable, LOG_HALF)

    value, slope = jax.jvp(masked, primals, tangents)
    return jnp.where(usable, value, x), slope


def diverges(law: Law, growth: Callable[[Array], Array], side: float) -> Array:
    """Whether E exp(growth(X)) is infinite on account of the upper (+1) or lower (-1) tail."""
    if math.isfinite(law.support.high if side > 0 else law.support.low):
        return jnp.array(False)
    law = stop_gradient(law)

    def trend(*points: float) -> Array:
        def height(x: float) -> Array:
            at = broadcast(law, jnp.asarray(side * x))
            return law.log_density(at) + math.log(x) + growth(at)

        return height(points[1]) - height(points[0])

    # The nearer pair serves naive formulas, which overflow at the further one.
    furthest, further = trend(1e90, 1e100), trend(1e25, 1e30)
    return jnp.where(jnp.isfinite(furthest), furthest, further) > -1e-9
