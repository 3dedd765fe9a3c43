"""Regularized incomplete gamma and beta functions in log space, with their inverses.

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

__all__ = [
    "betaincinv_log",
    "betainccinv_log",
    "gammainccinv_log",
    "gammaincinv_log",
    "log_betainc",
    "log_betaincc",
    "log_gammainc",
    "log_gammaincc",
]
