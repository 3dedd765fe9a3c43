"""`posterior`: check a request for one, and say if it has no answer."""

import warnings
from collections.abc import Mapping
from typing import Any

from jaxlife._bayes.estimator import Bayes
from jaxlife._bayes.integration import METHODS
from jaxlife._bayes.nuts import Sampling
from jaxlife._bayes.priors import stated
from jaxlife._bayes.quadrature import MOST_PARAMETERS
from jaxlife._bayes.result import Posterior, Request
from jaxlife._data.columns import whole
from jaxlife._families.family import Family
from jaxlife._inference.setup import problem_of
from jaxlife._messages import unknown_name
from jaxlife._reading.conversion import as_sample
from jaxlife._regression.setting import setting_of
from jaxlife._solve.status import FitWarning

_FEWEST_DRAWS = 100


def posterior(
    family: type[Family],
    data: Any,
    prior: Any = None,
    fixed: Mapping[str, float] | None = None,
    *,
    formula: Any = None,
    covariates: Any = None,
    model: str = "aft",
    method: str | None = None,
    draws: int = 2000,
    chains: int = 4,
    seed: int = 0,
) -> Posterior:
    """The posterior distribution of a family's parameters, given one sample.

    Args:
        family: The class, such as `jl.Weibull`.
        data: A `Sample`, a sequence of failure times, or SciPy's `CensoredData`.
        prior: For each parameter by name, a distribution, `"reciprocal"` or `"flat"`. Or for all
            of them one of those words, `"jeffreys"`, or a function from the distribution to a
            log-density.
        fixed: Parameters to hold at known values.
        formula, covariates, model: For a regression, as for `regress`. Its coefficients need
            priors too.
        method: `"quadrature"` or `"nuts"`. The default is the first for up to four parameters,
            and the second for more, or for a regression.
        draws, chains, seed: For NUTS. `draws` are in each chain.

    A posterior that is improper, or fails its checks, has no numbers, and issues a `FitWarning`.

    >>> post = posterior(jl.Exponential, [1.0, 2.0, 4.0], {"rate": jl.Gamma(shape=2, rate=3)})
    >>> round(post.mean["rate"], 6)
    0.5
    """
    if method not in (None, *METHODS):
        raise unknown_name("method", method, METHODS)
    counts = whole(draws, "draws", _FEWEST_DRAWS), whole(chains, "chains", 2)
    sampling = Sampling(*counts, whole(seed, "seed", 0))
    problem = problem_of(family, Bayes(prior), fixed, None, None)
    if method == "quadrature" and (
        formula is not None or len(problem.model.free) > MOST_PARAMETERS
    ):
        raise ValueError(
            f"The quadrature takes no covariates, and at most {MOST_PARAMETERS} free parameters. "
            'Use method="nuts".'
        )
    if formula is not None:
        regression = setting_of(family, data, formula, covariates, model, fixed)
        sample = regression.sample
    elif covariates is not None or model != "aft":
        raise ValueError('A regression needs its formula, such as formula="age + sex".')
    else:
        regression, sample = None, as_sample(data, signed=problem.model.support.low < 0)
    result = Posterior(Request(problem, sample, stated(prior), method, sampling, regression))
    if not result.converged:
        warnings.warn(f"{family.__name__}: {result.message}", FitWarning, stacklevel=2)
    return result
