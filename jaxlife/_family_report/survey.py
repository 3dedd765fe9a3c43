"""Read many members of a family at once, at the solver's accuracy, to choose among them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._families import derived
from jaxlife._families.law import FamilyLaw
from jaxlife._families.model import Model
from jaxlife._numerics.logspace import from_logit
from jaxlife._programs.routines import map_on_host


def quantiles(family: Any, points: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """A row for each row of parameters, at these logits of the share of units that ever fail."""
    return _on_grid(_quantile, family, points, logits)


def log_densities(family: Any, points: np.ndarray, x: np.ndarray) -> np.ndarray:
    return _on_grid(_log_density, family, points, x)


def log_hazards(family: Any, points: np.ndarray, x: np.ndarray) -> np.ndarray:
    return _on_grid(_log_hazard, family, points, x)


def _on_grid(
    function: Callable[..., Array], family: Any, points: np.ndarray, at: Any
) -> np.ndarray:
    at = np.broadcast_to(at, (len(points), np.shape(at)[-1]))
    columns = np.repeat(np.asarray(points, float), at.shape[1], axis=0).T
    law = FamilyLaw(Model(family, family.parameters).at(columns, (), is_hasty=True))
    with np.errstate(all="ignore"):
        return np.asarray(map_on_host(function, (), (law, at.ravel()))).reshape(at.shape)


def _quantile(_: Any, row: tuple[FamilyLaw, Array]) -> Array:
    (law, logit), (failing, lasting) = row, row[0].final_tails
    log_p, log_q = from_logit(logit)
    return law.inverse(log_p + failing, jnp.logaddexp(log_q + failing, lasting))


def _log_density(_: Any, row: tuple[FamilyLaw, Array]) -> Array:
    return row[0].density_anywhere(row[1])


def _log_hazard(_: Any, row: tuple[FamilyLaw, Array]) -> Array:
    return derived.log_hazard(*row)
