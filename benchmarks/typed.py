"""Families from the literature, in their printed formulas, for NumPy or jax.numpy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Typed(NamedTuple):
    """Each formula takes the array module, x, and then the parameters, which are all positive."""

    truth: dict[str, float]
    pdf: Callable[..., Any]
    cdf: Callable[..., Any]
    sf: Callable[..., Any] | None = None

    def printed(self) -> Any:
        """With its density and its CDF, exactly as a paper prints them."""
        import jax.numpy as jnp

        import jaxlife as jl

        formulas = {
            "pdf": lambda dist, x: self.pdf(jnp, x, *dist.params.values()),
            "cdf": lambda dist, x: self.cdf(jnp, x, *dist.params.values()),
        }
        return type("Printed", (jl.Family,), dict.fromkeys(self.truth, jl.positive()) | formulas)

    def survival(self, x: np.ndarray, *parameters: float) -> np.ndarray:
        return self.sf(np, x, *parameters) if self.sf else 1 - self.cdf(np, x, *parameters)

    def family(self, *given: str) -> Any:
        """As a researcher would declare it, by the logs of some of pdf, cdf and sf."""
        import jax.numpy as jnp

        import jaxlife as jl

        def logged(formula: Callable[..., Any]) -> Callable[..., Any]:
            return lambda dist, x: jnp.log(formula(jnp, x, *dist.params.values()))

        formulas = {f"log{name}": logged(getattr(self, name)) for name in given}
        return type("Typed", (jl.Family,), dict.fromkeys(self.truth, jl.positive()) | formulas)

    def samples(self, count: int, n: int) -> np.ndarray:
        x = np.geomspace(1e-9, 1e3, 20_000)
        with np.errstate(all="ignore"):
            p = np.nan_to_num(self.cdf(np, x, *self.truth.values()), nan=1.0)
        return np.interp(np.sort(np.random.default_rng(0).random((count, n))), p, x)


def _weibull_cdf(xp: Any, x: Any, shape: Any, scale: Any) -> Any:
    return 1 - xp.exp(-((x / scale) ** shape))


def _odd_log_logistic_pdf(xp: Any, x: Any, gamma: Any, k: Any, s: Any) -> Any:
    G, g = _weibull_cdf(xp, x, k, s), k / s * (x / s) ** (k - 1) * xp.exp(-((x / s) ** k))
    return gamma * g * (G * (1 - G)) ** (gamma - 1) / (G**gamma + (1 - G) ** gamma) ** 2


def _odd_log_logistic_cdf(xp: Any, x: Any, gamma: Any, k: Any, s: Any) -> Any:
    G = _weibull_cdf(xp, x, k, s)
    return G**gamma / (G**gamma + (1 - G) ** gamma)


def _odd_log_logistic_sf(xp: Any, x: Any, gamma: Any, k: Any, s: Any) -> Any:
    G = _weibull_cdf(xp, x, k, s)
    return (1 - G) ** gamma / (G**gamma + (1 - G) ** gamma)


TYPED = {
    # Ghitany et al. (2013)
    "Power Lindley": Typed(
        {"alpha": 1.5, "beta": 1.0},
        lambda xp, x, a, b: a * b**2 / (b + 1) * (1 + x**a) * x ** (a - 1) * xp.exp(-b * x**a),
        lambda xp, x, a, b: 1 - (1 + b * x**a / (b + 1)) * xp.exp(-b * x**a),
        lambda xp, x, a, b: (1 + b * x**a / (b + 1)) * xp.exp(-b * x**a),
    ),
    # Nadarajah and Haghighi (2011)
    "Nadarajah–Haghighi": Typed(
        {"alpha": 0.5, "rate": 2.0},
        lambda xp, x, a, r: a * r * (1 + r * x) ** (a - 1) * xp.exp(1 - (1 + r * x) ** a),
        lambda xp, x, a, r: 1 - xp.exp(1 - (1 + r * x) ** a),
        lambda xp, x, a, r: xp.exp(1 - (1 + r * x) ** a),
    ),
    # Chen (2000)
    "Chen": Typed(
        {"rate": 0.5, "b": 0.7},
        lambda xp, x, r, b: r * b * x ** (b - 1) * xp.exp(x**b + r * (1 - xp.exp(x**b))),
        lambda xp, x, r, b: 1 - xp.exp(r * (1 - xp.exp(x**b))),
        lambda xp, x, r, b: xp.exp(r * (1 - xp.exp(x**b))),
    ),
    # Burr (1942)
    "Burr XII": Typed(
        {"c": 2.0, "k": 1.5},
        lambda xp, x, c, k: c * k * x ** (c - 1) * (1 + x**c) ** (-k - 1),
        lambda xp, x, c, k: 1 - (1 + x**c) ** -k,
        lambda xp, x, c, k: (1 + x**c) ** -k,
    ),
    # Marshall and Olkin (1997)
    "Marshall–Olkin exponential": Typed(
        {"c": 2.0, "rate": 1.0},
        lambda xp, x, c, r: c * r * xp.exp(-r * x) / (1 - (1 - c) * xp.exp(-r * x)) ** 2,
        lambda xp, x, c, r: (1 - xp.exp(-r * x)) / (1 - (1 - c) * xp.exp(-r * x)),
        lambda xp, x, c, r: c * xp.exp(-r * x) / (1 - (1 - c) * xp.exp(-r * x)),
    ),
    # Lai, Xie and Murthy (2003)
    "Modified Weibull": Typed(
        {"a": 0.5, "b": 0.7, "rate": 1.0},
        lambda xp, x, a, b, r: (
            a * (b + r * x) * x ** (b - 1) * xp.exp(r * x) * xp.exp(-a * x**b * xp.exp(r * x))
        ),
        lambda xp, x, a, b, r: 1 - xp.exp(-a * x**b * xp.exp(r * x)),
        lambda xp, x, a, b, r: xp.exp(-a * x**b * xp.exp(r * x)),
    ),
    # Gleaton and Lynch (2006)
    "Odd log-logistic Weibull": Typed(
        {"gamma": 0.5, "k": 3.0, "s": 1.0},
        _odd_log_logistic_pdf,
        _odd_log_logistic_cdf,
        _odd_log_logistic_sf,
    ),
}
