"""Say in words how a regression ended, naming the coefficients and the levels at fault."""

from itertools import combinations

import numpy as np

from jaxlife._regression.covariates import Covariates
from jaxlife._regression.fitted import Fitted
from jaxlife._regression.layout import Layout
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import NO_MAXIMUM

_MOVES = 1e-3  # of the largest move: what a runaway leaves behind has settled far better than this
_INVOLVED = 1e-7  # of its largest slope: a coefficient with less has only rounding
_MOST_NAMED, _MOST_LEVELS = 8, 50


def message(fitted: Fitted) -> str:
    names = fitted.layout.names
    match fitted.status:
        case Status.CONVERGED:
            return "Converged."
        case Status.NOT_FINITE:
            return (
                f"The likelihood was not finite at any {listed(names)} that was tried. Check the "
                "family with jl.check_family, check any offset, or give start=."
            )
        case Status.STEP_LIMIT:
            return (
                f"The solver stopped short of an optimum in {listed(names)}: give start=, fix a "
                "parameter, or use fewer terms."
            )
        case Status.UNIDENTIFIED:
            return _collinear(fitted) or _ridge(fitted)
    if (fitted.solution.drift == NO_MAXIMUM).any():
        how = (
            "an end of the support closes on"
            if fitted.layout.base.support.moves
            else "a component narrows onto"
        )
        return (
            f"The likelihood has no regular maximum: it keeps rising as {how} a few failures. The "
            "log-likelihood is only where the search stopped. Try a simpler family, or fixing a "
            "parameter with fixed=."
        )
    collinear = _collinear(fitted)
    return f"{_boundary(fitted)} {collinear and 'Also, '}{collinear}".rstrip()


def listed(words: list[str] | tuple[str, ...]) -> str:
    if len(words) > _MOST_NAMED:
        words = [*words[: _MOST_NAMED - 1], f"{len(words) - _MOST_NAMED + 1:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _shares(fitted: Fitted, directions: np.ndarray) -> np.ndarray:
    """How far each reported value moves along directions in units, as a share of the most."""
    slopes = np.nan_to_num(fitted.reported[1] * fitted.unit)
    return slopes @ directions / (np.abs(slopes).max(1, keepdims=True) + np.finfo(float).tiny)


def collinear_names(layout: Layout) -> list[str]:
    """The coefficients that move along a direction in which no row does."""
    slopes = np.abs(layout.coefficient_slopes)
    moves = slopes[:, layout.frozen] > _INVOLVED * slopes.max(1, keepdims=True)
    return [n for n, row in zip(layout.names[len(layout.constants) :], moves) if row.any()]


def _collinear(fitted: Fitted) -> str:
    names = collinear_names(fitted.layout)
    if not names:
        return ""
    if len(names) == 1:
        return f"{names[0]} is not identified: its column is constant. Drop it from the formula."
    return (
        f"{listed(names)} are not identified: their columns are collinear, so other "
        "values fit equally well. Drop one of them from the formula."
    )


def _ridge(fitted: Fitted) -> str:
    unsettled = fitted.is_unsettled(fitted.reported[1])
    names = [name for name, is_loose in zip(fitted.layout.names, unsettled) if is_loose]
    return (
        f"{listed(names or fitted.layout.names)} {'is' if len(names) == 1 else 'are'} not "
        "identified: other values fit equally well. Fix a parameter with fixed=, or use fewer "
        "terms or a smaller family."
    )


def _route(fitted: Fitted) -> np.ndarray:
    """The direction in which the search ran off, in units."""
    travel = (fitted.point - fitted.beginning.home) / fitted.unit
    route = fitted.loose @ (fitted.loose.T @ travel)
    if not np.abs(route).max() > _MOVES * np.abs(travel).max():
        route = travel * (np.abs(fitted.solution.drift[0]) == 1)
    return route / (np.abs(route).max() + np.finfo(float).tiny)


def _boundary(fitted: Fitted) -> str:
    layout, route = fitted.layout, _route(fitted)
    moves = _shares(fitted, route[:, None])[:, 0]
    runaways = [
        f"{name} -> {limits.high if move > 0 else limits.low:g}"
        for name, limits, move in zip(layout.names, layout.ranges, moves)
        if abs(move) > _MOVES * np.abs(moves).max()
    ]
    cause = "here is no finite optimum" + f": the fit keeps improving as {listed(runaways)}" * bool(
        runaways
    )
    rows, present = fitted.setting.rows, fitted.setting.rows.mass > 0
    shifts = _shifts(fitted, route * fitted.unit)
    moved = (shifts > _MOVES * np.max(shifts * present))[present]
    if moved.all() or not moved.any():
        return f"T{cause}. Try fewer terms, a simpler family, or fixing a parameter with fixed=."
    where = _described(fitted.setting.covariates.take(np.flatnonzero(present)), moved, present)
    if np.isinf(rows.last_possible[present][moved]).all():
        fact = f"There are no failures {where}"
    elif np.isinf(rows.lower[present][moved]).all():
        fact = f"Every unit {where} had failed when it was first seen"
    else:
        fact = f"The data {where} set no limit to their distribution"
    return (
        f"{fact}, so t{cause}. Merge those rows with another level, leave them out, or use a term "
        'that links them to the rest. confint(method="profile") gives one-sided bounds.'
    )


def _shifts(fitted: Fitted, move: np.ndarray) -> np.ndarray:
    """How far a move in the coordinates takes each row's distribution."""
    layout, predictors = fitted.layout, fitted.setting.predictors
    shifts = np.array([move[s] @ p.basis for s, p in zip(layout.stretches, predictors)])
    if layout.flow is not None:
        # A change in the effect can undo one in the parameters.
        baseline = fitted.point[: len(layout.base.free)]
        shifts = layout.absorbed(np.append(baseline, 0.0)[None])[1][0] @ shifts
    return (np.abs(shifts) / fitted.predictor_units[: len(shifts), None]).sum(0)


def _described(covariates: Covariates, chosen: np.ndarray, present: np.ndarray) -> str:
    """The chosen rows, by the levels of one covariate or two if they can be, or else by number."""
    import pandas as pd

    coded = {name: pd.factorize(covariates.values(name), sort=True) for name in covariates.columns}
    coded = {name: pair for name, pair in coded.items() if len(pair[1]) <= _MOST_LEVELS}
    words, left = [], chosen.copy()
    for names in [*combinations(coded, 1), *combinations(coded, 2)]:
        sizes = [len(coded[name][1]) for name in names]
        cell = np.ravel_multi_index([coded[name][0] for name in names], sizes)
        is_whole = np.bincount(cell, ~chosen) == 0
        found = np.flatnonzero(is_whole & (np.bincount(cell, left) > 0))
        phrases = [
            " with ".join(
                f"{name} is {coded[name][1].tolist()[place]!r}"
                for name, place in zip(names, np.unravel_index(one, sizes))
            )
            for one in found
        ]
        words.append((np.isin(cell, found), phrases))
    named: list[str] = []
    while words and left.any():
        # The levels that account for the most rows come first, and among those the fewest.
        covered, phrases = max(words, key=lambda w: ((w[0] & left).sum(), -len(w[1])))
        if not (covered & left).any():
            break
        named, left = named + phrases, left & ~covered
    numbers = [str(row) for row in np.flatnonzero(present)[left]]
    by_number = [f"in row{'s' * (len(numbers) > 1)} {listed(numbers)}"] * bool(numbers)
    return " and ".join([f"where {listed(named)}"] * bool(named) + by_number)
