"""`read_sample`."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlife._data.columns import RowError
from jaxlife._data.sample import Sample, with_reading
from jaxlife._families.parametric import unknown_name
from jaxlife._reading import cells, source, structure
from jaxlife._reading.cells import FAILURE, LEFT, RIGHT, Column
from jaxlife._reading.roles import assign, role_of, same_name
from jaxlife._reading.source import option

Key = str | int | None


def read_sample(
    file: Any,
    *,
    time: Key = None,
    event: Key = None,
    censored: Key = None,
    lower: Key = None,
    upper: Key = None,
    count: Key = None,
    entry: Key = None,
    ignore: Sequence[str | int] = (),
    failure_code: Any = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    layout: str | None = None,
    signed: bool = False,
) -> Sample:
    """Read a sample from CSV, TSV, xlsx, or a bare list of numbers.

    The usual column names and status codes are recognised. Whatever could be read in two ways
    raises a `ValueError` that names the line and the option that settles it.

    Args:
        file: A path, an open file, or "-" for standard input.
        time, event, censored, lower, upper, count, entry: A column's name, or its number from 1.
        ignore: Columns to leave out.
        failure_code: The status that marks a failure, such as 2.
        decimal: "." or ",".
        delimiter: The character between fields.
        encoding: The text's encoding.
        sheet: The name of a workbook's sheet.
        layout: "list" if every value is a time, however they are arranged.
        signed: Allow zero and negative values, as for `Sample`.

    >>> import io
    >>> read_sample(io.StringIO("17.9, 28.9, 33+, <5"))
    Sample(4 units: 2 failures, 1 right-censored, 1 left-censored)
    """
    keys = {"time": time, "event": event, "censored": censored, "lower": lower, "upper": upper}
    named = {
        role: key
        for role, key in (keys | {"count": count, "entry": entry}).items()
        if key is not None
    }
    if decimal not in (None, ".", ","):
        raise unknown_name("decimal mark", decimal, ("'.'", "','"))
    if layout not in (None, "list"):
        raise unknown_name("layout", layout, ("list",))
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"The delimiter must be one character, or 'tab', not {delimiter!r}.")
    ignored = [ignore] if isinstance(ignore, str | int) else list(ignore)
    try:
        data = source.content(file)
        columns, semicolons = _columns(
            data, named, decimal, delimiter, encoding, sheet, layout == "list"
        )
        roles = assign(columns, named, ignored)
        measured = [
            roles[role] for role in ("time", "lower", "upper", "count", "entry") if role in roles
        ]
        sample = _sample(
            roles, decimal or cells.decimal_mark(measured, semicolons), failure_code, signed
        )
    except ValueError as error:
        name = f"{os.fspath(file)}: " if isinstance(file, str | os.PathLike) and file != "-" else ""
        raise ValueError(f"{name}{error}") from None
    used = {id(column): role.replace("flag", "event") for role, column in roles.items()}
    return with_reading(sample, [(c.name, used.get(id(c), "ignored")) for c in columns if c.name])


def _columns(
    data: bytes | str,
    named: dict[str, Any],
    decimal: str | None,
    delimiter: str | None,
    encoding: str | None,
    sheet: str | None,
    is_list: bool,
) -> tuple[list[Column], bool]:
    """The columns, and whether semicolons separate them."""

    def knows(name: str) -> bool:
        return role_of(name) is not None or any(same_name(key, name) for key in named.values())

    if source.is_workbook(data):
        rows, title, semicolons = source.workbook_rows(data, sheet), "", False
        if (header := structure.find_header(rows, knows)) and not is_list:
            return structure.columns_under(header, rows), False
        rows = [(n, row) for n, row in rows if n > (header.line if header else 0)]
        if not named:
            rows = [(n, [cell for cell in row if cell != ""]) for n, row in rows]
    else:
        text = structure.uncommented_header(source.decoded(data, encoding), knows)
        if not is_list and (table := structure.find_table(text, delimiter, knows)):
            return structure.columns_under(table[1], structure.split(text, table[0])), table[
                0
            ] == ";"
        title, rows = structure.without_header(text, decimal, delimiter, knows)
        semicolons = ";" in text[:4096]
    if not any(cells.is_number(cell) for _, row in rows for cell in row):
        raise ValueError("It holds no numbers.")
    width = max(len(row) for _, row in rows)
    worded = width == 2 and cells.is_self_explaining([row[-1] for _, row in rows])
    if width > 1 and not is_list and (worded or any(str(key).isdigit() for key in named.values())):
        header = structure.Header(0, [str(i + 1) for i in range(width)], 0)
        return structure.columns_under(header, rows), semicolons
    name = title if any(same_name(key, title) for key in named.values()) else "time"
    return [structure.as_list(rows, name, is_list)], semicolons


def _sample(roles: dict[str, Column], decimal: str, failure_code: Any, signed: bool) -> Sample:
    origin = -np.inf if signed else 0.0

    def plain(role: str, blank: float | None = None) -> Any:
        if role not in roles:
            return None
        values, marks = cells.numbers(roles[role], decimal, blank)
        if marks is not None:
            raise roles[role].error(
                int(np.flatnonzero(marks)[0]), "has a censoring mark; only a time may."
            )
        return values

    if "time" in roles:
        times, marks = cells.numbers(roles["time"], decimal)
        if np.isinf(times).any():
            raise roles["time"].error(int(np.isinf(times).argmax()), "is not a finite time.")
        kinds = _kinds(roles, marks, failure_code)
        lower, upper = (
            np.where(kinds == LEFT, origin, times),
            np.where(kinds == RIGHT, np.inf, times),
        )
    else:
        lower, upper = plain("lower", origin), plain("upper", np.inf)
    try:
        return Sample.from_bounds(
            lower, upper, plain("count"), plain("entry", origin), signed=signed
        )
    except RowError as error:
        lines = next(iter(roles.values())).lines
        raise ValueError(error.worded(f"on line {lines[error.position]}")) from None


def _kinds(roles: dict[str, Column], marks: Any, failure_code: Any) -> Any:
    for role, true_means in (("event", FAILURE), ("censored", RIGHT), ("flag", None)):
        if role not in roles:
            continue
        column = roles[role]
        kinds = cells.kinds(column, cells.noted_meaning(column.name, true_means), failure_code)
        if marks is None:
            return kinds
        if (clash := (marks == RIGHT) & (kinds != RIGHT)).any():
            raise roles["time"].error(
                int(clash.argmax()), f"is censored, but {column.name!r} disagrees."
            )
        return np.where(marks == FAILURE, kinds, marks)
    if failure_code is not None:
        raise ValueError(
            f"There is no status column for the failure code. Name it with {option('event')}."
        )
    return np.array(FAILURE) if marks is None else marks
