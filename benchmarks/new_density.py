"""What a researcher with a new density waits for. `measure.py` runs these."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from harness import in_turns
from printed import PRINTED
from typed import TYPED

METHODS, SIZES, REPS = ["mle", "lse", "wlse", "mps", "cvm", "ad"], (25, 50, 100, 200), 1000
_LOOPED = 20  # replications, from which the loop's time is extrapolated
_MANY = 20_000


def study(name: str, reps: int | str = REPS, search: str = "global") -> dict[str, Any]:
    """Of a printed density and CDF, or of one of the other families by its density alone."""
    import jaxlife as jl

    typed = (TYPED | PRINTED)[name]
    family = typed.printed() if name in PRINTED else typed.family("pdf")
    study = jl.study(family, typed.truth, SIZES, METHODS, reps=int(reps), search=search)
    return {"failed": study.summary()["failed"].mean()}


def study_by_scipy(name: str) -> dict[str, Any]:
    """The loop is given a tail in closed form, and starts at the truth."""
    from scipy.optimize import minimize

    typed = (TYPED | PRINTED)[name]
    start, samples = np.log(list(typed.truth.values())), [typed.samples(_LOOPED, n) for n in SIZES]
    began = time.perf_counter()
    for batch in samples:
        objectives = _objectives(typed, batch.shape[1])
        for x in batch:
            for objective in objectives:
                minimize(objective, start, (x,), "L-BFGS-B")
    return {"seconds": (time.perf_counter() - began) * REPS / _LOOPED}


def _objectives(typed: Any, n: int) -> list[Callable[..., float]]:
    i = np.arange(1, n + 1)
    p, weight = i / (n + 1), (n + 1) ** 2 * (n + 2) / (i * (n - i + 1))

    def sf(u: np.ndarray, x: np.ndarray) -> np.ndarray:
        return typed.survival(x, *np.exp(u))

    def anderson_darling(u: np.ndarray, x: np.ndarray) -> float:
        s = sf(u, x)
        return -np.sum((2 * i - 1) * (np.log1p(-s) + np.log(s[::-1]))) / n

    return [
        lambda u, x: -np.sum(np.log(typed.pdf(np, x, *np.exp(u)))),
        lambda u, x: np.sum((1 - sf(u, x) - p) ** 2),
        lambda u, x: np.sum(weight * (1 - sf(u, x) - p) ** 2),
        lambda u, x: -np.sum(np.log(-np.diff(np.r_[1, sf(u, x), 0]))),
        lambda u, x: np.sum((1 - sf(u, x) - (i - 0.5) / n) ** 2),
        anderson_darling,
    ]


def first_fit(name: str) -> dict[str, Any]:
    import jaxlife as jl

    return {"printed": str(jl.fit(TYPED[name].family("pdf"), jl.datasets.diesel_fans()))}


def _compiled(name: str, method: str, variants: dict[str, tuple[str, ...]]) -> dict[str, Any]:
    """Microseconds a fit at n = 50, and how far each variant's estimates are from the last's."""
    import jaxlife as jl

    samples, fits = TYPED[name].samples(_MANY, 50), {}

    def run(label: str, family: Any) -> None:
        fits[label] = jl.fit_many(family, samples, method)

    runs = {label: partial(run, label, TYPED[name].family(*v)) for label, v in variants.items()}
    figures = {
        label: 1e6 * seconds / _MANY
        for label, seconds in in_turns(runs, 3 if method == "ad" else 1).items()
    }
    *others, twin = (np.column_stack(list(found.params.values())) for found in fits.values())
    gaps = [np.abs(other / twin - 1).max(1) for other in others]
    disputed = max((np.isnan(other) != np.isnan(twin)).any(1).mean() for other in others)
    return figures | {"gap": np.nanquantile(gaps, 0.99), "disputed": disputed}


def least_squares(name: str) -> dict[str, Any]:
    return _compiled(name, "lse", {"density": ("pdf",), "twin": ("pdf", "cdf", "sf")})


def one_tail(name: str) -> dict[str, Any]:
    """Anderson and Darling's statistic needs both tails at every time."""
    return _compiled(name, "ad", {"cdf": ("cdf",), "sf": ("sf",), "both": ("cdf", "sf")})
