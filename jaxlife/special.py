"""Incomplete gamma and beta functions with their inverses, modified Bessel functions, exponential
integrals and Lambert's W. Most are in log space.

Each broadcasts, works under `jit` and `vmap`, and is differentiable to any order in every
argument, in forward and reverse mode. An argument outside its range gives NaN.
"""

from jaxlife._numerics.incomplete import (
    betainccinv_log,
    betaincinv_log,
    gammainccinv_log,
    gammaincinv_log,
    log_betainc,
    log_betaincc,
    log_gammainc,
    log_gammaincc,
)
from jaxlife._numerics.transcendental import expn, lambertw, log_besseli, log_besselk

__all__ = [
    "betaincinv_log",
    "betainccinv_log",
    "expn",
    "gammainccinv_log",
    "gammaincinv_log",
    "lambertw",
    "log_besseli",
    "log_besselk",
    "log_betainc",
    "log_betaincc",
    "log_gammainc",
    "log_gammaincc",
]
