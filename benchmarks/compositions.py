"""Batches of threshold, cure and mixture fits, beside a surpyval loop.

python benchmarks/compositions.py [--quick] [threshold] [cure] [mixture] [overlap]
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import surpyval
from harness import header, row
from scipy import stats

import jaxlife as jl

UNITS, END = 100, 15.0
_SAME = 1e-3  # in a log-likelihood
weibull = stats.weibull_min


class Work(NamedTuple):
    title: str
    family: Any
    truth: tuple[float, ...]
    peer: Callable[[np.ndarray], tuple[float, ...]]
    """surpyval's estimates, in jaxlife's order."""
    loglik: Callable[..., float]


def _threshold(x: np.ndarray) -> tuple[float, ...]:
    found = surpyval.Weibull.fit(x, offset=True)
    return found.gamma, *found.params[::-1]


def _cure(x: np.ndarray) -> tuple[float, ...]:
    found = surpyval.Weibull.fit(np.minimum(x, END), c=(x > END).astype(int), lfp=True)
    return 1 - found.lfp_p, *found.params[::-1]


def _mixture(x: np.ndarray) -> tuple[float, ...]:
    found = surpyval.MixtureModel.fit(x, dist=surpyval.Weibull, m=2)
    return found.w[0], *found.params[0][::-1], *found.params[1][::-1]


def _cure_loglik(x: np.ndarray, cure: float, shape: float, scale: float) -> float:
    failed = np.log1p(-cure) + weibull.logpdf(x[x <= END], shape, 0, scale)
    return failed.sum() + (x > END).sum() * np.log(
        cure + (1 - cure) * weibull.sf(END, shape, 0, scale)
    )


def _mixture_loglik(x: np.ndarray, w: float, k1: float, s1: float, k2: float, s2: float) -> float:
    return np.log(w * weibull.pdf(x, k1, 0, s1) + (1 - w) * weibull.pdf(x, k2, 0, s2)).sum()


WORK = {
    "threshold": Work(
        "Three-parameter Weibull",
        jl.Shifted(jl.Weibull),
        (10.0, 2.5, 5.0),
        _threshold,
        lambda x, start, shape, scale: weibull.logpdf(x, shape, start, scale).sum(),
    ),
    "cure": Work("Weibull with a cure", jl.Cure(jl.Weibull), (0.3, 1.5, 5.0), _cure, _cure_loglik),
    "mixture": Work(
        "Two Weibulls",
        jl.Mixture(jl.Weibull, jl.Weibull),
        (0.4, 2.0, 3.0, 6.0, 10.0),
        _mixture,
        _mixture_loglik,
    ),
    "overlap": Work(
        "Two Weibulls that overlap",
        jl.Mixture(jl.Weibull, jl.Weibull),
        (0.5, 1.5, 3.0, 3.0, 6.0),
        _mixture,
        _mixture_loglik,
    ),
}


def compare(work: Work, many: int, looped: int) -> None:
    draws = np.random.default_rng(1).uniform(size=(many, UNITS))
    times = np.asarray(work.family(*work.truth).quantile(draws))
    samples: Any = times
    if np.isinf(times).any():
        samples = [jl.Sample(np.minimum(x, END), event=x <= END) for x in times]
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        fits = jl.fit_many(work.family, samples)
        seconds.append((time.perf_counter() - began) / many)
    work.peer(times[-1])
    began = time.perf_counter()
    theirs = [work.peer(x) for x in times[:looped]]
    loop = (time.perf_counter() - began) / looped

    ours = np.column_stack(list(fits.params.values()))
    gains = np.array(
        [work.loglik(x, *a) - work.loglik(x, *b) for x, a, b in zip(times, ours, theirs)]
    )
    row(
        work.title,
        *(f"{1e6 * each:,.0f}" for each in (*seconds, loop)),
        *(f"{loop / each:,.0f}" for each in seconds),
        f"{1 - fits.converged.mean():.2%}",
        f"{(gains > _SAME).sum()} / {(np.abs(gains) <= _SAME).sum()} / {(gains < -_SAME).sum()}",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header(
        *("Model", "µs a fit, first call", "Second call", "surpyval, µs"),
        *("Faster by, first call", "Second call", "No estimate", "Higher / same / lower optimum"),
    )
    for name in [word for word in sys.argv[1:] if word in WORK] or WORK:
        many, looped = (40_000, 100) if name in ("threshold", "cure") else (8000, 25)
        share = 5 if "--quick" in sys.argv else 1
        compare(WORK[name], many // share, looped // share)
