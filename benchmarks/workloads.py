"""The batches that every contender fits, with objectives written for NumPy or jax.numpy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

SAMPLES, UNITS, FAILURES = 20_000, 50, 40


class Workload(NamedTuple):
    title: str
    quantile: Callable[[np.ndarray], np.ndarray]
    objective: Callable[..., Any]
    """Of the log-parameters, one ordered sample and the array module."""
    start: Callable[..., Any]
    observed: int = UNITS

    def samples(self, units: int = UNITS) -> np.ndarray:
        uniform = np.sort(np.random.default_rng(0).random((SAMPLES, units)), axis=1)
        return self.quantile(uniform)[:, : self.observed]


def rayleigh_quantile(p: np.ndarray, power: float = 2.0, rate: float = 1.0) -> np.ndarray:
    return np.sqrt(-np.log1p(-(p ** (1 / power)))) / rate


def rayleigh_start(x: Any, xp: Any = np) -> Any:
    return xp.array([0.0, -xp.log(xp.mean(x * x)) / 2])


def rayleigh_mle(u: Any, x: Any, xp: Any = np) -> Any:
    y = (xp.exp(u[1]) * x) ** 2
    return -xp.sum(u[0] + 2 * u[1] - y + (xp.exp(u[0]) - 1) * xp.log(-xp.expm1(-y)))


def rayleigh_mle_with_gradient(u: np.ndarray, x: np.ndarray) -> tuple[float, list[float]]:
    power, y = np.exp(u[0]), (np.exp(u[1]) * x) ** 2
    log_g, total, n = np.log(-np.expm1(-y)).sum(), y.sum(), len(x)
    value = total - n * (u[0] + 2 * u[1]) - (power - 1) * log_g
    return value, [-n - power * log_g, 2 * (total - n - (power - 1) * (y / np.expm1(y)).sum())]


def rayleigh_lse(u: Any, x: Any, xp: Any = np, weighted: bool = True) -> Any:
    p = np.arange(1, len(x) + 1) / (len(x) + 1)
    cdf = (-xp.expm1(-((xp.exp(u[1]) * x) ** 2))) ** xp.exp(u[0])
    return xp.sum((cdf - p) ** 2 / (p * (1 - p) if weighted else 1.0))


def weibull_type2(u: Any, x: Any, xp: Any = np) -> Any:
    log_hazard = xp.exp(u[0]) * (xp.log(x) - u[1])
    hazard = xp.exp(log_hazard)
    return xp.sum(hazard - log_hazard - u[0]) + (UNITS - FAILURES) * hazard[-1]


def gompertz_mle(u: Any, x: Any, xp: Any = np) -> Any:
    growth = xp.exp(u[2]) * x
    hazard = xp.exp(u[1]) * xp.expm1(growth)
    log_g = xp.log(-xp.expm1(-hazard))
    return -xp.sum(u[0] + u[1] + u[2] + growth - hazard + (xp.exp(u[0]) - 1) * log_g)


WORKLOADS = {
    "rayleigh-mle": Workload(
        "Generalized Rayleigh MLE", rayleigh_quantile, rayleigh_mle, rayleigh_start
    ),
    "rayleigh-wlse": Workload(
        "Generalized Rayleigh WLSE", rayleigh_quantile, rayleigh_lse, rayleigh_start
    ),
    "weibull-type2": Workload(
        "Weibull MLE, Type II",
        lambda p: 2.0 * (-np.log1p(-p)) ** (1 / 1.5),
        weibull_type2,
        lambda x, xp=np: xp.array([0.0, xp.log(xp.mean(x))]),
        FAILURES,
    ),
    # At Abu-Zinadah and Al-Oufi's values, where about 2% of samples have no estimate.
    "gompertz-mle": Workload(
        "Exponentiated Gompertz MLE",
        lambda p: np.log1p(-np.log1p(-(p ** (1 / 2.13668))) / 1.78059) / 0.2968,
        gompertz_mle,
        lambda x, xp=np: xp.array([0.0, 0.0, -xp.log(2 * xp.mean(x))]),
    ),
}
