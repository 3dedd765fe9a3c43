"""A regression before it is solved: its arguments, checked and laid out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxlife._data.batch import Batch
from jaxlife._data.columns import RowError, is_frame
from jaxlife._data.observations import placed
from jaxlife._data.rows import Rows
from jaxlife._estimators.base import Sum
from jaxlife._estimators.likelihood import likelihood_sums
from jaxlife._inference.setup import batch_of, may_fail_at_start, no_failure, problem_of
from jaxlife._programs.memo import lazy
from jaxlife._reading.conversion import as_sample
from jaxlife._reading.reader import read_sample
from jaxlife._regression.covariates import Covariates, as_table, covariates_of, located
from jaxlife._regression.flow import probes
from jaxlife._regression.formulas import Matrix, variables
from jaxlife._regression.layout import Layout, Place
from jaxlife._regression.solving import kernel_of
from jaxlife._regression.specification import checked_formulas, layout_of
from jaxlife._samples.sample import Sample, full_rows, rows_of
from jaxlife._solve.engine import Problem
from jaxlife._solve.linear_kernel import LinearKernel
from jaxlife._solve.linear_sums import LinearSums, Predictor


@dataclass(eq=False)
class Setting:
    problem: Problem
    """The same family and fixed values, without covariates."""
    sample: Sample
    batch: Batch
    layout: Layout
    covariates: Covariates
    table: Any = None
    """The covariates as they were given, which is not kept beyond the call."""

    @property
    def scale(self) -> float:
        """What the solver's weights, and so its objective, have been divided by."""
        return 1.0 if self.batch.weighting is None else float(self.batch.weighting.scale[0])

    @lazy
    def rows(self) -> Rows:
        """With the solver's weights."""
        weighting = self.batch.weighting
        return weighting.rows if weighting else full_rows(self.sample, self.problem.model.causes)

    @lazy
    def matrices(self) -> list[Matrix]:
        return self.layout.matrices(self.covariates)

    @lazy
    def predictors(self) -> list[Predictor]:
        return self.layout.predictors(self.matrices)

    @lazy
    def likelihood(self) -> LinearSums:
        return self.weighted(self.rows.mass[None])

    @property
    def kernel(self) -> LinearKernel:
        return kernel_of(self.layout, self.likelihood, is_brief=True)

    def sums(self, mass: np.ndarray) -> list[Sum]:
        """Minus the log-likelihood, for a mass by sample and row. Each term has every row."""
        rows, model = self.rows, self.problem.model
        allows_start = may_fail_at_start(self.problem, rows)
        owner = np.zeros(len(rows.lower), int)
        blocks = placed(rows, owner, model.support, len(model.causes), allows_start)
        return [
            Sum(s.term, _as_rows(s.times), s.weight * mass, _as_rows(s.columns))
            for s in likelihood_sums(blocks)
        ]

    def weighted(self, mass: np.ndarray, samples: int = 1) -> LinearSums:
        return LinearSums(
            self.layout.model, self.layout.fixed, self.predictors, self.sums(mass), samples
        )

    def lighten(self) -> None:
        """Forget what is large, and can be made again."""
        self.table = None
        for name in ("matrices", "predictors"):
            vars(self).pop(name, None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__} | {"table": None}


def _as_rows(columns: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    return tuple(column[None] for column in columns)


def formula_variables(formula: Any, columns: Any = ()) -> list[str]:
    texts = formula.values() if isinstance(formula, Mapping) else [formula]
    return list(dict.fromkeys(name for text in texts for name in variables(text, columns)))


def setting_of(
    family: Any,
    data: Any,
    formula: Any,
    covariates: Any = None,
    model: str = "aft",
    fixed: Any = None,
    also: tuple[str, ...] = (),
) -> Setting:
    """From the arguments of `regress`. `also` names other columns that say nothing of times."""
    problem = problem_of(family, "mle", fixed, None, None)
    base, signed = problem.model, problem.model.support.low < 0
    formula = checked_formulas(base, formula, model)
    if is_frame(data):
        columns = as_table(data, "data")
        used = [name for name in (*formula_variables(formula, columns), *also) if name in columns]
        sample = read_sample(data, ignore=used, signed=signed)
    else:
        sample = as_sample(data, signed)
    table = sample.covariates if covariates is None else as_table(covariates, "covariates")
    found = covariates_of(table, formula_variables(formula, table), "covariates")
    length = rows_of(sample).shape[1]
    if not found.columns and (covariates is None or found.is_single):
        found = Covariates({}, length)
    require_length(found.length, length, sample)
    batch = batch_of(problem, [sample], capacity=1)
    if not batch.failed.any():
        raise no_failure(sample)
    rows = full_rows(sample, ())
    try:
        layout, matrices = layout_of(base, problem.fixed, formula, model, found, rows.mass)
    except RowError as error:
        raise located(error, table, "covariates") from None
    if layout.flow is not None:
        layout = replace(layout, times=probes(base.support, np.append(rows.lower, rows.upper)))
    setting = Setting(problem, sample, batch, layout, found, table)
    vars(setting)["matrices"] = matrices
    return setting


def require_length(given: int, length: int, sample: Sample, what: str = "covariates") -> None:
    if given == length:
        return
    lacks = f"has no {what}" if given < length else "has no lifetime"
    counted = f" (for its {sample.n:,} units)" * (sample.n != length)
    raise ValueError(
        f"`{what}` has {given:,} rows, but the sample has {length:,}{counted}, so row "
        f"{min(given, length)} {lacks}. Give one row for each, in the same order."
        + " If a row's units differ, list them singly, as in jl.Sample(times, event=)."
        * (given == sample.n)
    )


def place_at(layout: Layout, at: Any, what: str = "at") -> tuple[Place, Covariates]:
    """New rows, encoded as the first ones were."""
    table = as_table(at, what)
    rows = covariates_of(table, layout.variables, what)
    try:
        return layout.place(layout.matrices(rows)), rows
    except RowError as error:
        raise located(error, table, what) from None


def one_row(layout: Layout, given: Any, what: str) -> dict[str, Any]:
    """A single row of covariates, checked, as a dict."""
    _, rows = place_at(layout, given, what)
    if rows.length != 1:
        raise ValueError(f"`{what}` has {rows.length:,} rows. Give one value for each covariate.")
    return rows.row(0)
