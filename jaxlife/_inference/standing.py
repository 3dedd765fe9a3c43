"""What a likelihood-ratio test needs to know of a result. Each kind of result registers its own."""

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._families.model import Model
from jaxlife._inference.fit import Fit
from jaxlife._solve.atlas import atlas_of
from jaxlife._solve.engine import Problem

_OUTSIDE_THE_SPAN = 1e-6  # of a column's length: less than this left over is rounding


class Standing(NamedTuple):
    rank: int
    """How many parameters some data could identify."""
    model: Model
    """Its family, and which of the parameters are free."""
    columns: dict[str, np.ndarray]
    """What its distribution depends on, by name, with a value for each row."""
    doubts: tuple[str, ...] = ()
    """Reasons to distrust a test of it."""
    moved: frozenset[str] = frozenset()
    """The parameters that those columns change, or the ratio that none can take up."""

    def lacks(self, other: "Standing") -> list[str]:
        """The other's columns that are no mix of its own and a constant."""
        if not other.columns:
            return []
        if self.model.family is other.model.family and (unmoved := other.moved - self.moved):
            return [f"effect on the {min(unmoved)}"]
        own, theirs = _standardised(self.columns), _standardised(other.columns)
        if len(own):
            theirs = theirs - np.linalg.lstsq(own.T, theirs.T)[0].T @ own
        lengths = np.linalg.norm(theirs, axis=1)
        return [name for name, left in zip(other.columns, lengths) if left > _OUTSIDE_THE_SPAN]


def _standardised(columns: dict[str, np.ndarray]) -> np.ndarray:
    centred = [(column - column.mean()) * (np.ptp(column) > 0) for column in columns.values()]
    return np.array([column / (np.linalg.norm(column) or 1.0) for column in centred])


@singledispatch
def standing(result: Any) -> Standing | None:
    """None for anything that was not fitted by maximum likelihood."""
    return None


@standing.register
def _of_fit(fit: Fit) -> Standing | None:
    problem = fit._problem
    is_likeliest = problem.estimator == MaximumLikelihood()
    return Standing(rank_of(problem), problem.model, {}) if is_likeliest else None


def rank_of(problem: Problem) -> int:
    """How many of its parameters some data could identify."""
    return _identified(problem.model, tuple(problem.fixed))


def _identified(model: Model, fixed: tuple[float, ...]) -> int:
    if not model.is_guessed:
        return atlas_of(model, fixed).rank if model.free else 0
    own = len(set(model.own) & set(model.free))
    return own + sum(_identified(*part) for part in model.parts(fixed))
