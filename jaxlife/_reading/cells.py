"""Turn a column of cells into numbers or failure flags, refusing what could mean two things."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlife._reading.source import option

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-", "?"}
_GAP = "[ \u00a0\u202f\u2009'\u2019]"
_NUMBER = re.compile(
    rf"(?P<before><=?|>=?|≤|≥)?\s*(?P<body>[-+−]?(?:inf(?:inity)?|∞|"
    rf"(?:\d{{1,3}}(?:{_GAP}\d{{3}})+(?:[.,]\d*)?|[.,]?\d[\d.,]*)(?:e[-+−]?\d+)?))\s*(?P<after>\+)?",
    re.IGNORECASE,
)
_FAILED = {"f", "fail", "failed", "failure", "event", "dead", "died", "death", "exact", "observed"}
_FAILED |= {"uncensored"}
_RUNNING = {"s", "c", "r", "suspended", "suspension", "censored", "right", "right-censored"}
_RUNNING |= {"right censored", "running", "alive", "survived", "working", "+"}
_LEFT = {"l", "left", "left-censored", "left censored"}
_TRUE, _FALSE = {"1", "true", "t", "yes", "y"}, {"0", "false", "no", "n"}

FAILURE, RIGHT, LEFT = 0, 1, -1


class Column(NamedTuple):
    name: str
    cells: list[Any]
    lines: Sequence[int]

    def error(self, index: int, problem: str) -> ValueError:
        place = f"Line {self.lines[index]}" + (f", column {self.name!r}" if self.name else "")
        cell = self.cells[index]
        return ValueError(
            f"{place}: {cell if isinstance(cell, float) else cell.strip()!r} {problem}"
        )


def is_number(cell: Any) -> bool:
    return isinstance(cell, float) or _NUMBER.fullmatch(cell.strip()) is not None


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.strip().lower() in MISSING


def looks_like_flags(cells: Sequence[Any]) -> bool:
    codes = {_code(cell) for cell in set(cells)} - MISSING
    known = _TRUE | _FALSE | _FAILED | _RUNNING | _LEFT
    return bool(codes) and (codes <= known or codes == {"1", "2"})


def is_self_explaining(cells: Sequence[Any]) -> bool:
    return {_code(cell) for cell in set(cells)} <= _FAILED | _RUNNING | _LEFT


def decimal_mark(columns: Sequence[Column], semicolons: bool) -> str:
    """The mark that the numbers themselves prove. `1,234` proves nothing."""
    doubtful: dict[str, tuple[Column, int]] = {}
    for column in columns:
        for index, cell in enumerate(column.cells):
            if isinstance(cell, float) or "." not in cell and "," not in cell:
                continue
            if (match := _NUMBER.fullmatch(cell.strip())) is None:
                continue
            body = match["body"].lstrip("+-−")
            mark = re.findall("[.,]", body)[-1]
            if not re.fullmatch(rf"[1-9]\d{{0,2}}(\{mark}\d{{3}})+", body):
                return mark
            if body.count(mark) > 1:
                return "," if mark == "." else "."
            # A lone point is a decimal one, unless 1.150 stands beside a bare 450.
            padded = body.endswith("0") and mark not in doubtful and _has_whole_numbers(column)
            if mark == "," or semicolons or padded:
                doubtful.setdefault(mark, (column, index))
    for column, index in doubtful.values():
        raise column.error(
            index,
            "could be a decimal or have a thousands separator. Say which is the decimal mark: "
            f"{option('decimal', '.')} or {option('decimal', ',')}.",
        )
    return "."


def numbers(column: Column, decimal: str, blank: float | None = None) -> tuple[np.ndarray, Any]:
    """The values, and each one's censoring mark (`120+`, `<0.5`), or None if there is none."""
    if decimal == "." and not any("_" in cell for cell in column.cells if isinstance(cell, str)):
        try:
            values = np.array(column.cells, dtype=float)
            if not np.isnan(values).any():
                return values, None
        except ValueError:
            pass
    group = "," if decimal == "." else "."
    valid = re.compile(rf"[-+]?([1-9]\d{{0,2}}(\{group}\d{{3}})+|\d*)(\{decimal}\d*)?(e[-+]?\d+)?")

    def parse(cell: Any) -> tuple[float, int]:
        if isinstance(cell, float):
            return cell, FAILURE
        if is_missing(cell):
            if blank is None:
                raise ValueError("is a missing value. Fill it in, or remove the row.")
            return blank, FAILURE
        if (match := _NUMBER.fullmatch(cell.strip())) is None or match["before"] and match["after"]:
            raise ValueError("is not a number. Correct it, or start the line with '# ' to skip it.")
        body = re.sub(_GAP, "", match["body"]).lower().replace("−", "-").replace("∞", "inf")
        if "inf" not in body and not valid.fullmatch(body):
            raise ValueError(f"does not fit the decimal mark {decimal!r}. See {option('decimal')}.")
        mark = (match["before"] or match["after"] or "=")[0]
        kind = LEFT if mark in "<≤" else RIGHT if mark in ">≥+" else FAILURE
        return float(body.replace(group, "").replace(decimal, ".")), kind

    values, marks = _each(column, parse).T
    return values, marks if marks.any() else None


