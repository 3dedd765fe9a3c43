"""Single pieces of work that are slow in most tools. `measure.py` runs these."""

import time
from itertools import pairwise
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
    """100,000 units with Q = -0.6, of which a third are censored, each at its own time."""
    generator, q = np.random.default_rng(0), -0.6
    lives = (q * q * generator.gamma(q**-2, size=100_000)) ** (0.5 / q)
    limits = generator.exponential(3, 100_000)
    x, failed = np.minimum(lives, limits), lives <= limits
    if tool == "jaxlife":
        import jaxlife as jl

        sample = jl.Sample(x, event=failed)
        return timed(lambda: jl.fit(jl.GeneralizedGamma, sample).loglik, 1)
    from scipy import optimize, special

    seen, unseen = np.log(x[failed]), np.log(x[~failed])

    def objective(u: np.ndarray) -> float:
        mu, sigma, q = u[0], np.exp(u[1]), u[2]
        k, w = q**-2, q * (seen - mu) / sigma
        constant = np.log(abs(q) / sigma) + k * np.log(k) - special.gammaln(k)
        tail = special.gammaincc if q > 0 else special.gammainc
        survival = tail(k, k * np.exp(q * (unseen - mu) / sigma))
        return -((constant + k * (w - np.exp(w)) - seen).sum() + np.log(survival).sum())

    start = [seen.mean(), np.log(seen.std()), 0.5]
    return timed(lambda: -optimize.minimize(objective, start, method="Nelder-Mead").fun, 1)


def beta_spacings(tool: str) -> dict[str, Any]:
    """A first fit by maximum spacing of a beta with free ends, which is given by its density."""
    from scipy import optimize, stats

    x = np.sort(10 + 5 * np.random.default_rng(0).beta(3, 4, 80))

    def objective(values: Any) -> float:
        return -np.log(np.diff(np.r_[0, stats.beta.cdf(x, *values), 1])).sum()

    if tool == "jaxlife":
        import jax.numpy as jnp
        from jax.scipy.special import betaln

        import jaxlife as jl

        class Beta4(jl.Family):
            a: float = jl.positive()
            b: float = jl.positive()
            low: float = jl.real()
            width: float = jl.positive()

            @property
            def support(self) -> Any:
                return self.low, self.low + self.width

            def pdf(self, x: Any) -> Any:
                a, b, z = self.a, self.b, (x - self.low) / self.width
                return z ** (a - 1) * (1 - z) ** (b - 1) / jnp.exp(betaln(a, b)) / self.width

        began, found = time.perf_counter(), list(jl.fit(Beta4, x, "mps").params.values())
    else:
        # With no more knowledge of the family than jaxlife has, a peer integrates the density.
        from scipy import integrate, special

        def by_quadrature(values: np.ndarray) -> float:
            a, b, low, width = values
            if min(a, b) <= 0 or low >= x[0] or low + width <= x[-1]:
                return np.inf
            z = np.r_[0, (x - low) / width, 1]
            masses = [
                integrate.quad(lambda t: t ** (a - 1) * (1 - t) ** (b - 1), *ends)[0]
                for ends in pairwise(z)
            ]
            return -np.log(np.array(masses) / special.beta(a, b)).sum()

        began, start = time.perf_counter(), [2.0, 2.0, x[0] - 0.5, np.ptp(x) + 1]
        way = objective if tool == "scipy" else by_quadrature
        found = optimize.minimize(way, start, method="Nelder-Mead").x
    return {"seconds": time.perf_counter() - began, "result": -objective(found)}


def discounted_life() -> dict[str, Any]:
    """A first fit of a beta-geometric that is given by its mass, and then one of its averages."""
    import jax.numpy as jnp
    from jax.scipy.special import betaln

    import jaxlife as jl

    class BetaGeometric(jl.Family):
        support = jl.integers(1)
        a: float = jl.positive()
        b: float = jl.positive()

        def pdf(self, x: Any) -> Any:
            return jnp.exp(betaln(self.a + 1, self.b + x - 1) - betaln(self.a, self.b))

    generator = np.random.default_rng(0)
    counts, began = generator.geometric(generator.beta(3, 5, 300)), time.perf_counter()
    fit, fitted = jl.fit(BetaGeometric, counts), time.perf_counter()
    fit.estimate(lambda d: d.expect(lambda k: 1.1**-k))
    return {"fit": fitted - began, "seconds": time.perf_counter() - fitted}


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
