"""Single pieces of work that are slow in most tools. `measure.py` runs these."""

import time
from typing import Any

import numpy as np
from harness import HERE, timed

FANS = HERE.parent / "jaxlife" / "datasets" / "diesel_fans.csv"
COMPARED = [
    "Weibull",
    "Gamma",
    "LogNormal",
    "LogLogistic",
    "Exponential",
    "Gompertz",
    "ExponentiatedWeibull",
    "GeneralizedGamma",
]


def compare(tool: str, times: str = "1") -> dict[str, Any]:
    """The seconds that the last of several comparisons takes."""
    for _ in range(int(times)):
        began = time.perf_counter()
        _compare_by_jaxlife() if tool == "jaxlife" else _compare_by_surpyval()
    return {"seconds": time.perf_counter() - began}


def _compare_by_jaxlife() -> Any:
    import jaxlife as jl

    return jl.compare([getattr(jl, name) for name in COMPARED], jl.datasets.diesel_fans())


def _compare_by_surpyval() -> Any:
    import surpyval

    times, events = np.loadtxt(FANS, delimiter=",", skiprows=1).T
    families = [getattr(surpyval, name.replace("Exponentiated", "Expo")) for name in COMPARED]
    return [family.fit(times, c=(1 - events).astype(int)).aic() for family in families]


def generalized_gamma(tool: str) -> dict[str, Any]:
    """100,000 units, of which a third are censored, each at its own time."""
    generator = np.random.default_rng(0)
    lives, limits = generator.gamma(2, size=100_000) ** (1 / 1.5), generator.exponential(3, 100_000)
    x, failed = np.minimum(lives, limits), lives <= limits
    if tool == "jaxlife":
        import jaxlife as jl

        sample = jl.Sample(x, event=failed)
        return timed(lambda: jl.fit(jl.GeneralizedGamma, sample).loglik, 1)
    from scipy import optimize, stats

    def objective(u: np.ndarray) -> float:
        dist = stats.gengamma(*np.exp(u[:2]), scale=np.exp(u[2]))
        return -(dist.logpdf(x[failed]).sum() + dist.logsf(x[~failed]).sum())

    began, found = (
        time.perf_counter(),
        optimize.minimize(objective, np.zeros(3), method="Nelder-Mead"),
    )
    return {"seconds": time.perf_counter() - began, "result": -found.fun}


def mcdonald(calls: str) -> dict[str, Any]:
    """The time of each call. Work that is repeated is compiled after a few."""
    import jaxlife as jl

    seconds = []
    for _ in range(int(calls)):
        began, fit = time.perf_counter(), jl.fit(jl.McDonald(jl.Weibull), jl.datasets.diesel_fans())
        seconds.append(time.perf_counter() - began)
    return {"seconds": seconds, "result": f"{fit.status.name}, {fit.loglik:.3f}"}


def interval_censored(count: int = 2000) -> np.ndarray:
    """Bounds on Weibull lives, each from two inspections at times of its own."""
    generator = np.random.default_rng(0)
    lives, first = 10 * generator.weibull(1.5, count), generator.uniform(0, 10, count)
    second = first + generator.uniform(0.5, 10, count)
    lower = np.select([lives <= first, lives <= second], [0.0, first], second)
    return np.column_stack(
        [lower, np.select([lives <= first, lives <= second], [first, second], np.inf)]
    )


def turnbull(path: str) -> dict[str, Any]:
    import jaxlife as jl

    lower, upper = np.loadtxt(path, delimiter=",", skiprows=1).T
    estimate, sample = jl.turnbull, jl.Sample.from_bounds(lower, upper)
    measured = timed(lambda: estimate(sample))
    curve = measured["result"]
    chances = curve.sf(lower) - np.where(np.isinf(upper), 0.0, curve.sf(upper))
    return measured | {"result": np.log(chances).sum()}
