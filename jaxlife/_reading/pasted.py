"""Read numbers that have no header: a list, perhaps inside a sentence, or numbered columns."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlife._reading import cells, evidence, names, statuses, units
from jaxlife._reading.account import Account, option
from jaxlife._reading.delimited import is_comment, split
from jaxlife._reading.header import HEAD, Header, columns_under
from jaxlife._reading.prose import Passage
from jaxlife._reading.request import Request
from jaxlife._reading.table import Column, Row, Table

_SPACED_THOUSANDS = r"[1-9]\d{0,2}( \d{3})*([.,]\d+)?[+*]?"
_COMMA_THOUSANDS = r"([1-9]\d{0,2}|[1-9]\d?,\d{3})(,\d{3})?(\.\d+)?[+*]?"
_THOUSAND = r"(?<![\d.])\d{1,3},\d{3}(?!\d)"
_SPLIT_DECIMAL = re.compile(r"(?:^0|(?<=,) ?\d+)(?:\. | \.)\d+(?=,|\.?$)")
_UNIT_GAP = re.compile(
    rf"(?<=[\d+*]) +(?=(?:{'|'.join(sorted(units.WORDS))})\b\.?[+*]?\s*($|[,;.]|\d|and\b))"
)
_LONG_LIST = 100_000
"""Characters, past which a list with a plain number on each line takes the quick way."""


def from_text(text: str, request: Request, account: Account) -> Table:
    text, rest = _plain_tail(text)
    lines = [
        (number, line.strip())
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip(",;\t ") and not is_comment(line.strip())
    ]
    _refuse_repeats(lines[:HEAD])
    if not request.is_list:
        _refuse_slips(lines)
    delimiter = ";" if ";" in text[:4096] else None
    tokens = _tokeniser([line for _, line in lines[:HEAD]], request)
    rows = [(number, tokens(line)) for number, line in lines]
    if not request.is_list and (start := _start_of_columns(rows, request)) is not None:
        account.titles += lines[:start]
        return Table(_numbered(_with_blanks(text, rows[start:], request), request), delimiter)
    continued = {
        number for number, line in lines if re.search(r"(?<!,),$|\d[+*]?; .*;$|\band$", line)
    }
    table = _as_list(rows, continued, request, account)
    if rest:
        first = text.count("\n") + 2
        for column, more in zip(table.columns, (rest, table.columns[-1].cells[-1:] * len(rest))):
            column.cells += more
            column.lines = np.append(column.lines, np.arange(first, first + len(rest)))
    return table._replace(delimiter=delimiter)


def from_rows(rows: list[Row], request: Request, account: Account) -> Table:
    """From the cells of a workbook."""
    filled = [(line, [cell for cell in row if cell != ""]) for line, row in rows]
    if not request.is_list and (start := _start_of_columns(filled, request)) is not None:
        account.titles += [(line, " ".join(map(str, row))) for line, row in filled[:start]]
        return Table(_numbered(rows[start:], request))
    return _as_list([(line, row) for line, row in filled if row], set(), request, account)


def _refuse_repeats(lines: list[tuple[int, str]]) -> None:
    """Papers write ties as 340(2) or 340 (x2), and removals and ranks in the same way."""
    for number, line in lines:
        repeat = re.search(r"(?<![\w.])\d[\d.]*[+*]?(\(\d+\)| ?\([x×] ?\d+\))", line)
        if repeat and re.match(r"\W*\d", line):
            raise ValueError(
                f"Line {number} has {repeat[0]!r}, which may stand for several units. Write each "
                "unit's time, or make a table with columns headed time and count."
            )


def _refuse_slips(lines: list[tuple[int, str]]) -> None:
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


def _plain_tail(text: str) -> tuple[str, list[str]]:
    """Set aside the end of a long list, if each of its lines is one plain number."""
    cut = text.find("\n", _LONG_LIST)
    rest = text[cut + 1 :].rstrip("\n")
    if cut < 0 or "\n\n" in text[cut:].rstrip("\n") or not re.fullmatch(r"[-+\d.eE\n]+", rest):
        return text, []
    if not re.fullmatch(r"[-+\d.eE\n]+", text[_LONG_LIST // 2 : cut]):
        return text, []
    return text[:cut], rest.split("\n")


def _tokeniser(head: list[str], request: Request) -> Callable[[str], list[str]]:
    """What splits a line, once the first lines have shown what commas and spaces are for."""
    if (delimiter := request.delimiter) is not None:
        return lambda line: [cell.strip() for cell in line.split(delimiter.strip(" ") or None)]
    numeric = [line.strip(",;") for line in head if not re.search(r"[^\W\deE]{2}", line)]
    sample = "\n".join(numeric or head)

    def all_lines_are(pattern: str) -> bool:
        return len(numeric) > 1 and all(re.fullmatch(pattern, line) for line in numeric)

    # Between digits, a comma is part of a number if something else separates the numbers.
    separated = re.search(r'[\d+*],?[ \t;]+[\d<>.]|"', sample)
    titled = bool(numeric) and head[0].strip(",;") != numeric[0]
    commas = {line.count(",") for line in numeric}
    # Lines with the same number of commas are likelier a grid than millions.
    is_grid = commas == {2} and request.decimal is None
    lone = (
        titled and all_lines_are("[^,]*,?[^,]*") or all_lines_are(_COMMA_THOUSANDS) and not is_grid
    )
    # As in 0.56,0.78, where a list has lost some of its spaces.
    parts_decimals = re.search(r"\.\d+,\d+\.\d", sample) and not re.search(_THOUSAND, sample)
    inside = request.decimal == "," or (separated or lone) and not parts_decimals
    separator = re.compile(r"[ \t;]+|,(?!\d)|(?<!\d)," if inside else r"[ \t;,]+")

    grouped = _spaces_group_thousands(sample, request)

    def tokens(line: str) -> list[str]:
        if cells.is_date(line) or cells.CLOCK.fullmatch(line):
            return [line]
        line = re.sub(rf"(?<=\d) *{cells.SURVIVAL_NOTE}", "+", line, flags=re.IGNORECASE)
        line = re.sub(
            r"^\[\d+\] |^.*(<-|=|array\() *(?=c\(|\[)", "", line
        )  # as R prints and assigns
        if len(line) > 1:
            line = re.sub(r'^(c?\(|[\[{])|(\]\)|[)\]}])?\.?$|"|\band\b', "", line)
        line = re.sub(rf"(?<=\d){cells.POWER_OF_TEN}", "e", line) if "^" in line else line
        line = re.sub(r"(?<=[<>≤≥]) +(?=\d)|(?<=\d) +(?=[+*](?![\w.]))", "", line)
        line = _UNIT_GAP.sub("\u00a0", re.sub(r"(?<=[^\W\d]:)[ (\[{]*(?=\d)", " ", line))
        if grouped:
            line = re.sub(r"(?<=\d) (?=\d{3}\b)", "\u00a0", line)
        return [cell for cell in separator.split(line) if cell] or [""]

    return tokens


def _spaces_group_thousands(sample: str, request: Request) -> bool:
    """As in "950, 1 200, 15 400", or in the same with a number to each line."""
    pieces = [piece.strip() for piece in re.split(r"[;\n\t]|, |\band\b|\.$", sample)]
    pieces = [piece for piece in pieces if re.match(r"\[?\d", piece)]
    spaced = [piece for piece in pieces if re.search(r"\d\]? +\d", piece)]
    numbers = [cells.without_unit(piece)[0] for piece in spaced]
    if (
        len(pieces) < 2
        or not spaced
        or not all(re.fullmatch(_SPACED_THOUSANDS, n) for n in numbers)
    ):
        return False
    if re.search(r", |;", sample):
        return True
    # Each line might as well be several numbers.
    firsts = np.array([float(piece.split()[0]) for piece in spaced])
    if len(spaced) == len(pieces) and (request.numbers_columns or evidence.counts_rows(firsts)):
        return False
    return bool(np.median(firsts) < 100) or all(" 0" in piece for piece in spaced)


def _start_of_columns(rows: list[Row], request: Request) -> int | None:
    """The first row of a table that has lost its header, if this is one."""
    shapes = [tuple(map(cells.is_value, row)) for _, row in rows[:HEAD]]
    if not shapes:
        return None
    usual, times = Counter(shapes).most_common(1)[0]
    if request.numbers_columns and max(map(len, shapes)) > 1 and any(usual):
        data = (i for i, s in enumerate(shapes) if s == usual or 2 * sum(s) > len(s) or s[0])
        return next(data) if len(usual) > 1 else None
    start = shapes.index(usual)
    is_mixed = any(usual) and not all(usual) and sum(usual) < 3
    labelled = any(str(cell).endswith(":") for _, row in rows[start:HEAD] for cell in row)
    if is_mixed and not labelled and times > 1 and not any(s[0] for s in shapes[:start]):
        return start
    return None


def _with_blanks(text: str, rows: list[Row], request: Request) -> list[Row]:
    """The same rows split at a delimiter, if one fits, so that a blank cell keeps its place."""
    wanted = {line for line, _ in rows}
    for delimiter in "\t;" + "," * (request.decimal != ","):
        if request.delimiter is None and delimiter in text:
            found = [row for row in split(text, delimiter) if row[0] in wanted]
            widths = {len(row) for _, row in found}
            if len(widths) == 1 and min(widths) >= max(len(row) for _, row in rows[:1]) > 1:
                return found
    return rows


def _numbered(rows: list[Row], request: Request) -> list[Column]:
    width = max(len(row) for _, row in rows)
    columns = columns_under(Header(0, [str(i + 1) for i in range(width)]), rows)
    filled = [column for column in columns if column.filled]
    worded = any(statuses.explain_themselves(column.codes) for column in filled)
    if not (request.numbers_columns or len(filled) == 2 and worded):
        raise _no_header(rows[0][0])
    return columns


def _as_list(rows: list[Row], continued: set[int], request: Request, account: Account) -> Table:
    passage = Passage(rows, continued, request, account)
    rows = passage.numbers
    if not any(re.search(r"\d", str(cell)) for _, row in rows for cell in row):
        raise ValueError("It holds no numbers.")
    if not request.is_list:
        _require_list(rows, passage.is_sentence or rows[0][0] in continued)
    lines = np.repeat([line for line, _ in rows], [len(row) for _, row in rows])
    title = passage.title
    is_named = any(names.same_name(key, title) for key in request.named.values())
    name = title if is_named or names.role_of(title) == "time" or names.is_serial(title) else "time"
    columns = [Column(name, [cell for _, row in rows for cell in row], lines)]
    if fates := passage.fates():
        columns.append(Column("status", fates, lines, 2))
    return Table(columns, is_list=True)


def _require_list(rows: list[Row], runs_on: bool) -> None:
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
        raise _no_header(next(line for line, row in rows if len(row) > 1))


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


def _no_header(line: int) -> ValueError:
    return ValueError(
        f"Line {line} has several values and there is no header, so they could be columns, a list, "
        f"or one number. For columns, add a header or give their numbers, counted from 1, with "
        f"{option('time')}, {option('event')} and so on. If every value is a time, give "
        f"{option('layout', 'list')}. If each line is one number, give {option('delimiter', ';')}."
    )
