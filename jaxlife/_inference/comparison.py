"""Choose between models by their information criteria."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxlife._data.sample import Sample, as_sample, rows_of
from jaxlife._door import display, regressions
from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._estimators.registry import labelled
from jaxlife._families.family import require_family
from jaxlife._families.model import support_of
from jaxlife._families.parametric import unknown_name
from jaxlife._inference.fit import Fit
from jaxlife._inference.likelihood_ratio import LikelihoodRatio as LikelihoodRatio  # as pickled
from jaxlife._inference.likelihood_ratio import what_is_explained
from jaxlife._inference.setup import problem_of
from jaxlife._programs.notice import waiting
from jaxlife._solve.parallel import in_order
from jaxlife._solve.status import FitWarning
from jaxlife._solve.workload import is_large

if TYPE_CHECKING:
    from pandas import DataFrame

_CRITERIA = ("loglik", "aic", "aicc", "bic", "hqic")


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
    sample = as_sample(data, signed=any(support_of(family).low < 0 for _, family in named))
    _warn_if_unlike([family for _, family in named], sample)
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


def _warn_if_unlike(families: list[Any], sample: Sample) -> None:
    """Likelihoods can be ranked only if they are chances, or densities, of the same things."""
    if len({what_is_explained(family, sample) for family in families}) > 1:
        warnings.warn(
            "Some of these families explain the causes of failure, or give probabilities where "
            "others give densities, so their criteria cannot be compared. Compare like with like.",
            FitWarning,
            stacklevel=3,
        )
