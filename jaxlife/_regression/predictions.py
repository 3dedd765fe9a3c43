"""What a regression says of new rows: estimates, life tables and acceleration factors."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlife._inference.estimates import Asked, Estimate
from jaxlife._inference.life import LifeRow, life_quantities, life_row
from jaxlife._regression.covariates import Covariates
from jaxlife._regression.fitted import Fitted
from jaxlife._regression.intervals import Finder, for_function
from jaxlife._regression.measures import log_life_ratio
from jaxlife._regression.setting import one_row, place_at
from jaxlife._solve.status import FitWarning, Status

_WHY_MISSING = "the function has no value or no slope at the estimate"


def predicted(fitted: Fitted, function: Any, at: Any, asked: Asked) -> tuple[Covariates, Estimate]:
    """Each field is by row, and then has the shape of the function's value."""
    place, rows = place_at(fitted.layout, at)
    found = for_function(Finder(fitted, asked), function, place)
    is_missing = np.isnan(found.low) | np.isnan(found.high)
    if fitted.status == Status.CONVERGED and is_missing.any():
        warnings.warn(
            f"{is_missing.sum():,} of {is_missing.size:,} {asked.method} intervals are NaN: "
            f"{_WHY_MISSING}. Spell a probability with one call of sf or cdf.",
            FitWarning,
            stacklevel=3,
        )
    return rows, found


def as_given(rows: Covariates, found: Estimate) -> Estimate:
    """A single row has no axis of its own."""
    if not rows.is_single:
        return found
    return Estimate(*(field[0] if field.ndim > 1 else float(field[0]) for field in found))


def honest(fitted: Fitted, found: Estimate) -> Estimate:
    """A regression that is no estimate has bounds at most."""
    if fitted.status == Status.CONVERGED:
        return found
    return found._replace(value=np.nan * found.value, stderr=np.nan * found.stderr)


def life_rows(
    fitted: Fitted, percents: Any, times: Any, at: Any, asked: Asked
) -> tuple[Covariates, Sequence[LifeRow]]:
    """The whole table for each row of covariates in turn."""
    (place, rows), finder = place_at(fitted.layout, at), Finder(fitted, asked)
    quantities = life_quantities(percents, times)
    found = [honest(fitted, for_function(finder, function, place)) for _, function in quantities]
    names = [name for own, _ in quantities for name in own]
    about = fitted.layout.base.support, fitted.status, asked.method, _WHY_MISSING
    figures = np.moveaxis(np.concatenate(found, -1), 0, -1).tolist()
    return rows, [life_row(name, x, *about) for row in figures for name, x in zip(names, row)]


def acceleration(
    fitted: Fitted, at: Any, use: Any, p: float, asked: Asked
) -> tuple[Covariates, Estimate]:
    layout = fitted.layout
    (stressed, rows), (usual, _) = (place_at(layout, x) for x in (at, one_row(layout, use, "use")))
    ratio = log_life_ratio(layout, p, usual, stressed)
    (logs,), (gradients,) = ratio(fitted.solution.u)
    if fitted.status == Status.CONVERGED and not np.isfinite(logs).all():
        raise ValueError(
            f"The quantile at p={p:g} is not positive and finite at all of these conditions, "
            "so it has no ratio. Choose another p."
        )
    with np.errstate(all="ignore"):
        factor, low, high = np.exp([logs, *Finder(fitted, asked).ends(ratio)])
        return rows, Estimate(factor, factor * fitted.stderr(gradients), low, high)
