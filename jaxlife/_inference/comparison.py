"""Choose between models: likelihood-ratio tests, and tables of information criteria."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxlife._data.sample import as_sample, rows_of
from jaxlife._door import display, regressions
from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._estimators.registry import labelled
from jaxlife._families.family import require_family
from jaxlife._families.parametric import unknown_name
from jaxlife._inference.fit import Fit
from jaxlife._inference.setup import problem_of
from jaxlife._inference.standing import standing
from jaxlife._programs.notice import waiting
from jaxlife._solve.parallel import in_order
from jaxlife._solve.status import FitWarning, Status
from jaxlife._solve.workload import is_large

if TYPE_CHECKING:
    from pandas import DataFrame

_CRITERIA = ("loglik", "aic", "aicc", "bic", "hqic")


class LikelihoodRatio(NamedTuple):
    """Twice the gain in log-likelihood, and its chi-squared test."""

    statistic: float
    df: int
    pvalue: float


def lr_test(null_fit: Any, full_fit: Any) -> LikelihoodRatio:
    """Test a model against a larger one that contains it, both fitted to one sample by "mle".

    Each is a `Fit` or a `Regression`. Parameters that no data could identify are not counted in
    `df`. Whether one family contains another cannot be checked, and is yours to know.
    """
    from scipy.special import chdtrc

    null, full = standing(null_fit), standing(full_fit)
    if null is None or full is None:
        raise ValueError(
            f"The {'null' if null is None else 'full'} model must be the result of jl.fit with "
            'method="mle", or of jl.regress.'
        )
    for role, fit in (("null", null_fit), ("full", full_fit)):
        if fit.status in (Status.STEP_LIMIT, Status.NOT_FINITE):
            raise ValueError(f"The {role} fit did not reach its maximum. {fit.message}")
    if null_fit.sample != full_fit.sample:
        raise ValueError("The two fits are to different data. Fit both models to one sample.")
    df = full.rank - null.rank
    if df < 1:
        raise ValueError(
            "The full model must have more identified parameters than the null, which comes "
            "first. For models of equal size, use jl.compare."
        )
    if lacking := full.lacks(null):
        raise ValueError(
            f"The full model lacks the null's {lacking[0]}, so use jl.compare instead."
        )
    statistic = 2 * (full_fit.loglik - null_fit.loglik)
    known = full.known if null_fit.family is full_fit.family else ()
    if statistic < -1e-5 or any(null_fit.params[name] != full_fit.params[name] for name in known):
        raise ValueError("The full model does not contain the null, so use jl.compare instead.")
    for doubt in dict.fromkeys(null.doubts + full.doubts):
        warnings.warn(f"The test is not valid: {doubt}.", FitWarning, stacklevel=2)
    for fit in (null_fit, full_fit):
        if not (
            fit.converged or isinstance(fit, Fit) and fit._warn_if_short_of_the_top("the test")
        ):
            warnings.warn(
                f"{fit.family.__name__} is {fit.status}, so the test uses the supremum of its "
                "likelihood, and the chi-squared p-value is only a guide.",
                FitWarning,
                stacklevel=2,
            )
    statistic = max(statistic, 0.0)
    return LikelihoodRatio(statistic, df, float(chdtrc(df, statistic)))


def compare(
    families: Any,
    data: Any = None,
    methods: Any = "mle",
    fixed: Mapping[str, float] | None = None,
    *,
    formula: Any = None,
    covariates: Any = None,
    model: Any = "aft",
) -> "DataFrame":
    """Fit every family by every method, and tabulate them with the lowest AIC first.

    Args:
        families: A list of families, or a dict of them by label. Without `data`, results of `fit`
            and `regress` for one sample, which are ranked as they are.
        data: The sample.
        methods: One method, a list of them, or a dict of them by label.
        fixed: Values to hold, in each family that has a parameter of that name.
        formula: To compare regressions: a formula as for `regress`, or a list of them.
        covariates: As for `regress`.
        model: As for `regress`, or a list of them.

    One failure never stops the rest. Rows that did not converge come last, with no estimates, and
    with the criteria of their best point. A fit that could not be tried has the status `REFUSED`.
    """
    if formula is None and (covariates is not None or model != "aft"):
        raise ValueError("covariates= and model= are for regressions. Give formula= too.")
    if data is None:
        return regressions().compare_results(families)
    if formula is not None:
        if list(labelled(methods).values()) != [MaximumLikelihood()]:
            raise ValueError('A regression is fitted by "mle" alone, so leave out methods=.')
        return regressions().compare_formulas(families, data, formula, covariates, model, fixed)
    if isinstance(families, Mapping):
        named = [(str(label), require_family(family)) for label, family in families.items()]
    else:
        listed = families if isinstance(families, list | tuple) else [families]
        named = [(require_family(family).__name__, family) for family in listed]
    if not named:
        raise ValueError("`families` is empty. Give at least one.")
    names = {name: None for _, family in named for name in family.parameters}
    for name in fixed or {}:
        if name not in names:
            raise unknown_name("parameter", name, names)
    sample = as_sample(data, signed=any(family.support[0] < 0 for _, family in named))
    jobs = [(*family, *method) for family in named for method in labelled(methods).items()]

    def row(index: int) -> dict[str, Any]:
        label, family, method, estimator = jobs[index]
        held = {name: value for name, value in (fixed or {}).items() if name in family.parameters}
        head = {"family": label, "method": method}
        try:
            fit = Fit(problem_of(family, estimator, held, None, None), sample)
            criteria = {name: getattr(fit, name) for name in _CRITERIA}
        except Exception as error:  # a user's formula can raise anything
            return head | {"status": "REFUSED", "estimates": "", "message": str(error)}
        estimates = ", ".join(f"{name}={fit.params[name]:.5g}" for name in fit.free)
        words = (estimates, "") if fit.converged else ("", fit.message)
        status = {"status": fit.status.name, "k": len(fit.free)}
        return head | status | criteria | dict(zip(("estimates", "message"), words))

    with waiting(f"comparing {len(jobs)} fits"):
        # Small fits are interpreted, and threads would only get in one another's way.
        is_compiled = is_large(1, rows_of(sample).shape[1])
        rows = in_order(row, len(jobs)) if is_compiled else list(map(row, range(len(jobs))))
    rows.sort(key=lambda r: (r["status"] != "CONVERGED", "aic" not in r, r.get("aic", 0.0)))
    columns = ["family", "method", "status", "k", *_CRITERIA, "estimates", "message"]
    return display().Table(rows, columns=columns).astype({"k": "Int64"})
