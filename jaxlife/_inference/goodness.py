"""Goodness-of-fit statistics: distances between the fitted CDF and the Kaplan-Meier estimate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from jaxlife._data.batch import Batch, Pattern, extent
from jaxlife._families.guards import guarded_tails
from jaxlife._numerics.logspace import Tails
from jaxlife._solve.likelihood import Problem
from jaxlife._solve.verdict import Solution

NAMES = ("ks", "cvm", "ad", "w_star", "a_star")
_BESIDE, _MOST_UNSEEN = 16, 256  # whole numbers: beyond the failures, and in all


def statistics(problem: Problem, batch: Batch, solution: Solution) -> np.ndarray:
    """A row of `NAMES` for each sample, over the range in which the sample was observed.

    The last two are Chen and Balakrishnan's, and have a meaning for complete samples only.
    """
    from scipy.special import log_ndtr, ndtri_exp

    batch = batch.on_host
    _require_ranks(batch)
    ranks, (_, right, left, *_) = batch.ranks, batch.observations
    real = np.broadcast_to(ranks.weight > 0, ranks.x.shape)
    early, last = batch.total(left), np.where(real, ranks.x, -np.inf).max(1, keepdims=True)
    begin, end = np.where(early > 0, extent(left)[1], -np.inf), extent(right)[1]
    end = np.where(end >= last, end, np.inf)
    gap = 1 if ranks.gap is None else ranks.gap
    falls = np.cumprod(np.where(ranks.weight > 0, 1 - gap / (ranks.at_risk + gap - 1), 1.0), axis=1)
    steps = 1 - (1 - early / batch.n) * np.pad(falls, ((0, 0), (1, 0)), constant_values=1.0)
    # Padding repeats the end of the range, where it spans nothing.
    x, units, support = np.where(real, ranks.x, end), real * ranks.weight, problem.model.support
    if support.is_discrete:
        x, units, steps = _with_unseen_counts(x, units, steps, np.maximum(begin, support.low), end)
    edges = np.hstack([begin + 0 * x[:, :1], x, end + 0 * x[:, :1]])

    def tails(at: np.ndarray) -> Tails:
        objective = replace(problem.objective(batch), data=at)
        return objective.evaluate(_tails, np.arange(batch.size), solution.u)

    # Where the CDF jumps, the step that ends there is held against the value before.
    at = before = tails(edges)
    jumps = np.pad(np.isfinite(x) & (support.is_discrete | (x == support.low)), ((0, 0), (1, 1)))
    if support.is_discrete or support.has_atom:
        before = tails(np.where(jumps, edges - 1, edges))
    is_atom = (
        jumps[:, 1:-1]
        & (x < np.pad(x[:, 1:], ((0, 0), (0, 1)), constant_values=np.inf))
        & (x > begin)
        if jumps.any()
        else None
    )

    n, units, steps = batch.each(batch.n), units[: batch.size], steps[: batch.size]
    is_atom, is_new = (
        is_atom if is_atom is None else is_atom[: batch.size],
        (edges[:, 1:] != edges[:, :-1])[: batch.size],
    )

    def distances(at: Tails, before: Tails) -> np.ndarray:
        ends = tuple(
            np.where(is_new, stop[:, 1:], start[:, :-1]) for start, stop in zip(at, before)
        )
        found = _between_edges((at[0][:, :-1], at[1][:, :-1]), ends, steps)
        return n * (found if is_atom is None else found + _at_atoms(at, before, steps, is_atom))

    def normal_scores(logs: Tails) -> np.ndarray:
        return np.where(logs[0] < logs[1], ndtri_exp(logs[0]), -ndtri_exp(logs[1]))

    with np.errstate(all="ignore"):
        ks = np.maximum(steps - np.exp(at[0][:, :-1]), np.exp(before[0][:, 1:]) - steps).max(1)
        inner = np.where(units > 0, normal_scores(at)[:, 1:-1], 0.0)
        mean = (units * inner).sum(1, keepdims=True) / n[:, None]
        spread = np.sqrt((units * (inner - mean) ** 2).sum(1, keepdims=True) / (n[:, None] - 1))
        scores = ((normal_scores(logs) - mean) / spread for logs in (at, before))
        w, a = distances(*((log_ndtr(z), log_ndtr(-z)) for z in scores))
        plain = ks, *distances(at, before)
    return np.column_stack([*plain, w * (1 + 0.5 / n), a * (1 + 0.75 / n + 2.25 / n**2)])


def _with_unseen_counts(
    x: np.ndarray, units: np.ndarray, steps: np.ndarray, begin: np.ndarray, end: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With the whole numbers among and beside the failures as edges too. Beyond those the
    probabilities are so small that an integral stands for their sum."""
    first = np.maximum(x.min(1, keepdims=True) - _BESIDE, begin + 1)
    width = (np.where(units > 0, x, first).max(1, keepdims=True) - first).max() + _BESIDE
    unseen = np.minimum(first + np.arange(min(width, _MOST_UNSEEN)), end)
    order = np.hstack([x, unseen]).argsort(1, kind="stable")
    x, units, after = (
        np.take_along_axis(np.hstack([own + 0 * first, other]), order, 1)
        for own, other in ((x, unseen), (units, 0 * unseen), (steps[:, 1:], 0 * unseen))
    )
    return x, units, np.maximum.accumulate(np.hstack([steps[:, :1] + 0 * first, after]), 1)


def _require_ranks(batch: Batch) -> None:
    unranked = Pattern(int(batch.patterns[0])) & (Pattern.RIGHT_TRUNCATED | Pattern.AT_START)
    if unranked or batch.is_weighted:
        raise no_meaning_for(str(unranked or "weighted"))


def no_meaning_for(kind: str) -> ValueError:
    return ValueError(
        f"These tests have no meaning for {kind} data. Compare the fit with jl.turnbull instead, "
        "as fit.plot() does."
    )


def _between_edges(starts: Tails, ends: Sequence[np.ndarray], steps: np.ndarray) -> np.ndarray:
    """Both distances, integrated exactly over the stretches in which the estimate is constant."""
    before, after = np.exp(starts[0]) - steps, np.exp(ends[0]) - steps

    def rise(weight: np.ndarray, side: int) -> np.ndarray:
        changes = (weight > 0) & (ends[side] != starts[side])
        return np.where(changes, weight * (ends[side] - starts[side]), 0.0)

    tail_weighted = rise(steps**2, 0) - rise((1 - steps) ** 2, 1) - (after - before)
    return np.array([(after**3 - before**3).sum(1) / 3, tail_weighted.sum(1)])


def _at_atoms(at: Tails, before: Tails, steps: np.ndarray, is_atom: np.ndarray) -> np.ndarray:
    """Both, summed over the values that have a probability of their own.

    An integral across such a jump would measure its size, whatever the data.
    """
    p, q, earlier, later = (np.exp(logs[:, 1:-1]) for logs in (*at, *before))
    squares = (
        np.where(p < q, p - earlier, later - q)
        * np.where(p < q, steps[:, 1:] - p, q - (1 - steps[:, 1:])) ** 2
    )
    terms = np.array([squares, squares / (p * q)])
    return np.where(is_atom & (p * q > 0), terms, 0.0).sum(2)


def _tails(_: Any, build: Any, u: Array, edges: Array) -> Tails:
    return guarded_tails(build(u), edges)
