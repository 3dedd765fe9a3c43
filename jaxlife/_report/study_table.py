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
        entry = paired(row[f"{prefix}mean"], row[f"{prefix}mse"], row["failed"])
        rows.setdefault(place, {key: row[key] for key in keys})[heading] = entry
    return Table([rows[place] for place in sorted(rows)])


def paired(mean: float, mse: float, failed: float = 0.0) -> str:
    if failed == 1:
        return "no estimate"
    share = "<0.1%" if failed < 0.001 else f"{failed:.1%}"
    return f"{mean:#.4g} ({mse:#.3g})" + (f" [{share} failed]" if failed else "")
