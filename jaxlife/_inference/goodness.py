"""Goodness-of-fit statistics: distances between the fitted CDF and the Kaplan-Meier estimate."""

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
    # Padding repeats the end of the range, where it spans nothing.
    edges = np.hstack([begin + 0 * ranks.x[:, :1], np.where(real, ranks.x, end), end])

    def tails(at: np.ndarray) -> Any:
        objective = replace(problem.objective(batch), data=at)
        return objective.evaluate(_tails, np.arange(batch.size), solution.u)

    log_p, log_q = tails(edges)
    # Where the CDF jumps at a failure, the step that ends there is held against the value before.
    support, is_failure, log_before = problem.model.support, np.pad(real, ((0, 0), (1, 1))), log_p
    if support.is_discrete or support.has_atom:
        jumps = is_failure & (support.is_discrete | (edges == support.low))
        log_before = tails(np.where(jumps, edges - 1, edges))[0]

    n, real, units = batch.each(batch.n), real[: batch.size], ranks.weight[: batch.size]
    gap = 1 if ranks.gap is None else ranks.gap
    falls = np.cumprod(np.where(ranks.weight > 0, 1 - gap / (ranks.at_risk + gap - 1), 1.0), axis=1)
    steps = 1 - (1 - early / batch.n) * np.pad(falls, ((0, 0), (1, 0)), constant_values=1.0)
    steps = steps[: batch.size]
    with np.errstate(all="ignore"):
        ks = np.maximum(steps - np.exp(log_p[:, :-1]), np.exp(log_before[:, 1:]) - steps).max(1)
        plain = ks, *_distances(log_p, log_q, steps, n)
        scores = np.where(log_p < log_q, ndtri_exp(log_p), -ndtri_exp(log_q))
        inner = np.where(real, scores[:, 1:-1], 0.0)
        mean = (units * inner).sum(1, keepdims=True) / n[:, None]
        spread = np.sqrt((units * (inner - mean) ** 2).sum(1, keepdims=True) / (n[:, None] - 1))
        scores = (scores - mean) / spread
        w, a = _distances(log_ndtr(scores), log_ndtr(-scores), steps, n)
    return np.column_stack([*plain, w * (1 + 0.5 / n), a * (1 + 0.75 / n + 2.25 / n**2)])


def _require_ranks(batch: Batch) -> None:
    unranked = Pattern(int(batch.patterns[0])) & (Pattern.RIGHT_TRUNCATED | Pattern.AT_START)
    if unranked or batch.is_weighted:
        raise no_meaning_for(str(unranked or "weighted"))


def no_meaning_for(kind: str) -> ValueError:
    return ValueError(
        f"These tests have no meaning for {kind} data. Compare the fit with jl.turnbull instead, "
        "as fit.plot() does."
    )


def _distances(
    log_p: np.ndarray, log_q: np.ndarray, steps: np.ndarray, n: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Integrate exactly between successive edges, where the estimate is constant."""
    p = np.exp(log_p)
    before, after = p[:, :-1] - steps, p[:, 1:] - steps

    def rise(weight: np.ndarray, logs: np.ndarray) -> np.ndarray:
        return np.where((weight > 0) & (logs[:, 1:] != logs[:, :-1]), weight * np.diff(logs), 0.0)

    tail_weighted = rise(steps**2, log_p) - rise((1 - steps) ** 2, log_q) - np.diff(p)
    return n * (after**3 - before**3).sum(1) / 3, n * tail_weighted.sum(1)


def _tails(_: Any, build: Any, u: Array, edges: Array) -> Tails:
    return guarded_tails(build(u), edges)
