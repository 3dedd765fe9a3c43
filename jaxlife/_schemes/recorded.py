"""The sample that a test's failures imply under its scheme. `Sample`'s constructors end here."""

from typing import Any

import numpy as np

from jaxlife._data.columns import column, refuse, require_in_order, tallies, whole
from jaxlife._data.sample import Sample, with_scheme
from jaxlife._schemes.checks import given_n
from jaxlife._schemes.grouped import ProgressiveInterval
from jaxlife._schemes.hybrid import AdaptiveProgressive
from jaxlife._schemes.life_tests import as_scheme
from jaxlife._schemes.ordered import RankedSet, Records
from jaxlife._schemes.progressive import BinomialRemovals
from jaxlife._schemes.scheme import SCHEMES, rule_of


def stopped(name: str, options: dict[str, Any], failures: Any, n: Any = None) -> Sample:
    """For a scheme that has a `Stopping`."""
    scheme, x = SCHEMES[name](**options), _in_order(failures)
    n = whole(given_n(scheme, scheme._own_n if n is None else n), "n", 1)
    stopping = scheme._stopping(n)
    earliest = stopping.earliest.time if stopping.earliest else -np.inf
    latest = stopping.latest.time if stopping.latest else np.inf
    rank, aim, withdrawals = np.arange(1, len(x) + 1), len(stopping.removals), stopping.withdrawals
    is_seen = (rank <= stopping.fewest) | (x <= latest) & ((rank <= aim) | (x <= earliest))
    refuse(
        ~is_seen | (rank > len(withdrawals)),
        lambda i: f"The failure at {x[i]:g} comes after the end of the test",
        f"Under {scheme} it would not have been seen. Check the scheme's numbers.",
    )
    if len(x) < (needed := stopping.fewest if stopping.latest else aim):
        raise ValueError(f"{scheme} runs to at least {needed} failures, but {len(x)} are given.")
    end = max(x.max(initial=-np.inf), earliest if len(x) >= aim else latest)
    withdrawn = withdrawals[: len(x)]
    counts = np.append(withdrawn, n - len(x) - withdrawn.sum())
    return _with_survivors(scheme, x, np.append(x, end), counts)


def adaptive(failures: Any, removals: Any, time: Any) -> Sample:
    scheme, x = AdaptiveProgressive(removals, time=time), _in_order(failures)
    planned = scheme._removals(None)
    if len(x) != len(planned):
        raise ValueError(f"There are {len(planned)} removals for {len(x)} failures. Give one each.")
    made = np.where(x <= scheme.time, planned, 0)
    made[-1] += planned.sum() - made.sum()
    return _with_survivors(scheme, x, x, made)


def binomial(failures: Any, removals: Any, chance: Any) -> Sample:
    x = _in_order(failures)
    made = tallies(removals, "removals", len(x))
    if chance is None:
        could_be_spared = np.cumsum(made[::-1])[::-1][:-1].sum()
        chance = made[:-1].sum() / could_be_spared if could_be_spared else 0.0
    return _with_survivors(BinomialRemovals(chance, failures=len(x)), x, x, made)


def life_table(times: Any, failed: Any, withdrawn: Any) -> Sample:
    scheme = ProgressiveInterval(times, withdrawn)
    ends = np.array(scheme.times)
    counts = [tallies(failed, "failed", len(ends)), tallies(withdrawn, "withdrawn", len(ends))]
    bounds = np.concatenate([[0.0], ends[:-1], ends]), np.append(ends, np.inf + ends)
    rows = np.stack([*bounds, np.concatenate(counts)])
    return with_scheme(Sample.from_bounds(*rows[:, rows[2] > 0]), scheme)


def records(values: Any, kind: str, signed: bool) -> Sample:
    scheme, x = Records(kind), column(values, "values")
    sign, word = (1, "above") if kind == "upper" else (-1, "below")
    refuse(
        np.append(False, sign * np.diff(x) <= 0)[: len(x)],
        lambda i: f"The value {x[i]:g} is not {word} the one before it",
        f"List the {kind} records alone, in the order in which they were set.",
    )
    first = np.inf if kind == "lower" else -np.inf if signed else 0.0
    before: Any = {"entry" if kind == "upper" else "until": np.append(first, x[:-1])[: len(x)]}
    return with_scheme(Sample(x, **before, signed=signed), scheme)


def ranked_set(values: Any, ranks: Any, size: Any, signed: bool) -> Sample:
    x = column(values, "values")
    scheme = RankedSet(size, ranks := column(ranks, "ranks", len(x)))
    lower, upper = np.concatenate([x, x, x - np.inf]), np.concatenate([x, x + np.inf, x])
    rows = np.stack([lower, upper, np.concatenate([1 + 0 * x, scheme.size - ranks, ranks - 1])])
    sample = Sample.from_bounds(*rows[:, rows[2] > 0], signed=signed)
    is_balanced = not np.ptp(np.bincount(ranks.astype(int) - 1, minlength=scheme.size))
    return with_scheme(sample, RankedSet(size) if is_balanced else scheme)


def stated(sample: Sample, scheme: Any) -> Sample:
    rule_of(scheme := as_scheme(scheme)).pattern(sample.n)
    return with_scheme(sample, scheme)


def _in_order(failures: Any) -> np.ndarray:
    x = column(failures, "failures")
    require_in_order(x, "List the failures in order.")
    return x


def _with_survivors(scheme: Any, x: np.ndarray, times: np.ndarray, counts: np.ndarray) -> Sample:
    some = counts > 0
    lower, upper = np.append(x, times[some]), np.append(x, np.inf + times[some])
    sample = Sample.from_bounds(lower, upper, np.append(np.ones(len(x)), counts[some]))
    return with_scheme(sample, scheme)
