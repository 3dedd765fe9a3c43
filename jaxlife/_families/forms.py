"""Turn the plain functions that a paper prints into the log forms that a family is made of."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlife._families.adoption import Formula

PLAIN = ("pdf", "cdf", "sf", "hazard", "cumulative_hazard")


def log_forms(plain: Mapping[str, Formula]) -> dict[str, Formula]:
    """Those of `logpdf`, `logcdf` and `logsf` that follow with no integration."""
    found = {f"log{name}": logged(plain[name]) for name in ("pdf", "cdf", "sf") if name in plain}
    if "cumulative_hazard" in plain:
        found["logsf"] = _then(jnp.negative, plain["cumulative_hazard"])
    if "hazard" in plain and "logsf" in found and "logpdf" not in found:
        log_hazard, logsf = logged(plain["hazard"]), found["logsf"]
        found["logpdf"] = wraps(log_hazard)(lambda dist, x: log_hazard(dist, x) + logsf(dist, x))
    return found


def logged(formula: Formula) -> Formula:
    return _then(jnp.log, formula)


def two_faced(name: str, formula: Formula, guarded: Formula) -> Formula:
    """The method that replaces a plain formula. Within another formula it is still as typed, so
    that the two are rearranged together."""

    @wraps(formula)
    def method(dist: Any, x: Any) -> Array:
        is_typed = dist._is_bare or name not in dist._plain
        return (formula if is_typed else guarded)(dist, x)

    return method


def _then(function: Callable[[Array], Array], formula: Formula) -> Formula:
    @wraps(formula)
    def composed(dist: Any, x: Array) -> Any:
        value = formula(dist, x)
        return value if value is None else function(value)

    return composed
