"""Each contender prepares its input, and returns a function that fits it.

That function returns a row of estimates for each sample, NaN where the tool reported a failure.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from workloads import FAILURES, UNITS, WORKLOADS, rayleigh_mle_with_gradient

Run = Callable[[], np.ndarray]
_CENSORED = np.arange(UNITS) >= FAILURES


def jaxlife(name: str, samples: np.ndarray) -> Run:
    import jaxlife as jl

    family, method = {
        "rayleigh-mle": (jl.GeneralizedRayleigh, "mle"),
        "rayleigh-wlse": (jl.GeneralizedRayleigh, "wlse"),
        "weibull-type2": (jl.Weibull, "mle"),
        "gompertz-mle": (jl.ExponentiatedGompertz, "mle"),
    }[name]
    data = [jl.Sample.type2(x, n=UNITS) for x in samples] if name == "weibull-type2" else samples
    return lambda: np.column_stack(list(jl.fit_many(family, data, method).params.values()))


def scipy_optimize(name: str, samples: np.ndarray, gradient: bool = False) -> Run:
    """L-BFGS-B on log-parameters, from a start that is scaled to the data."""
    from scipy.optimize import minimize

    work = WORKLOADS[name]
    objective = rayleigh_mle_with_gradient if gradient else work.objective

    def one(x: np.ndarray) -> np.ndarray:
        found = minimize(objective, work.start(x), (x,), "L-BFGS-B", jac=gradient or None)
        return np.exp(found.x) * (1.0 if found.success else np.nan)

    return _loop(one, samples)


def scipy_gradient(name: str, samples: np.ndarray) -> Run:
    return scipy_optimize(name, samples, gradient=True)


def scipy_stats(name: str, samples: np.ndarray) -> Run:
    from scipy import stats

    def one(x: np.ndarray) -> Any:
        if name == "weibull-type2":
            data = stats.CensoredData.right_censored(_all_units(x), _CENSORED)
            return stats.weibull_min.fit(data, floc=0)[::2]
        power, _, _, scale = stats.exponweib.fit(x, fc=2, floc=0)
        return power, 1 / scale

    return _loop(one, samples)


def jaxopt(name: str, samples: np.ndarray) -> Run:
    import jax
    import jax.numpy as jnp
    from jaxopt import BFGS

    jax.config.update("jax_enable_x64", True)
    work = WORKLOADS[name]
    solver = BFGS(lambda u, x: work.objective(u, x, jnp))

    def one(x: jax.Array) -> jax.Array:
        u, state = solver.run(work.start(x, jnp), x)
        return jnp.where(state.error <= solver.tol, jnp.exp(u), jnp.nan)

    compiled, data = jax.jit(jax.vmap(one)), jnp.asarray(samples)
    return lambda: np.asarray(compiled(data))


def surpyval(name: str, samples: np.ndarray) -> Run:
    from surpyval import ExpoWeibull, Weibull

    def one(x: np.ndarray) -> Any:
        if name == "weibull-type2":
            return Weibull.fit(_all_units(x), c=_CENSORED.astype(int)).params[::-1]
        scale, _, power = ExpoWeibull.fit(x, fixed={"beta": 2.0}).params
        return power, 1 / scale

    return _loop(one, samples)


def lifelines(name: str, samples: np.ndarray) -> Run:
    from lifelines import WeibullFitter

    def one(x: np.ndarray) -> Any:
        fitted = WeibullFitter().fit(_all_units(x), ~_CENSORED)
        return fitted.rho_, fitted.lambda_

    return _loop(one, samples)


def _all_units(x: np.ndarray) -> np.ndarray:
    return np.pad(x, (0, UNITS - len(x)), mode="edge")


def _loop(one: Callable[[np.ndarray], Any], samples: np.ndarray) -> Run:
    return lambda: np.array([one(x) for x in samples])
