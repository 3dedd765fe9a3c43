"""How a study prints."""

from typing import Any

from jaxlife._report.regression_report import model_words
from jaxlife._report.render import Grid, html_block, paragraph
from jaxlife._simulation.result import Study, record_of
from jaxlife._simulation.summary import cell_columns, summary_columns

_PRINTED_ROWS = 120


def text(study: Study, most: int | None = _PRINTED_ROWS) -> str:
    head, grid, foot = _printout(study, most)
    return f"{head}\n\n{grid.text()}\n\n{foot}"


def html(study: Study) -> str:
    head, grid, foot = _printout(study, _PRINTED_ROWS)
    return html_block(paragraph(head), grid.html(), paragraph(foot))


def _printout(study: Study, most: int | None) -> tuple[str, Grid, str]:
    record = record_of(study)
    described, columns = record.description, summary_columns(record, False)
    keys = list(cell_columns(described))
    if "regression" in described:  # whose true values are too many for a column each
        keys = [key for key in keys if key in ("n", "censoring") or len(set(columns[key])) > 1]
    shown = [*keys, "method", "parameter", *["truth"] * ("regression" in described)]
    shown += ["mean", "bias", "mse", "mse_mcse"]
    shown += ["coverage", "mean_width", "failed"] if described["level"] else ["failed"]
    rows = list(zip(*(columns[name].tolist() for name in shown)))
    known = f", {', '.join(described['known'])} known" if described["known"] else ""
    size = f"{described['reps']:,} replications, seed {described['seed']}"
    head = f"{described['family']}{_regression(described)}{known}: {size}"
    failed = int(record.statuses[..., 1:].sum())
    foot = f"{failed:,} of {int(record.statuses.sum()):,} fits had no estimate."
    if most is not None and len(rows) > most:
        foot = f"{len(rows) - most:,} more rows are in summary(). {foot}"
    return head, Grid(shown, rows[:most], digits=4), foot


def _regression(described: dict[str, Any]) -> str:
    if "regression" not in described:
        return ""
    return f", {model_words(described['regression']['formula'], described['regression']['model'])}"
