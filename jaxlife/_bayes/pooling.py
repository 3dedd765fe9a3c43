"""Pool the draws from a posterior's several modes, between which chains seldom or never move.

Each mode has chains of its own, which are checked by themselves. Their mass is found by Meng and
Wong's bridge between their draws and as many from a matching normal. Every pooled draw is then
taken from one mode, in proportion to the masses.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlife._bayes.grids import normalised
from jaxlife._bayes.nuts import Differentiable, Draws
from jaxlife._programs.mapping import Mapped
from jaxlife._programs.memo import shared

_BRIDGE_ROUNDS = 50
_SAME_PLACE = 1.0  # standard deviations: chains whose means are nearer have covered the same ground


def distinct(groups: list[Draws]) -> list[Draws]:
    """Without those that have moved to the ground of an earlier group, or that share it."""
    kept: list[Draws] = []
    for group in groups:
        centre = _normal_like(group)[0]
        gaps = (np.linalg.solve(root, centre - other) for other, root in map(_normal_like, kept))
        if all(np.linalg.norm(gap) > _SAME_PLACE for gap in gaps):
            kept.append(group)
    return kept


def pooled(groups: list[Draws], log_masses: np.ndarray, seed: int) -> Draws:
    (shares,), _ = normalised(log_masses[None])
    shape = groups[0].heights.shape
    ranks = np.random.default_rng([seed, 2]).permutation(np.prod(shape)).reshape(shape)
    source = np.searchsorted(shares.cumsum()[:-1], (ranks + 0.5) / ranks.size)
    return Draws(*(np.stack(field)[source, *np.indices(shape)] for field in zip(*groups)))


def log_mass(density: Differentiable, draws: Draws, seed: int) -> float:
    """Of the density's integral over the ground that the draws cover."""
    u, (centre, root) = draws.u.reshape(-1, draws.u.shape[-1]), _normal_like(draws)
    constant = np.log(np.diag(root)).sum() + len(root) * np.log(2 * np.pi) / 2
    z = np.random.default_rng([seed, 1]).standard_normal(u.shape)
    at_points = Mapped(_at_a_point(density.function), "a posterior")
    heights = at_points(density.arrays, centre + z @ root.T)
    proposed = np.where(np.isnan(heights), -np.inf, heights) + (z * z).sum(1) / 2 + constant
    z = np.linalg.solve(root, (u - centre).T)
    drawn = draws.heights.ravel() + (z * z).sum(0) / 2 + constant
    log_total = np.median(drawn)
    for _ in range(_BRIDGE_ROUNDS):
        above = np.exp(-np.logaddexp(0, log_total - proposed)).mean()
        below = np.exp(-np.logaddexp(0, drawn - log_total)).mean()
        log_total += np.log(above / below)
    return float(log_total)


def _normal_like(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """Their mean, and their covariance's Cholesky factor."""
    u = draws.u.reshape(-1, draws.u.shape[-1])
    return u.mean(0), np.linalg.cholesky(np.atleast_2d(np.cov(u.T)))


@shared
def _at_a_point(log_density: Callable[..., Any]) -> Callable[..., Any]:
    return lambda data, _, u: log_density(data, u)
