"""Set regressions beside one another, and beside fits that have no covariates."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from typing import Any

from jaxlife._door import display
from jaxlife._families.family import require_family
from jaxlife._families.parametric import unknown_name
from jaxlife._inference.fit import Fit
from jaxlife._regression.effects import EFFECTS
from jaxlife._regression.regress import regression_of
from jaxlife._regression.result import Regression

_CRITERIA = ("loglik", "aic", "aicc", "bic", "hqic")
_COLUMNS = ["family", "model", "formula", "status", "k", *_CRITERIA, "estimates", "message"]


def compare_results(results: Any) -> Any:
    """Fits and regressions of one sample, in a list or by label."""
    labels = results if isinstance(results, Mapping) else None
    results = list(results.values()) if isinstance(results, Mapping) else _listed(results)
    if not results or not all(isinstance(result, Fit | Regression) for result in results):
        raise ValueError(
            "Give families and their data, as in compare([jl.Weibull, jl.Gamma], sample); or, "
            "without data, results of jl.fit and jl.regress."
        )
    for place, result in enumerate(results):
        if result.sample != results[0].sample:
            raise ValueError(
                f"Results 0 and {place} are for different data, so their likelihoods cannot be "
                "compared. Fit every model to one sample."
            )
    rows = [_head_of(result) | _row(result) for result in results]
    if labels is None:
        return _ranked(rows, _COLUMNS)
    return _ranked([{"label": x} | row for x, row in zip(labels, rows)], ["label", *_COLUMNS])


def compare_formulas(
    families: Any, data: Any, formulas: Any, covariates: Any, models: Any, fixed: Any
) -> Any:
    """Every family, with every formula, under every model that the formula takes."""
    if isinstance(families, Mapping):
        named = [(str(label), require_family(family)) for label, family in families.items()]
    else:
        named = [(require_family(family).__name__, family) for family in _listed(families)]
    formulas, models, fixed = _listed(formulas), _listed(models), fixed or {}
    if not (named and formulas and models):
        raise ValueError("Give at least one family, one formula and one model.")
    parameters = {name: None for _, family in named for name in family.parameters}
    for what, given, known in (("parameter", fixed, parameters), ("model", models, EFFECTS)):
        if others := [name for name in given if name not in known]:
            raise unknown_name(what, others[0], known)
    rows = []
    for (label, family), formula in product(named, formulas):
        held = {name: value for name, value in fixed.items() if name in family.parameters}
        for model in [None] if isinstance(formula, Mapping) else models:
            fit = partial(regression_of, family, data, formula, covariates, model or "aft", held)
            rows.append(_head(label, model, formula) | _attempt(fit))
    if all(row["status"] == "REFUSED" for row in rows):
        raise ValueError(rows[0]["message"])
    return _ranked(rows, _COLUMNS)


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _head(family: str, model: str | None, formula: Any) -> dict[str, Any]:
    if isinstance(formula, Mapping):
        formula = "; ".join(f"{name} ~ {text}" for name, text in formula.items())
    return {"family": family, "model": model or "", "formula": formula}


def _head_of(result: Fit | Regression) -> dict[str, Any]:
    if isinstance(result, Regression):
        return _head(result.family.__name__, result.model, result.formula)
    return _head(
        result.family.__name__ + f" by {result.method}" * (result.method != "mle"), "", "1"
    )


def _attempt(fit: Callable[[], Regression]) -> dict[str, Any]:
    try:
        return _row(fit())
    except Exception as error:  # a user's formula can raise anything
        return {"status": "REFUSED", "estimates": "", "message": str(error)}


def _row(result: Fit | Regression) -> dict[str, Any]:
    estimates = ", ".join(f"{name}={result.params[name]:.5g}" for name in result.free)
    words = (estimates, "") if result.converged else ("", result.message)
    row = {"status": result.status.name, "k": len(result.free)}
    criteria = {name: getattr(result, name) for name in _CRITERIA}
    return row | criteria | dict(zip(("estimates", "message"), words))


def _ranked(rows: list[dict[str, Any]], columns: list[str]) -> Any:
    rows.sort(key=lambda r: (r["status"] != "CONVERGED", "aic" not in r, r.get("aic", 0.0)))
    return display().Table(rows, columns=columns).astype({"k": "Int64"})
