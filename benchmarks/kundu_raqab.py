"""Kundu and Raqab's whole design: in jaxlife, and as a SciPy loop that uses their closed forms."""

import time
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from workloads import rayleigh_lse, rayleigh_mle, rayleigh_quantile, rayleigh_start

POWERS, SIZES, REPS = (0.25, 0.5, 1.0, 2.0, 2.5), (10, 20, 30, 50, 100), 10_000


def with_jaxlife() -> dict[str, float]:
    import jaxlife as jl
    from jaxlife.papers._kundu_raqab_2005 import CASES, TRUTH

    fits = failed = 0.0
    for known, methods in CASES.values():
        summary = jl.study(
            jl.GeneralizedRayleigh, TRUTH, SIZES, methods, known, reps=REPS
        ).summary()
        shares = summary.drop_duplicates(["cell", "method"])["failed"]
        fits, failed = fits + REPS * len(shares), failed + REPS * shares.sum()
    return {"fits": fits, "failed": failed}


def with_scipy(reps: int = 20) -> dict[str, float]:
    """The time for the whole design, extrapolated from `reps` replications of every cell."""
    generator = np.random.default_rng(0)
    _seventeen_estimates(np.array([0.5, 1.0, 1.2]), 1.0)
    began = time.perf_counter()
    for power, n, _ in product(POWERS, SIZES, range(reps)):
        _seventeen_estimates(rayleigh_quantile(np.sort(generator.random(n)), power), power)
    return {"seconds": (time.perf_counter() - began) * REPS / reps}


def _seventeen_estimates(x: np.ndarray, power: float) -> list[Any]:
    from scipy.optimize import brentq, minimize
    from scipy.special import digamma, zeta

    n, y, start = len(x), x * x, rayleigh_start(x)
    p, log_g = np.arange(1, n + 1) / (n + 1), np.log(-np.expm1(-y))

    def mean(a: float) -> float:
        return digamma(a + 1) - digamma(1)

    def root(equation: Callable[[float], float]) -> float:
        return np.exp(brentq(lambda t: equation(np.exp(t)), -12, 30))

    def least(objective: Callable[[np.ndarray], float], first: np.ndarray) -> np.ndarray:
        return np.exp(minimize(objective, first, method="L-BFGS-B").x)

    def percentile(u: np.ndarray) -> float:
        return ((y - rayleigh_quantile(p, *np.exp(u)) ** 2) ** 2).sum()

    lse, wlse, mle = (
        partial(f, x=x) for f in (partial(rayleigh_lse, weighted=False), rayleigh_lse, rayleigh_mle)
    )
    expected, l2 = rayleigh_quantile(p, power) ** 2, np.mean((2 * np.arange(n) / (n - 1) - 1) * y)
    cv2, ratio = y.var() / y.mean() ** 2, l2 / y.mean()
    return [
        -n / log_g.sum(),
        -(n - 1) / log_g.sum(),
        np.log(p) @ log_g / (log_g @ log_g),
        root(lambda a: mean(a) - y.mean()),
        *(least(lambda u, f=f: f([u[0], 0.0]), start[:1]) for f in (lse, wlse)),
        np.sqrt(mean(power) / y.mean()),
        np.sqrt(expected @ expected / (y @ expected)),
        *(least(lambda u, f=f: f([np.log(power), u[0]]), start[1:]) for f in (mle, lse, wlse)),
        root(lambda a: (zeta(2, 1) - zeta(2, a + 1)) / mean(a) ** 2 - cv2),
        root(lambda a: mean(2 * a) / mean(a) - 1 - ratio),
        *(least(f, start) for f in (mle, lse, wlse, percentile)),
    ]
