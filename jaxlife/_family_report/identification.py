"""Whether any data could tell a family's parameters apart, and what to hold if not."""

from collections.abc import Mapping
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from jaxlife._families.parameters import ParameterMap
from jaxlife._families.ranges import UNIT
from jaxlife._family_report import survey
from jaxlife._inference.problems import problem_of

_MOST_PERMUTED = 7
_LOGITS = np.linspace(-3.0, 3.0, 7)
_SAME = 1e-9  # in a log-density


class Identification(NamedTuple):
    size: int
    rank: int
    """How many functions of the free parameters the distribution depends on."""
    involved: list[str]
    """Those that can be held with no loss."""
    held: dict[str, float]
    """Values for enough of them that the rest are identified."""


def identify(family: Any, fixed: Mapping[str, float]) -> Identification:
    model = ParameterMap.of(family, fixed)[0]
    size, whole = len(model.free), rank(family, fixed)
    involved: list[str] = []
    held: dict[str, float] = {}
    for name, limits in zip(model.free, model.ranges) if 0 < whole < size else ():
        usual = (1.0, 0.0, float(limits.constrain(0.0, np)))
        value = next(value for value in usual if limits.contains(value))
        if rank(family, {**fixed, name: value}) == whole:
            involved.append(name)
            if size - len(held) > whole and rank(family, {**fixed, **held, name: value}) == whole:
                held[name] = value
    return Identification(size, whole, involved, held)


def rank(family: Any, fixed: Mapping[str, float]) -> int:
    return problem_of(family, "mle", fixed, None, None).likelihood.rank


def exchanges(family: Any, point: np.ndarray, fixed: Mapping[str, float]) -> list[str]:
    """A way to swap parameters that leaves the distribution as it is, as in a mixture, if any.

    `point` must have no two values alike.
    """
    names, ranges = family.parameters, ParameterMap(family, family.parameters).ranges
    if len(names) > _MOST_PERMUTED:
        return []
    places = range(len(names))
    swaps = [
        order
        for order in permutations(places)
        if all(order[j] == i and ranges[i] == ranges[j] for i, j in enumerate(order))
        and all(order[i] == i for i in places if names[i] in fixed)
    ]
    flips = [None, *(i for i in places if ranges[i] == UNIT and names[i] not in fixed)]
    changes = [(order, flip) for flip in flips for order in swaps]
    points = np.array([[1 - point[j] if j == flip else point[j] for j in o] for o, flip in changes])
    own, *others = survey.log_densities(
        family, points, survey.quantiles(family, points[:1], _LOGITS)
    )
    for (order, flip), other in zip(changes[1:], others):
        if np.abs(other - own).max() < _SAME:
            words = [f"{names[i]} with {names[j]}" for i, j in enumerate(order) if i < j]
            return words + ([] if flip is None else [f"{names[flip]} with 1 − {names[flip]}"])
    return []
