"""A study's summary in the layout that journals print."""

from typing import Any

from jaxlife._report.frame import Table


def paper_layout(summary: Any, cell_keys: list[str], relative: bool) -> Table:
    """Rows for parameter, scheme, n and method; a column for each true distribution."""
    truths = [key for key in cell_keys if key not in ("n", "censoring")]
    varying = [key for key in truths if summary[key].nunique() > 1] or truths
    keys = [key for key in ("parameter", "censoring", "n", "method") if key in summary]
    order = {key: list(dict.fromkeys(summary[key])) for key in keys}
    prefix = "rel_" if relative else ""
    rows: dict[tuple[Any, ...], dict[str, Any]] = {}
    for row in summary.to_dict("records"):
        place = tuple(order[key].index(row[key]) for key in keys)
        heading = ", ".join(f"{key} = {row[key]:.10g}" for key in varying)
        entry = _paired(row[f"{prefix}mean"], row[f"{prefix}mse"], row["failed"])
        rows.setdefault(place, {key: row[key] for key in keys})[heading] = entry
    return Table([rows[place] for place in sorted(rows)])


def rank_layout(summary: Any, cell_keys: list[str], overall: bool) -> Table:
    """A column of ranks by MSE for each method, or with `overall` a row for each."""
    ranks = summary.groupby(["cell", "parameter"])["mse"].rank(na_option="bottom")
    by_method = ranks.groupby(summary["method"], sort=False)
    if overall:
        totals = by_method.sum().sort_values(kind="stable")
        return Table({"rank_sum": totals, "rank": totals.rank()}).reset_index()
    table = Table(summary.drop_duplicates(["cell", "parameter"])[[*cell_keys, "parameter"]])
    for method, column in by_method:
        table.insert(table.shape[1], method, column.to_numpy(), allow_duplicates=True)
    return table.reset_index(drop=True)


def _paired(mean: float, mse: float, failed: float = 0.0) -> str:
    if failed == 1:
        return "no estimate"
    share = "<0.1%" if failed < 0.001 else f"{failed:.1%}"
    return f"{mean:#.4g} ({mse:#.3g})" + (f" [{share} failed]" if failed else "")
