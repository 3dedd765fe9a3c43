"""Keep a table's unused columns, with a value for each row of its sample."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from jaxlife._reading import cells
from jaxlife._reading.quantities import decimal_mark, numbers, plain_numbers
from jaxlife._reading.table import Column

_EXACT_WHOLE = 2.0**53
# In text, "none" and "-" may be levels of a factor.
_BLANKS = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null"}
_REGIONS = {"eu", "emea", "apac", "latam", "asia", "europe"}


def kept(columns: Iterable[Column], source: Any, decimal: str | None) -> dict[str, Any]:
    """Arrays by name. `source` gives the table's row for each row of the sample."""
    arrays: dict[str, Any] = {}
    for column in columns:
        name = column.name
        if not name or name in arrays:
            name = f"{name or 'column'} {column.number}"
        values = _values(column, decimal) if column.original is None else column.original
        arrays[name] = values[source]
    return arrays


def _values(column: Column, decimal: str | None) -> np.ndarray:
    """Numbers if all are plainly numbers, and otherwise text. A blank is NaN or None."""
    # A code such as 007 is not the number 7.
    is_padded = any(
        isinstance(c, str) and c.strip()[:1] == "0" and c.strip()[1:2].isdigit()
        for c in column.filled
    )
    if all(map(cells.is_number, column.filled)) and not (is_padded or _are_labels(column)):
        with suppress(ValueError):
            values, marks = plain_numbers(column, decimal or "."), None
            if values is None:
                mark = decimal or decimal_mark([column], delimiter=None)
                values, marks = numbers(column, mark, may_be_blank=True)
            is_whole = bool((values == np.floor(values)).all())
            if marks is None and not is_whole:
                return values
            if marks is None and np.abs(values).max() < _EXACT_WHOLE:
                return values.astype(np.int64)
            if marks is None and np.isinf(values).any():
                return values
    return _texts(column)


def _are_labels(column: Column) -> bool:
    """Whether numbers that are written differently, such as lots 1.1 and 1.10, would be merged."""
    if column.hints("measurement") or not (column.has_few_values or column.hints("label")):
        return False
    written = {re.sub(r"[.,]0*$", "", str(cell).strip()) for cell in column.filled}
    return len(set(map(cells.rough_value, written))) < len(written)


def _has_level_na(column: Column) -> bool:
    """Among the codes of places, NA is North America or Namibia, and not a missing value."""
    others = [str(cell).strip() for cell in column.filled]
    are_codes = all(re.fullmatch("[A-Z]{2,5}", text) for text in others)
    return are_codes and column.hints("place") or not _REGIONS.isdisjoint(map(str.lower, others))


def _texts(column: Column) -> np.ndarray:
    if len(column.distinct) > len(column.glimpse) / 2 and _are_tidy(column.cells):
        return np.array(column.cells, dtype=object)  # too varied to be worth a table
    distinct = column.distinct if column.has_few_values else set(column.cells)
    texts = {cell: _text(cell) for cell in distinct}
    if _has_level_na(column):
        texts |= {cell: "NA" for cell in distinct if str(cell).strip() == "NA"}
    return np.array(list(map(texts.__getitem__, column.cells)), dtype=object)


def _are_tidy(texts: Any) -> bool:
    """Whether all are text, with no blank and no padding."""
    if set(map(type, texts)) != {str} or not _BLANKS.isdisjoint(texts):
        return False
    joined = "\0".join(["", *texts, ""])
    return "\0 " not in joined and " \0" not in joined


def _text(cell: Any) -> str | None:
    if isinstance(cell, float):
        return f"{cell:.15g}"
    text = cell.strip()
    return None if text in _BLANKS or type(cell) is cells.UnsavedFormula else text
