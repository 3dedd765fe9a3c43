"""Find a family's sub-models.

Each parameter is held at 1 and at 0, or sent there if that is an end of its range and the
distribution has a limit. A sub-model is kept if it is smaller than the family, and does not depend
on the unit of time, as one with a scale of 1 would. Several parameters are held together only where
that gives a family with a name.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from jaxlife._comparison.entries import Candidate
from jaxlife._families.parameters import ParameterMap, support_of
from jaxlife._families.ranges import UNIT, Range
from jaxlife._family_report import survey
from jaxlife._family_report.namesakes import BULK, LOGITS, namesakes, parts_of

_MOST_HELD, _MOST_UNNAMED = 3, 6
_LIMIT = 1e-4  # in a log-density, between two ever nearer approaches
_STEP = 1e-4  # of a central difference, on the unconstrained scale
_INDEPENDENT = 1e-6  # of the largest singular value: above the error of those differences
_ABSORBED = 1e-4  # of a change of unit, left over when the parameters have followed it


class Hold(NamedTuple):
    name: str
    target: float
    value: float
    """The target itself, or a value beside it if the family has only a limit there."""
    is_edge: bool = False

    def __str__(self) -> str:
        return f"{self.name} {'=' if self.value == self.target else '→'} {self.target:g}"


class SubModel(NamedTuple):
    candidate: Candidate
    holds: tuple[Hold, ...]
    namesake: Any = None

    @property
    def condition(self) -> str:
        return ", ".join(map(str, self.holds))


def given_submodels(
    family: Any, fixed: Any, given: Sequence[Mapping[str, float]]
) -> list[SubModel]:
    holds = [tuple(Hold(name, value, value) for name, value in held.items()) for held in given]
    return [_submodel(family, fixed, each, None) for each in holds]


def found_submodels(family: Any, fixed: Mapping[str, float], point: np.ndarray) -> list[SubModel]:
    """`point` is a member with no special values. The first result holds nothing, and has the
    namesake of the whole family."""
    model = ParameterMap.of(family, fixed)[0]
    singles = [
        hold
        for name, limits in zip(model.free, model.ranges)
        for target in (1.0, 0.0)
        if (hold := _hold(family, point, name, limits, target))
    ]
    groups = [
        group
        for size in range(min(_MOST_HELD, len(model.free) - 1) + 1)
        for group in combinations(singles, size)
        if len({hold.name for hold in group}) == size
    ]
    points = np.array([_held(family, point, group) for group in groups])
    x = survey.quantiles(family, points, LOGITS)
    frees = [[n for n in model.free if n not in {hold.name for hold in g}] for g in groups]
    sizes, rescales = np.array([_freedom(family, *each) for each in zip(points, x, frees)]).T
    names = namesakes(family, x, survey.log_densities(family, points, x), sizes)

    found = [_submodel(family, fixed, (), names[0])]
    for group, free, size, keeps_scale, name in zip(groups, frees, sizes, rescales, names):
        if not group or size >= sizes[0]:
            continue
        if name is None:
            is_natural = len(group) == 1 and _is_natural(group[0], model)
            has_room = sum(each.namesake is None for each in found[1:]) < _MOST_UNNAMED
            is_new = is_natural and has_room and size == len(free) and keeps_scale >= rescales[0]
        else:
            is_new = all(each.namesake is not name for each in found)
            is_new &= len(group) == 1 or keeps_scale >= rescales[0]
        found += [_submodel(family, fixed, group, name)] * bool(is_new)
    return found


def _submodel(family: Any, fixed: Any, holds: tuple[Hold, ...], namesake: Any) -> SubModel:
    condition = ", ".join(map(str, holds))
    if namesake is None:
        held = {**fixed, **{hold.name: hold.value for hold in holds}}
        return SubModel(Candidate(f"Sub-model {condition}", family, held), holds)
    return SubModel(Candidate(f"{namesake.__name__} ({condition})", namesake, {}), holds, namesake)


def _is_natural(hold: Hold, model: ParameterMap) -> bool:
    """A real parameter's special value is 0."""
    return hold.target == 0 or not model.ranges[model.free.index(hold.name)].is_line


def _hold(family: Any, point: np.ndarray, name: str, limits: Range, target: float) -> Hold | None:
    is_edge = not limits.contains(target)
    if not is_edge:
        # The second pair serves a formula that is 0/0 at the target.
        approaches = [(target, target), (target + 1e-7, target - 1e-7)]
    elif target == limits.low == 0:
        approaches = [(1e-20, 1e-15), (1e-9, 1e-8)]
    elif target == 1 and limits == UNIT:
        approaches = [(1 - 1e-12, 1 - 1e-11)]
    else:
        return None
    for values in approaches:
        holds = [Hold(name, target, value, is_edge) for value in values]
        points = np.array([_held(family, point, [hold]) for hold in holds])
        x = survey.quantiles(family, points[:1], LOGITS)[:, BULK]
        near, other = survey.log_densities(family, points, x)
        if np.abs(near - other).max() < _LIMIT and np.ptp(x) > 0:
            return holds[0]
    return None


def _held(family: Any, point: np.ndarray, holds: Sequence[Hold]) -> list[float]:
    values = {hold.name: hold.value for hold in holds}
    return [values.get(name, value) for name, value in zip(family.parameters, point)]


def _freedom(family: Any, point: np.ndarray, x: np.ndarray, free: list[str]) -> tuple[int, bool]:
    """In how many ways the free parameters move the distribution, and whether one of those is a
    change in the unit of time. Both are read from the scores."""
    parts = parts_of(family)
    if support_of(family).is_discrete and parts and parts[0].parameters == family.parameters:
        x = survey.quantiles(parts[0], point[None], LOGITS)[0]
        return _freedom(parts[0], point, x, free)
    model, x = ParameterMap(family, family.parameters), x[BULK]
    moves = _STEP * np.eye(len(point))[np.isin(family.parameters, free)]
    u = model.unconstrained(point)
    ahead, behind = (
        survey.log_densities(family, np.where(moves, model.values(u + side * moves), point), x)
        for side in (1, -1)
    )
    scores = ((ahead - behind) / (2 * _STEP)).T
    longer, shorter = survey.log_densities(
        family, np.array([point] * 2), np.outer(np.exp([_STEP, -_STEP]), x)
    )
    stretch = 1 + (longer - shorter) / (2 * _STEP)
    is_read = np.isfinite(scores).all(1)
    if not is_read.any():
        return len(point) + 1, False
    directions, singular, _ = np.linalg.svd(scores[is_read], full_matrices=False)
    spanned, stretch = directions[:, singular > _INDEPENDENT * singular[0]], stretch[is_read]
    missed = np.linalg.norm(stretch - spanned @ (spanned.T @ stretch)) / np.linalg.norm(stretch)
    return spanned.shape[1], bool(missed < _ABSORBED and not support_of(family).is_discrete)
