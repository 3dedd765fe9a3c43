"""Refuse numbers with no header that may be other than the plain list which they seem."""

import re
from collections import Counter
from typing import Any

import numpy as np

from jaxlife._reading import cells, evidence, statuses
from jaxlife._reading.account import option
from jaxlife._reading.header import HEAD
from jaxlife._reading.table import Row

_SPLIT_DECIMAL = re.compile(r"(?:^0|(?<=,) ?\d+)(?:\. | \.)\d+(?=,|\.?$)")


def refuse_repeats(lines: list[tuple[int, str]]) -> None:
    """Papers write ties as 340(2) or 340 (x2), and removals and ranks in the same way."""
    for number, line in lines:
        repeat = re.search(r"(?<![\w.])\d[\d.]*[+*]?(\(\d+\)| ?\([x×] ?\d+\))", line)
        if repeat and re.match(r"\W*\d", line):
            raise ValueError(
                f"Line {number} has {repeat[0]!r}, which may stand for several units. Write each "
                "unit's time, or make a table with columns headed time and count."
            )


def refuse_slips(lines: list[tuple[int, str]]) -> None:
    """Spellings that would otherwise pass for other numbers, or for plain failures."""
    has_bare_numbers = any(cells.is_number(line) for _, line in lines[:HEAD])
    for number, line in lines:
        if "," in line and (cut := _SPLIT_DECIMAL.search(line)):
            raise ValueError(
                f"Line {number} has {cut[0].strip()!r}, which may be one number with a space in "
                f"it. Take the space out, or, if these are two, give {option('layout', 'list')}."
            )
        if has_bare_numbers and line[0] in "([" and cells.is_number(line[1:-1]):
            raise ValueError(
                f"Line {number} has {line!r}, whose brackets may mark a survivor. If so, write + "
                f"after each such time. If it is a failure, give {option('layout', 'list')}."
            )


def require_list(rows: list[Row], runs_on: bool) -> None:
    """Refuse rows that might be a table, or numbers that might be cut in two."""
    for line, row in rows[:HEAD]:
        if cut := _cut_number(row):
            raise ValueError(
                f"Line {line}: in {cut!r}, a space or comma may be a thousands separator. Put a "
                "semicolon or a new line between the numbers, or, if these are two, give "
                f"{option('layout', 'list')}."
            )
    widths = Counter(len(row) for _, row in rows)
    if len(rows) < 2 or max(widths) < 2 or runs_on:
        return
    width = widths.most_common(1)[0][0]
    even = [row for _, row in rows[:HEAD] if len(row) == width]
    grid = np.array([[cells.rough_value(cell) for cell in row] for row in even])
    in_order = evidence.run_on(np.array([[cells.rough_value(c) for _, r in rows for c in r]]))
    # A table's lines are of one length, though a few may lack a field.
    is_ragged = (
        len(rows[-1][1]) < width and len(even) == len(rows) - 1 or len(even) <= len(rows) / 2
    )
    if width < 3:
        is_list = is_ragged and (
            len(rows) == 2 or max(widths) > 2 and (in_order or len(widths) > 2)
        )
    else:
        is_list = (
            in_order
            or (is_ragged or width + (len(widths) > 1) > 4)
            and not _has_unlike_columns(grid, even)
        )
    if not is_list:
        raise no_header(next(line for line, row in rows if len(row) > 1))


def _cut_number(row: list[Any]) -> str | None:
    """Two cells that are likelier one number: 15 000, or 1 200 in a list that it puts in order."""
    text = " ".join(map(str, row[:1000]))
    if padded := re.search(r"(?<!\S)\d{1,3} 0\d\d(?!\S)", text):
        return padded[0]
    pair = re.compile(r"(?<!\S)(\d\d?) (\d{3})(?!\S)")
    joined = np.array([[cells.rough_value(cell) for cell in pair.sub(r"\1\2", text).split()]])
    cuts = [match[0] for match in pair.finditer(text)]
    return cuts[0] if len(cuts) > 1 and evidence.run_on(joined) else None


def _has_unlike_columns(grid: np.ndarray, rows: list[list[Any]]) -> bool:
    if len(grid) < 3 or evidence.run_on(grid):
        return False
    if any(statuses.are_flags(set(map(cells.code_of, column))) for column in zip(*rows)):
        return True
    if any(evidence.counts_rows(column) or len(set(column)) == 1 for column in grid.T):
        return True
    # In a list that is not sorted, the columns' ranges overlap.
    apart = grid.max(axis=0)[:, None] < grid.min(axis=0)
    pairs = grid.shape[1] * (grid.shape[1] - 1) / 2
    return bool(apart.sum() > pairs * (0.75 if len(grid) == 3 else 0.5))


def no_header(line: int) -> ValueError:
    return ValueError(
        f"Line {line} has several values and there is no header, so they could be columns, a list, "
        f"or one number. For columns, add a header or give their numbers, counted from 1, with "
        f"{option('time')}, {option('event')} and so on. If every value is a time, give "
        f"{option('layout', 'list')}. If each line is one number, give {option('delimiter', ';')}."
    )
