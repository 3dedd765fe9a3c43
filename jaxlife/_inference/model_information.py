"""The expected information of a model or a regression, for each unit of a test."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from jaxlife._data.covariates import as_table, covariates_of
from jaxlife._families.accuracy import warn
from jaxlife._families.family import Family
from jaxlife._families.parameters import formulas_of
from jaxlife._families.user_model import Model, element_names
from jaxlife._likelihoods.binding import bound_to_units, require_uncensored
from jaxlife._likelihoods.rowwise import RowLikelihood
from jaxlife._likelihoods.user import DistributionLikelihood, LoglikLikelihood
from jaxlife._messages import brief
from jaxlife._programs.jets import square
from jaxlife._schemes.life_tests import TypeI, as_scheme
from jaxlife._schemes.randomness import seed_key
from jaxlife._schemes.scheme import Scheme, objection_to_unlike_units, rule_of
from jaxlife._solve.likelihood import Problem

_SIMULATED_UNITS, _UNITS_TOGETHER = 1 << 20, 1 << 16
_LARGE_TEST = 1000  # the units that stand for a test of no stated size


def bound_instance(
    instance: Model, censoring: object, known: Iterable[str], covariates: object
) -> tuple[RowLikelihood, np.ndarray]:
    """Its likelihood for these units, and its free values."""
    require_uncensored(model := type(instance), censoring)
    fixed = {name: instance.params.get(name, np.nan) for name in element_names(model, known)}
    table = {} if covariates is None else as_table(covariates, "covariates")
    rows = covariates_of(table, [], "covariates").length
    with formulas_of(instance):
        design = bound_to_units(model, model, fixed, table, rows)
    return design, np.array([instance.params[name] for name in design.model.free])


def row_information(
    design: RowLikelihood,
    values: np.ndarray,
    censoring: object,
    n: int | None,
    of_family: Callable[[Family, Scheme], np.ndarray],
) -> np.ndarray:
    """It is integrated if each unit has a family's distribution and is censored on its own."""
    design, scheme = design.within(design.parameters.ranges), as_scheme(censoring)  # type: ignore[assignment]
    rows, u = design.row_count, design.parameters.unconstrained(values)
    units = n or rule_of(scheme).own_n or rows * -(-_LARGE_TEST // rows)
    if units % rows:
        raise ValueError(f"n is {units:,}, which is no multiple of the covariates' {rows:,} rows.")
    if isinstance(design, LoglikLikelihood):
        require_uncensored(design.model.family, censoring)
        if isinstance(design.design, str):
            raise ValueError(f"There is no expected information: {design.design}.")
    elif reason := objection_to_unlike_units(scheme, design.model.support):
        raise ValueError(f"Units that differ cannot be {brief(scheme)}: {reason}.")
    if isinstance(design, DistributionLikelihood) and (own := _unit_by_unit(design, u, scheme)):
        found = _integrated(design, u, lambda dist: of_family(dist, own))
    else:
        found = _simulated(design.take(np.arange(units) % rows), u, scheme)
        warn("This information is simulated, and has only two or three digits.")
    slopes = design.parameters.slopes(u)
    return found / np.outer(slopes, slopes)


def _unit_by_unit(design: DistributionLikelihood, u: np.ndarray, scheme: Scheme) -> Scheme | None:
    """The scheme as it is for any one unit, unless that depends on the others."""
    if isinstance(scheme, TypeI) and scheme.fraction is not None and scheme.fraction < 1:
        return replace(
            scheme, time=design.distributions(u).time_by_which(scheme.fraction), fraction=None
        )
    return scheme if rule_of(scheme).treats_units_apart else None


def _integrated(
    design: DistributionLikelihood, u: np.ndarray, of_one: Callable[[Family], np.ndarray]
) -> np.ndarray:
    """The mean of J' I J, where J holds the slopes of a row's parameters, and I is its own."""
    values, slopes = design.row_parameters(u)
    distinct, index = np.unique(values, axis=0, return_inverse=True)
    own = np.array([of_one(design.pooled.model.at(row.tolist(), ())) for row in distinct])
    return (slopes.mT @ own[index.ravel()] @ slopes).mean(0)


def _simulated(likelihood: RowLikelihood, u: np.ndarray, scheme: Scheme) -> np.ndarray:
    """The mean Hessian at the truth."""
    source, units = likelihood.source(u, scheme, seed_key(0)), likelihood.row_count
    size = -(-_UNITS_TOGETHER // units)
    lanes, totals = (np.arange(size), np.tile(u, (size, 1))), []
    for first in range(0, -(-_SIMULATED_UNITS // units), size):
        objective = Problem(likelihood).objective(source.batch(first, size, size))
        totals.append(objective.derivatives(*lanes)[:, 1 + len(u) :].mean(0))
    return square(np.mean(totals, 0)) / units
