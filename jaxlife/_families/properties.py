"""Moments and other summaries of a distribution."""

from numbers import Integral
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlife._families import summaries
from jaxlife._families.accuracy import reported
from jaxlife._families.guards import as_floats
from jaxlife._families.law import FamilyLaw
from jaxlife._families.parametric import Parametric
from jaxlife._programs.routines import Static


class Properties(Parametric):
    """The summaries of every family. One that does not exist is inf, or NaN if it has no sign.

    One that cannot be computed to 1e-8 is NaN, with an `AccuracyWarning`.
    """

    quantile: Any

    @property
    def _law(self) -> FamilyLaw:
        return FamilyLaw(self)

    def _summary(self, name: str, summary: Any, *arguments: Any) -> Array:
        given = (a if a is None or isinstance(a, Static) else as_floats(a) for a in arguments)
        return reported(self, name, *summary(self._law, *given))

    def _shape_moments(self) -> tuple[Array, Array, Array] | None:
        """The standard deviation, skewness and kurtosis, if they have closed forms."""
        return None

    def _central(self, name: str, order: Any, form: int) -> Array:
        results, failed = summaries.central(self._law, self.mean(), as_floats(order))
        return reported(self, name, results[form], failed)

    def _overrides(self, *names: str) -> bool:
        return any(getattr(type(self), name) is not getattr(Properties, name) for name in names)

    def moment(self, order: float) -> Array:
        """E X^order."""
        return self._summary("A moment", summaries.moment, order)

    def central_moment(self, order: int) -> Array:
        """E (X - mean)^order."""
        if isinstance(order, Integral) and 2 <= order <= 4 and (closed := self._shape_moments()):
            return closed[0] ** order * (1.0, *closed[1:])[order - 2]
        return self._central("A central moment", order, 0)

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
        if self._overrides("variance", "central_moment"):
            return jnp.sqrt(self.variance())
        closed = self._shape_moments()
        return closed[0] if closed else self._central("The standard deviation", 2, 1)

    def skewness(self) -> Array:
        """The third standardised moment."""
        return self._standardised("The skewness", 3)

    def kurtosis(self) -> Array:
        """The fourth standardised moment: 3 for a normal distribution."""
        return self._standardised("The kurtosis", 4)

    def _standardised(self, name: str, order: int) -> Array:
        if self._overrides("central_moment"):
            return self.central_moment(order) / self.variance() ** (order / 2)
        closed = self._shape_moments()
        return closed[order - 2] if closed else self._central(name, order, 2)

    def l_moment(self, order: int) -> Array:
        """Hosking's L-moment; the first is the mean."""
        if not (isinstance(order, Integral) and order >= 1):
            raise ValueError(f"An L-moment's order is a whole number from 1, not {order!r}.")
        if order == 1:
            return self.mean()
        return self._summary("An L-moment", summaries.l_moment, Static(int(order)), self.mean())

    def probability_weighted_moment(self, r: float = 0, s: float = 0, order: float = 1) -> Array:
        """E X^order F(X)^r (1 - F(X))^s."""
        return self._summary("A weighted moment", summaries.weighted_moment, r, s, order)

    def mgf(self, t: Any) -> Array:
        """The moment generating function, E e^(tX)."""
        return self._summary("The MGF", summaries.mgf, t)

    def entropy(self) -> Array:
        """Shannon's differential entropy, in nats."""
        return self._summary("The entropy", summaries.entropy)

    def conditional_moment(self, order: float, t: Any) -> Array:
        """E(X^order | X > t)."""
        return self._beyond(1.0, order, t, 0.0)

    def residual_moment(self, order: float, t: Any) -> Array:
        """E((X - t)^order | X > t)."""
        return self._beyond(1.0, order, t, t)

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
        return self._beyond(-1.0, order, t, t)

    def mean_inactivity_time(self, t: Any) -> Array:
        """E(t - X | X <= t)."""
        return self.inactivity_moment(1, t)

    def inactivity_time_variance(self, t: Any) -> Array:
        """Var(X | X <= t)."""
        return self._variance_beyond(-1.0, as_floats(t), self.mean_inactivity_time(t))

    def inactivity_time_cv(self, t: Any) -> Array:
        """The coefficient of variation of t - X, given X <= t."""
        return jnp.sqrt(self.inactivity_time_variance(t)) / self.mean_inactivity_time(t)

    def _beyond(self, side: float, order: Any, t: Any, centre: Any) -> Array:
        name = "A conditional moment"
        return self._summary(name, summaries.moment_beyond, Static(side), order, t, centre)

    def _variance_beyond(self, side: float, t: Array, mean: Array) -> Array:
        finite = jnp.isfinite(mean)
        centre = t + side * jnp.where(finite, mean, 0.0)
        return jnp.where(finite, self._beyond(side, 2, jnp.where(finite, t, jnp.nan), centre), mean)
