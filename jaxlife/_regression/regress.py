"""`regress`: fit a family whose distribution depends on covariates."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlife._data.columns import RowError, column
from jaxlife._families.family import Family
from jaxlife._messages import unknown_name
from jaxlife._programs.notice import waiting
from jaxlife._programs.settings import usual_settings
from jaxlife._regression.covariates import located, missing_column, refuse_rows
from jaxlife._regression.fitted import Fitted
from jaxlife._regression.layout import Layout
from jaxlife._regression.result import Regression, fitted_of
from jaxlife._regression.setting import Setting, require_length, setting_of
from jaxlife._regression.wording import propped_up
from jaxlife._solve.status import FitWarning


def regress(
    family: type[Family],
    data: Any,
    formula: str | Mapping[str, str],
    covariates: Any = None,
    model: str = "aft",
    *,
    fixed: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    robust: bool = False,
    cluster: Any = None,
) -> Regression:
    """Fit a family to lifetimes that depend on covariates, by maximum likelihood.

    Args:
        family: The class, such as `jl.Weibull`.
        data: A `Sample`, failure times, or a DataFrame that `read_sample` can read.
        formula: The right-hand side of a formula, such as `"age + sex"`; or a dict of them by
            parameter, each linear on its unconstrained scale. A formula is code, and is run.
        covariates: A DataFrame or a dict of columns, with a row for each row of the sample, in
            order. The default is the sample's own, from the file that it was read from.
        model: For one formula, what exp(xβ) multiplies: `"aft"` the lifetime, `"ph"` the hazard,
            or `"po"` the odds of having failed.
        fixed: Parameters to hold at known values.
        start: More starting values, for any of the parameters and coefficients. None are needed.
        robust: Use sandwich standard errors, as a weighted sample always does.
        cluster: A covariate's name, or a label for each row. Rows that share one may be dependent.

    A regression with no estimate returns its best point, and issues a `FitWarning` that says why.

    >>> motors = regress(jl.LogNormal, jl.datasets.motor_insulation(), "arrhenius(celsius)")
    >>> round(motors.params["arrhenius(celsius)"], 4)
    0.8553
    """
    result = regression_of(family, data, formula, covariates, model, fixed, start, robust, cluster)
    if words := propped_up(fitted_of(result)) if result.converged else result.message:
        warnings.warn(f"{family.__name__}: {words}", FitWarning, stacklevel=2)
    return result


@usual_settings()
def regression_of(
    family: Any,
    data: Any,
    formula: Any,
    covariates: Any,
    model: str,
    fixed: Any,
    start: Any = None,
    robust: bool = False,
    cluster: Any = None,
) -> Regression:
    """`regress`, without its warning."""
    if not isinstance(robust, bool | np.bool_):
        raise ValueError(f"`robust` is {robust!r}. Give True or False; for clusters, use cluster=.")
    also = (cluster,) if isinstance(cluster, str) else ()
    setting = setting_of(family, data, formula, covariates, model, fixed, also)
    clusters = None if cluster is None else _clusters(setting, cluster)
    is_robust = bool(robust) or clusters is not None or setting.sample.weights is not None
    start = _checked_start(setting.layout, start)
    with waiting(f"fitting a regression of {family.__name__}"):
        return Regression(Fitted.of(setting, start, is_robust=is_robust, clusters=clusters))


def _checked_start(layout: Layout, start: Any) -> dict[str, float]:
    if not isinstance(start, Mapping | None):
        raise ValueError(f"`start` must be a dict such as { {layout.names[0]: 1.0} }.")
    values = {}
    for name, value in (start or {}).items():
        if name not in layout.names:
            raise unknown_name("parameter or coefficient", name, layout.names)
        values[name] = column(value, name, 1).item()
        layout.ranges[layout.names.index(name)].check(values[name], f"The start for {name}")
    return values


def _clusters(setting: Setting, cluster: Any) -> np.ndarray:
    import pandas as pd

    if isinstance(cluster, str):
        if cluster not in setting.table:
            raise missing_column(cluster, setting.table, "covariates", "`cluster` is")
        cluster = setting.table[cluster]
    if np.ndim(cluster) != 1:
        raise ValueError("`cluster` must be a covariate's name, or one label for each row.")
    require_length(len(cluster), setting.covariates.length, setting.sample, "cluster")
    codes, labels = pd.factorize(np.asarray(cluster, dtype=object))
    try:
        refuse_rows(codes < 0, "The cluster is missing", "Give every row one.")
    except RowError as error:
        raise located(error, cluster, "cluster") from None
    if len(labels) < 2:
        raise ValueError("Every row is in one cluster, which leaves nothing to compare it with.")
    return codes
