"""Moments and other summaries of a distribution, by quadrature."""

import math
from numbers import Integral
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlife._families.expectation import Points, diverges, place
from jaxlife._families.guards import as_floats, guarded_tails
from jaxlife._families.law import FamilyLaw, Law, shape_of
from jaxlife._families.parametric import Parametric
from jaxlife._numerics.logspace import from_probability, polynomial
from jaxlife._numerics.quadrature import FINE, nodes, restrict
from jaxlife._programs.routines import Static, elementwise

_RESOLUTION = 1e-9


class Properties(Parametric):
    """The summaries of every family. One that does not exist is inf, or NaN if it has no sign."""

    quantile: Any

    @property
    def _law(self) -> Law:
        return FamilyLaw(self)

    def moment(self, order: float) -> Array:
        """E X^order."""
        return _moment(self._law, as_floats(order), 0.0)

    def central_moment(self, order: int) -> Array:
        """E (X - mean)^order."""
        mean = self.mean()
        finite = jnp.isfinite(mean)
        value = _moment(self._law, as_floats(order), jnp.where(finite, mean, 0.0))
        return jnp.where(finite, value, jnp.abs(mean))

    def mean(self) -> Array:
        """E X."""
        return self.moment(1)

    def median(self) -> Array:
        """The quantile at one half."""
        return self.quantile(0.5)

    def variance(self) -> Array:
        """E (X - mean)^2."""
        return self.central_moment(2)

    def std(self) -> Array:
        """The standard deviation."""
        return jnp.sqrt(self.variance())

    def skewness(self) -> Array:
        """The third standardised moment."""
        return self.central_moment(3) / self.variance() ** 1.5

    def kurtosis(self) -> Array:
        """The fourth standardised moment: 3 for a normal distribution."""
        return self.central_moment(4) / self.variance() ** 2

    def l_moment(self, order: int) -> Array:
        """Hosking's L-moment; the first is the mean."""
        if not (isinstance(order, Integral) and order >= 1):
            raise ValueError(f"An L-moment's order is a whole number from 1, not {order!r}.")
        return _l_moment(Static(int(order)), self._law)

    def probability_weighted_moment(self, r: float = 0, s: float = 0, order: float = 1) -> Array:
        """E X^order F(X)^r (1 - F(X))^s."""
        return _weighted_moment(self._law, as_floats(r), as_floats(s), as_floats(order))

    def mgf(self, t: Any) -> Array:
        """The moment generating function, E e^(tX)."""
        return _mgf(self._law, as_floats(t))

    def entropy(self) -> Array:
        """Shannon's differential entropy, in nats."""
        return _entropy(self._law)

    def conditional_moment(self, order: float, t: Any) -> Array:
        """E(X^order | X > t)."""
        return _moment_beyond(self._law, Static(1.0), as_floats(order), as_floats(t), 0.0)

    def residual_moment(self, order: float, t: Any) -> Array:
        """E((X - t)^order | X > t)."""
        return _moment_beyond(self._law, Static(1.0), as_floats(order), as_floats(t), as_floats(t))

    def mean_residual_life(self, t: Any) -> Array:
        """E(X - t | X > t)."""
        return self.residual_moment(1, t)

    def residual_life_variance(self, t: Any) -> Array:
        """Var(X | X > t)."""
        return self._variance_beyond(1.0, as_floats(t), self.mean_residual_life(t))

    def residual_life_cv(self, t: Any) -> Array:
        """The coefficient of variation of X - t, given X > t."""
        return jnp.sqrt(self.residual_life_variance(t)) / self.mean_residual_life(t)

    def inactivity_moment(self, order: float, t: Any) -> Array:
        """E((t - X)^order | X <= t): a moment of the reversed residual life."""
        return _moment_beyond(self._law, Static(-1.0), as_floats(order), as_floats(t), as_floats(t))

    def mean_inactivity_time(self, t: Any) -> Array:
        """E(t - X | X <= t)."""
        return self.inactivity_moment(1, t)

    def inactivity_time_variance(self, t: Any) -> Array:
        """Var(X | X <= t)."""
        return self._variance_beyond(-1.0, as_floats(t), self.mean_inactivity_time(t))

    def inactivity_time_cv(self, t: Any) -> Array:
        """The coefficient of variation of t - X, given X <= t."""
        return jnp.sqrt(self.inactivity_time_variance(t)) / self.mean_inactivity_time(t)

    def _variance_beyond(self, side: float, t: Array, mean: Array) -> Array:
        finite = jnp.isfinite(mean)
        centre = t + side * jnp.where(finite, mean, 0.0)
        return jnp.where(
            finite, _moment_beyond(self._law, Static(side), as_floats(2), t, centre), mean
        )


def shifted_legendre(degree: int, p: Array) -> Array:
    """The weight of the quantile function in the L-moment of order `degree` + 1."""
    terms = [math.comb(degree, k) * math.comb(degree + k, k) for k in range(degree + 1)]
    return polynomial([(-1.0) ** (degree - k) * c for k, c in enumerate(terms)] + [0.0], p)


