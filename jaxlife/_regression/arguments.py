"""Check a regression's arguments, and bind its formula to its data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxlife._data.batch import RowBatch
from jaxlife._data.columns import RowError, collected
from jaxlife._data.covariates import covariates_of, located
from jaxlife._inference.problems import Data, covariates_table, problem_of
from jaxlife._likelihoods.arguments import checked_errors, for_each_row, sample_beside
from jaxlife._likelihoods.batches import batch_of, no_failure
from jaxlife._programs.settings import usual_settings
from jaxlife._regression.flow import probes
from jaxlife._regression.formulas import variables
from jaxlife._regression.likelihood import RegressionLikelihood
from jaxlife._regression.specification import checked_formulas, layout_of
from jaxlife._samples.sample import Sample, full_rows
from jaxlife._solve.likelihood import Problem


def formula_variables(formula: Any, columns: Any = ()) -> list[str]:
    texts = formula.values() if isinstance(formula, Mapping) else [formula]
    return list(dict.fromkeys(name for text in texts for name in variables(text, columns)))


@usual_settings()
def bound_regression(
    family: Any, given: Data, formula: Any, model: str = "aft", fixed: Any = None
) -> tuple[Problem, Sample, RowBatch]:
    """From the arguments of `regress`: the problem, the lifetimes, and a batch of that sample."""
    data, covariates, robust, cluster = given
    data = collected(data)
    plain = problem_of(family, "mle", fixed, None, None)
    base, also = plain.model, [cluster] if isinstance(cluster, str) else []
    formula = checked_formulas(base, formula, model)
    sample = sample_beside(
        data, lambda t: [*formula_variables(formula, t), *also], base.support.low < 0
    )
    table = covariates_table(sample, covariates)
    found = covariates_of(table, formula_variables(formula, table), "covariates")
    found, rows = for_each_row(found, sample, covariates is not None), full_rows(sample, ())
    pooled = batch_of(plain, [sample], capacity=1)
    if not pooled.failed.any():
        raise no_failure(sample)
    try:
        layout, matrices = layout_of(
            base, plain.fixed, formula, model, found, rows.mass, rows.counts
        )
    except RowError as error:
        raise located(error, table, "covariates") from None
    if layout.flow is not None:
        layout = replace(layout, times=probes(base.support, np.append(rows.lower, rows.upper)))
    likelihood = RegressionLikelihood(layout, found)
    vars(likelihood)["matrices"] = matrices
    errors = checked_errors(robust, cluster, table, rows.counts)
    return Problem(likelihood), sample, likelihood.batch_of(sample, pooled).robust(*errors, rows)
