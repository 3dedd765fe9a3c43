"""The life table: B-lives, mean life, and the reliability at chosen times."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlife._data.columns import column
from jaxlife._families.ranges import LINE, Range, Support
from jaxlife._inference.estimates import Asked
from jaxlife._inference.missing import quietly, why_missing
from jaxlife._inference.result import Result, optimum_of
from jaxlife._solve.status import Status

USUAL_PERCENTS = (1, 10, 50)
_MEAN = "mean life (MTTF)"


class LifeRow(NamedTuple):
    quantity: str
    estimate: float
    stderr: float
    low: float
    high: float
    note: str


@dataclass(frozen=True)
class _Method:
    """A distribution's method. Equal ones share their traced programs, as lambdas would not."""

    name: str
    at: tuple[float, ...] | None = None

    def __call__(self, dist: Any) -> Any:
        method = getattr(dist, self.name)
        return jnp.atleast_1d(method() if self.at is None else method(jnp.array(self.at)))


def life_quantities(percents: Any, times: Any) -> list[tuple[list[str], Callable[[Any], Any]]]:
    """Functions of a distribution, each with the names of its values."""
    percents, times = _numbers(percents, "percents"), _numbers(times, "times")
    Range(0.0, 100.0).check(percents, "The percentage failed")
    LINE.check(times, "The time")
    found = [
        ([f"B{p:.10g} life" for p in percents], _Method("quantile", tuple(percents / 100))),
        ([_MEAN], _Method("mean")),
        ([f"reliability at {t:.10g}" for t in times], _Method("sf", tuple(times))),
    ]
    return [(names, function) for names, function in found if names]


def life_rows(
    result: Result, percents: Any, times: Any, asked: Asked, at: Any = None
) -> list[LifeRow]:
    """The whole table for each row of any covariates in turn."""
    optimum, columns = optimum_of(result), list[np.ndarray]()
    names: list[str] = []
    with quietly():
        for own, function in life_quantities(percents, times):
            found = result._figures(optimum.estimand(function, at), asked)
            names, columns = names + own, [*columns, np.reshape(found, (4, -1, len(own)))]

    def row(name: str, figures: list[float]) -> LifeRow:
        why = why_missing(optimum, asked.method, figures[0]) if np.isnan(figures[2:]).any() else ""
        return life_row(
            name, figures, optimum.likelihood.model.support, result.status, asked.method, why
        )

    tables = np.moveaxis(np.concatenate(columns, -1), 0, -1).tolist()
    return [row(*pair) for table in tables for pair in zip(names, table)]


def life_row(
    name: str, figures: Any, support: Support, status: Status, method: str, why: str
) -> LifeRow:
    """From an estimate, its error and its bounds. `why` is the reason for any missing bound."""
    value, error, low, high = figures
    note = odd = why_odd(name, value, support)
    if odd:
        # Such a life is exactly 0 or inf, and has not merely rounded to it.
        low = math.inf if low == sys.float_info.max else low
        high = 0.0 if high == sys.float_info.min else high
    if math.isnan(low) or math.isnan(high):
        note = f"no bound: {why}"
        if odd and method.startswith("wald"):
            note = f"{odd}; the profile method has bounds"
    return LifeRow(
        name, value, error, low, high, note if status == Status.CONVERGED else status.name
    )


def why_odd(name: str, value: float, support: Support) -> str:
    """Words for a life that is infinite or 0."""
    if math.isinf(value) and name == _MEAN:
        return "some units never fail" if support.is_defective else "the tail is too heavy"
    if math.isinf(value) and support.is_defective:
        return "fewer than this ever fail"
    is_dead = value == 0 and support.has_atom and name.endswith("life")
    return "more than this are dead on arrival" if is_dead else ""


def _numbers(values: Any, name: str) -> np.ndarray:
    return np.empty(0) if values is None or not np.size(values) else column(np.ravel(values), name)
