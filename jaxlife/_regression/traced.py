"""A regression's log-likelihood as a JAX function, for samplers that want its gradient."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._families.ranges import Range
from jaxlife._programs.memo import lazy
from jaxlife._regression.fitted import Fitted
from jaxlife._regression.layout import Layout
from jaxlife._regression.residuals import distributions
from jaxlife._regression.setting import Setting, one_row, place_at, setting_of


@dataclass(eq=False)
class TracedRegression:
    """Everything here is in the *reported* vector w: an unconstrained value for each of `names`.

    Those are `Regression.free`: the parameters at covariates 0, and then the coefficients. They may
    be far from independent, so a sampler should move z, where w = `mode + root @ z`.
    """

    setting: Setting

    @classmethod
    def of(
        cls,
        family: Any,
        data: Any,
        formula: Any,
        covariates: Any = None,
        model: str = "aft",
        fixed: Any = None,
    ) -> "TracedRegression":
        """From the arguments of `regress`, with the same checks."""
        return cls(setting_of(family, data, formula, covariates, model, fixed))

    @property
    def layout(self) -> Layout:
        return self.setting.layout

    @property
    def names(self) -> tuple[str, ...]:
        return self.layout.names

    @property
    def ranges(self) -> list[Range]:
        """`ranges[i].constrain(w[i])` is a value, and `log_slope` gives its Jacobian."""
        return self.layout.ranges

    def values(self, w: Any, xp: Any = jnp) -> Any:
        """The reported values, along the last axis."""
        return self.layout.values(w, xp)

    def log_likelihood(self, w: Array) -> Array:
        """It can be traced, and differentiated in either mode."""
        return self.by_row(w).sum()

    def by_row(self, w: Array) -> Array:
        """Each row's share of the log-likelihood, with its count and weight."""
        layout, length = self.layout, self.setting.covariates.length
        u = [jnp.broadcast_to(x, length) for x in layout.predicted(w, self.setting.matrices)]
        total = jnp.zeros(length)
        for part in self.setting.sums(self.setting.rows.mass[None] * self.setting.scale):
            rows = np.flatnonzero(part.weight[0])

            def term(point: Any, row: Any, form: Any = part.term) -> Array:
                return form(layout.model.law(point, layout.fixed), *row)

            columns = [x[0, rows] for x in (*part.times, *part.columns)]
            terms = jax.vmap(term)([x[rows] for x in u], columns)
            total = total.at[rows].add(-part.weight[0, rows] * terms)
        return total

    @lazy
    def fitted(self) -> Fitted:
        """By maximum likelihood. Its `status` says whether `mode` is an estimate."""
        return Fitted.of(self.setting)

    @property
    def mode(self) -> np.ndarray:
        return self.fitted.reported[0]

    @property
    def root(self) -> np.ndarray:
        """R R' is the inverse information. If there is none, it is an ordinary change in w."""
        fitted = self.fitted
        if fitted.loose.size or not np.isfinite(fitted.covariance).all():
            return fitted.reported[1] * fitted.unit
        return fitted.reported[1] @ np.linalg.cholesky(fitted.covariance / self.setting.scale)

    def at(self, draws: np.ndarray, row: Any) -> Any:
        """For draws of w, by draw and element, the batch of distributions at one row."""
        layout = self.layout
        _, rows = place_at(layout, one_row(layout, row, "at"))
        predicted = layout.predicted(np.asarray(draws), layout.matrices(rows))
        u = np.hstack([np.broadcast_to(x, (len(draws), 1)) for x in predicted])
        return distributions(layout, u if layout.flow is None else layout.absorbed(u)[0])