def _points(law: Law, *arguments: Any) -> Points:
    ndim = len(jnp.broadcast_shapes(shape_of(law), *map(jnp.shape, arguments)))
    return place(law, nodes(FINE, ndim), magnitude=1e300)


def _total(points: Points, log_size: Array, sign: Any = 1.0) -> Array:
    """Integrate sign * e^log_size, which may overflow where the weight underflows."""
    exponent = jnp.where(points.usable, points.log_weight + log_size, -jnp.inf)
    sizes = jnp.exp(exponent)
    return jnp.where(points.matters_at_ends(sizes, _RESOLUTION), jnp.nan, (sign * sizes).sum(0))


def _power_total(points: Points, base: Array, order: Array, log_factor: Any = 0.0) -> Array:
    log_size = order * jnp.log(jnp.where(base == 0, jnp.finfo(float).tiny, jnp.abs(base)))
    return _total(points, log_size + log_factor, jnp.where(base < 0, (-1.0) ** order, 1.0))


def _power_diverges(law: Law, order: Any, side: float) -> Array:
    return diverges(law, lambda x: order * jnp.log(jnp.abs(x)), side)


def _unless_infinite(value: Array, upper: Array, lower: Array, lower_sign: Any) -> Array:
    infinite = jnp.where(upper, jnp.inf, 0.0) + jnp.where(lower, lower_sign * jnp.inf, 0.0)
    return jnp.where(upper | lower, infinite, value)


@elementwise
def _moment(law: Law, order: Array, centre: Array) -> Array:
    points = _points(law, order)
    value = _power_total(points, points.x - centre, order)
    # A negative order can diverge at 0, where the rounded quantiles would hide it.
    at_zero = (points.x < 1e-250) & (order < 0) & (law.support.low == 0)
    lost = jnp.where(at_zero, jnp.exp(points.log_weight + order * jnp.log(1e-250)), 0.0).sum(0)
    value = jnp.where(lost > _RESOLUTION * jnp.abs(value), jnp.nan, value)
    upper, lower = (_power_diverges(law, order, side) for side in (1.0, -1.0))
    return _unless_infinite(value, upper, lower, (-1.0) ** order)


@elementwise
def _l_moment(order: int, law: Law) -> Array:
    points = _points(law)
    # Above the first order the weights sum to 0, so centring costs nothing and saves digits.
    centred = points.x - (law.inverse(*from_probability(jnp.asarray(0.5))) if order > 1 else 0.0)
    value = _power_total(points, centred * shifted_legendre(order - 1, points.p), jnp.asarray(1.0))
    upper, lower = (_power_diverges(law, 1.0, side) for side in (1.0, -1.0))
    return _unless_infinite(value, upper, lower, (-1.0) ** order)


@elementwise
def _weighted_moment(law: Law, r: Array, s: Array, order: Array) -> Array:
    points = _points(law, r, s, order)
    unit = nodes(FINE, points.x.ndim - 1)
    value = _power_total(points, points.x, order, r * unit.log_p + s * unit.log_q)

    def growth(x: Array) -> Array:
        log_p, log_q = law.tails(x)
        return order * jnp.log(jnp.abs(x)) + r * log_p + s * log_q

    upper, lower = (diverges(law, growth, side) for side in (1.0, -1.0))
    return _unless_infinite(value, upper, lower, (-1.0) ** order)


@elementwise
def _mgf(law: Law, t: Array) -> Array:
    points = _points(law, t)
    upper, lower = (diverges(law, lambda x: t * x, side) for side in (1.0, -1.0))
    return _unless_infinite(_total(points, t * points.x), upper, lower, 1.0)


@elementwise
def _entropy(law: Law) -> Array:
    points = place(law, nodes(FINE._replace(reach=200.0), len(shape_of(law))))
    log_density = law.log_density(points.x)
    points = points._replace(usable=points.usable & jnp.isfinite(log_density))
    return -points.integrate(log_density)


@elementwise
def _moment_beyond(law: Law, side: float, order: Array, t: Array, centre: Array) -> Array:
    """E((side (X - centre))^order), given that X lies on that side of t."""
    edge = guarded_tails(law, t)
    unit = nodes(FINE, len(jnp.broadcast_shapes(edge[0].shape, order.shape)))
    ranged = restrict(unit, edge, None) if side > 0 else restrict(unit, None, edge)
    points = place(law, ranged._replace(log_weight=unit.log_weight), magnitude=1e300)
    distance = side * (points.x - centre)
    # Rounding can put the nearest quantiles a hair on the wrong side of t.
    distance = jnp.where(centre == t, jnp.abs(distance), distance)
    value = _power_total(points, distance, order)
    value = jnp.where(_power_diverges(law, order, side), jnp.inf, value)
    return jnp.where(edge[1 if side > 0 else 0] > -jnp.inf, value, jnp.nan)
