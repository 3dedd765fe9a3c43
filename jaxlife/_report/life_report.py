"""How a life table is laid out."""

from collections.abc import Sequence
from typing import Any

from jaxlife._inference.life import LifeRow
from jaxlife._report.render import Grid


def grid(rows: Sequence[LifeRow], level: float, side: str, has_estimates: bool = True) -> Grid:
    percent = f"{100 * level:.10g}%"
    columns = {"quantity": "quantity"}
    if has_estimates:
        columns |= {"estimate": "estimate", "stderr": "stderr"}
    if side == "both":
        columns |= {"low": f"{percent} low", "high": f"{percent} high"}
    else:
        columns["low" if side == "lower" else "high"] = f"{percent} {side} bound"
    if any(row.note for row in rows):
        columns["note"] = "note"
    return Grid(list(columns.values()), [[getattr(row, name) for name in columns] for row in rows])


def table(rows: Sequence[LifeRow], level: float, side: str, has_estimates: bool = True) -> Any:
    from jaxlife._report.frame import Table

    header, cells, _ = grid(rows, level, side, has_estimates)
    return Table(list(cells), columns=list(header)).set_index("quantity")
