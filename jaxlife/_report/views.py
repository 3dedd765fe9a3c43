"""What a result reaches through `jaxlife._door`. Printing loads no pandas or matplotlib."""

from importlib import import_module
from typing import Any

from jaxlife._report import fit_report as fit_report
from jaxlife._report import life_report as life_report
from jaxlife._report import posterior_plots as posterior_plots
from jaxlife._report import posterior_report as posterior_report
from jaxlife._report import regression_report as regression_report
from jaxlife._report import result_report as result_report
from jaxlife._report import study_report as study_report
from jaxlife._report.fit_plots import fitted as fitted
from jaxlife._report.regression_plots import regression_plot as regression_plot
from jaxlife._report.render import deliver as deliver
from jaxlife._report.study_plots import statistic_plot as statistic_plot

_NEEDING_PANDAS = {
    "Table": "frame",
    "status_column": "frame",
    "paper_layout": "study_table",
    "rank_layout": "study_table",
}


def __getattr__(name: str) -> Any:
    if name not in _NEEDING_PANDAS:
        raise AttributeError(name)
    return getattr(import_module(f"jaxlife._report.{_NEEDING_PANDAS[name]}"), name)
