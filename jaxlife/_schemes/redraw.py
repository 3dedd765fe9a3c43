"""Draw resamples from each of many estimates at once, under the plan of one life test.

The plan is that of the test which gave the estimates. So one that stopped at a quantile of the
truth is repeated to that same time, as whoever ran it would repeat it.

A family with no closed-form quantiles needs a table of them for every estimate, and each entry
takes a root finder. So only a few are found, with their exact slopes, and cubics fill the rest.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._data.batch import Batch
from jaxlife._data.observations import Observations
from jaxlife._families.derived import from_line
from jaxlife._families.family import Family
from jaxlife._families.law import FamilyLaw
from jaxlife._families.parameters import ParameterMap
from jaxlife._numerics.derivatives import value_and_slope
from jaxlife._programs.compiled import Program
from jaxlife._programs.mapping import Mapped, filled
from jaxlife._programs.memo import shared
from jaxlife._programs.routines import canonical, map_on_host
from jaxlife._schemes.draw import shared_counts
from jaxlife._schemes.quantile_table import TABLE_NODES, TABLE_REACH, QuantileTable, quantile_height
from jaxlife._schemes.randomness import fold_in
from jaxlife._schemes.scheme import Scheme, rule_of

_KNOTS = (41, 161, 641)
_TOLERANCE = 1e-5  # in the CDF of the draws, which it would take 1e10 resamples to show
_HALVING_GAIN = 16  # in a cubic's accuracy, from knots twice as close


class _Itself(NamedTuple):
    """Stands in a plan for the law that is drawn from."""


class _Stretch(NamedTuple):
    """One table's heights, among those of several laid end to end."""

    heights: Array
    start: Array

    def __getitem__(self, index: Any) -> Any:  # type: ignore[override]
        return self.heights[self.start + index]


class Redrawing:
    """Batches of `each` resamples from every one of a few estimates, in turn."""

    def __init__(
        self,
        model: ParameterMap,
        fixed: np.ndarray,
        truth: Family,
        scheme: Scheme,
        n: int,
        each: int,
    ) -> None:
        self._model, self._fixed, self._rule = model, canonical(fixed), rule_of(scheme)
        self._scheme, self._n, self._each = scheme, n, each
        self._plan = jax.tree.map(
            lambda part: _Itself() if isinstance(part, FamilyLaw) and part.dist is truth else part,
            self._rule.draw_plan(truth, n, 0),
            is_leaf=lambda part: isinstance(part, FamilyLaw),
        )

    def tables(self, values: np.ndarray, is_large: bool) -> np.ndarray | None:
        """A row of quantiles for each row of values. None if the laws themselves must serve."""
        from scipy.interpolate import CubicHermiteSpline as Cubic

        model = self._model
        if FamilyLaw(model.at(values[0], self._fixed)).inverts_directly:
            return None
        for count in _KNOTS if model.support.is_plain else ():
            t = np.linspace(-TABLE_REACH, TABLE_REACH, count)
            tasks = values.repeat(count, 0), np.tile(np.sinh(t), len(values))
            found = Mapped(_knot(model), "the resamples' quantiles", is_large)(self._fixed, tasks)
            heights, log_density = (x.reshape(-1, count) for x in found)
            rises = np.cosh(t) / (2 + 2 * np.cosh(np.sinh(t)))  # of the CDF, with t
            with np.errstate(all="ignore"):
                slopes = np.nan_to_num(rises / np.exp(log_density), posinf=0.0)
                if not np.isfinite(heights).all():
                    return None
                coarse = Cubic(t[::2], heights[:, ::2], slopes[:, ::2], axis=1)(t)
                errors = np.abs(coarse - heights) / slopes * rises
            if np.fmin(errors, rises).max() < _HALVING_GAIN * _TOLERANCE:
                nodes = np.linspace(-TABLE_REACH, TABLE_REACH, TABLE_NODES)
                return np.maximum.accumulate(Cubic(t, heights, slopes, axis=1)(nodes), 1)
        return None

    def batch(self, estimates: Any, capacity: int, groups: int, is_large: bool) -> Batch:
        """`estimates` are values, keys and tables, with a row for each of at most `capacity`
        resamples' sources."""
        size, alike = len(estimates[0]) * self._each, self._rule.has_fixed_counts
        values, keys, tables = jax.tree.map(partial(filled, capacity // self._each), estimates)
        recipe = self._fixed, self._plan, None if tables is None else canonical(tables).ravel()
        owner, index = np.divmod(np.arange(capacity if is_large else size), self._each)
        owner = np.minimum(owner, len(values) - 1).astype(np.int32)
        rows = canonical(values)[owner], keys[owner], owner, index.astype(np.uint32)
        if is_large:
            drawn = _sampler(self._model, self._rule.observe, alike)(recipe, rows)
        else:
            drawer = _drawer(self._model, self._rule.observe)
            drawn = shared_counts(map_on_host(drawer, recipe, rows), alike)
        return Batch(drawn, size, capacity, [self._scheme], is_large, self._n, alike, groups)


@shared
def _knot(model: ParameterMap) -> Any:
    def knot(fixed: Array, _: None, task: Any) -> tuple[Array, Array]:
        """A quantile on the line, and the log-density there."""
        values, logit = task
        # The knots are checked against the density, so the integrator can be spared its checks.
        law = FamilyLaw(model.at(values, fixed, is_unchecked=True))
        height = quantile_height(law, logit)
        x, slope = value_and_slope(partial(from_line, law.support), height)
        return height, law.log_density(x) + jnp.log(slope)

    return knot


@shared
def _drawer(model: ParameterMap, observe: Any) -> Any:
    def draw(recipe: Any, row: Any) -> Observations:
        (fixed, plan, tables), (values, key, owner, index) = recipe, row
        law: Any = FamilyLaw(model.at(values, fixed))
        plan = jax.tree.map(
            lambda part: law if isinstance(part, _Itself) else part,
            plan,
            is_leaf=lambda part: isinstance(part, _Itself),
        )
        if tables is not None:
            law = QuantileTable(_Stretch(tables, owner * TABLE_NODES), law.support)
        return observe(law, plan, fold_in(key, index))

    return draw


@shared
def _sampler(model: ParameterMap, observe: Any, alike: bool) -> Program:
    def draw(recipe: Any, rows: Any) -> Observations:
        return shared_counts(jax.vmap(partial(_drawer(model, observe), recipe))(rows), alike)

    return Program(draw, "the sampler")