def noted_meaning(name: str, usual: int | None) -> int | None:
    """What a 1 means. A header such as "status (1 = censored)" overrules the usual."""
    note = re.search(r"\b([01])\s*[=:]\s*([a-z]+)", name.lower())
    if note is None:
        return usual
    if note[2] not in _FAILED | _RUNNING:
        return usual if note[2] in (_TRUE if note[1] == "1" else _FALSE) else None
    return FAILURE if (note[2] in _FAILED) == (note[1] == "1") else RIGHT


def kinds(column: Column, true_means: int | None, failure_code: Any) -> np.ndarray:
    """FAILURE, RIGHT or LEFT for each row. `true_means` is None if the header does not say."""
    codes = {_code(cell) for cell in set(column.cells)} - MISSING
    settle = f"Give the code of a failure with {option('failure_code')}."
    if failure_code is not None:
        if _code(failure_code) not in codes or len(codes) > 2:
            raise ValueError(
                f"Column {column.name!r} holds {sorted(codes)[:8]}, but should hold the code "
                f"{failure_code!r} and at most one other."
            )
        meanings = dict.fromkeys(codes, RIGHT) | {_code(failure_code): FAILURE}
    else:
        meanings = dict.fromkeys(_FAILED, FAILURE) | dict.fromkeys(_RUNNING, RIGHT)
        meanings |= dict.fromkeys(_LEFT, LEFT)
        if true_means is not None:
            # Beside T, the letter F is false and not a failure.
            false = _FALSE | ({"f"} if codes & {"t", "true"} else set())
            meanings |= dict.fromkeys(_TRUE, true_means) | dict.fromkeys(false, RIGHT - true_means)

    def parse(cell: Any) -> int:
        if (code := _code(cell)) in meanings:
            return meanings[code]
        if code in MISSING:
            raise ValueError("is a missing status. Fill it in, or remove the row.")
        raise ValueError(f"could mark a failure or a survivor, among {sorted(codes)[:8]}. {settle}")

    return _each(column, parse)


def _each(column: Column, parse: Callable[[Any], Any]) -> np.ndarray:
    """Parse each distinct cell once."""
    places = {cell: place for place, cell in enumerate(dict.fromkeys(column.cells))}
    parsed = []
    for cell in places:
        try:
            parsed.append(parse(cell))
        except ValueError as error:
            raise column.error(column.cells.index(cell), str(error)) from None
    return np.array(parsed)[np.fromiter(map(places.__getitem__, column.cells), np.intp)]


def _code(cell: Any) -> str:
    return re.sub(r"^(\d)[.,]0*$", r"\1", str(cell).strip().lower())


def _has_whole_numbers(column: Column) -> bool:
    head = column.cells[:1000]
    return any(isinstance(cell, float) or cell.strip().isdigit() and int(cell) for cell in head)
