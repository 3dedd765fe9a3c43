"""Find a text's structure: its delimiter and header, or that it is a bare list of numbers."""

import csv
import io
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from jaxlife._reading.cells import Column, is_missing, is_number, looks_like_flags
from jaxlife._reading.source import Row, option

_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEAD = 200


class Header(NamedTuple):
    line: int
    names: list[str]
    recognised: int


def split(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are neither blank nor comments."""
    lines: Iterable[str] = io.StringIO(text)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        for cells in reader:
            first = cells[0].strip() if cells else ""
            if _is_comment(first) and (first != "#" or len(cells) == 1):
                continue
            if first or "".join(cells).strip():
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(
            f"Line {reader.line_num}: {error}. Is a quotation mark unclosed?"
        ) from None


def find_header(rows: Iterable[Row], knows: Callable[[str], bool]) -> Header | None:
    """The row of names that comes just before numbers. Titles may stand above it."""
    head = list(islice(rows, _HEAD))
    best = None
    for (line, cells), (_, following) in zip(head, head[1:]):
        names = [str(cell).strip() for cell in cells]
        header = Header(line, names, sum(map(knows, names)))
        before_data = any(map(is_number, following)) or all(map(is_missing, following))
        worded = not any(map(is_number, cells)) and not all(map(is_missing, cells))
        # A later row of words is a damaged row of data, unless it has more of our names.
        better = best is None or header.recognised > best.recognised
        if worded and better and (before_data or header.recognised > 1):
            best = header
    return best


def find_table(
    text: str, delimiter: str | None, knows: Callable[[str], bool]
) -> tuple[str, Header] | None:
    """The delimiter and header of a table with several columns, if the text is one."""
    head, found = text[: 1 << 20], []
    for candidate in [delimiter] if delimiter else _DELIMITERS:
        try:
            rows = list(islice(split(head, candidate), _HEAD))
        except ValueError:
            continue
        header = find_header(rows, knows)
        if header is None or len(header.names) < 2:
            continue
        widths = Counter(len(cells) for line, cells in rows if line > header.line)
        fits = widths.most_common(1)[0][0] == len(header.names)
        if (
            fits
            or header.recognised > 1
            or header.recognised
            and max(widths) > 1
            and candidate != " "
        ):
            found.append(((header.recognised, fits), candidate, header))
    return max(found, key=lambda entry: entry[0])[1:] if found else None


def columns_under(header: Header, rows: Iterable[Row]) -> list[Column]:
    width, lines = len(header.names), array("q")
    flat: list[Any] = []
    for line, cells in rows:
        if line <= header.line:
            if line < header.line and sum(map(is_number, cells)) >= max(2, width):
                raise ValueError(f"Line {line} holds data, above the header on line {header.line}.")
            continue
        if len(cells) != width:
            if any(str(cell).strip() for cell in cells[width:]):
                raise ValueError(
                    f"Line {line} has {len(cells)} fields, but the header (line {header.line}) has "
                    f"{width}. Quote numbers that hold a comma, or set {option('delimiter')}."
                )
            cells = (cells + [""] * width)[:width]
        flat += cells
        lines.append(line)
    return [Column(name, flat[i::width], lines) for i, name in enumerate(header.names)]


def without_header(
    text: str, decimal: str | None, delimiter: str | None, knows: Callable[[str], bool]
) -> tuple[str, list[Row]]:
    """The last title line, if any, and the rows of a text that has no row of column names."""
    numbered = [(n, line.strip()) for n, line in enumerate(text.split("\n"), start=1)]
    lines = [(n, line) for n, line in numbered if line.strip(",;\t ") and not _is_comment(line)]
    titles = 0
    while titles < len(lines) and _is_title(re.split(r"[\s;]+|,(?!\d)|(?<!\d),", lines[titles][1])):
        titles += 1
        if knows(lines[titles - 1][1]):
            break
    title, lines = lines[titles - 1][1].strip(',;\t "') if titles else "", lines[titles:]
    if delimiter is not None:
        return title, [
            (n, line.split(delimiter if delimiter != " " else None)) for n, line in lines
        ]

    sample = "\n".join(line.strip(",;") for _, line in lines[:_HEAD])
    # Between digits, a comma is part of a number if something else separates the numbers.
    separated = re.search(r'[\d+],?[ \t;]+[\d<>.]|"', sample)
    lone = title and len(lines) > 1 and all(line.count(",") < 2 for line in sample.split("\n"))
    inside = decimal is not None and (decimal == "," or lone) or separated or lone
    separator = r"[ \t;]+|,(?!\d)|(?<!\d)," if inside else r"[ \t;,]+"
    grouped = [re.fullmatch(r"\d{1,3}( \d{3})*([.,]\d+)?", line) for line in sample.split("\n")]
    if decimal is None and len(lines) > 1 and " " in sample and all(grouped):
        separator = ";"

    def cells(line: str) -> list[str]:
        line = re.sub(r"^(c?\(|[\[{])|[)\]}]?\.?$|\"|\band\b", "", line) if len(line) > 1 else line
        return [cell for cell in re.split(separator, line) if cell] or [""]

    return title, [(n, cells(line)) for n, line in lines]


def as_list(rows: list[Row], name: str, certain: bool) -> Column:
    """Every cell in reading order, unless the rows might be a table that has lost its header."""
    widths = Counter(len(cells) for _, cells in rows)
    width = widths.most_common(1)[0][0]
    if not certain and len(rows) > 1 and max(widths) > 1:
        even = [cells for _, cells in rows if len(cells) == width]
        wrapped = len(rows[-1][1]) < width and len(even) == len(rows) - 1
        flagged = len(even) > 2 and any(map(looks_like_flags, zip(*even)))
        if flagged or width < 3 and len(rows) > 2 or width < 5 and not wrapped:
            line = next(line for line, cells in rows if len(cells) > 1)
            raise ValueError(
                f"Line {line} has several values and there is no header, so they could be columns, "
                f"a list, or one number with a comma. For columns, add a header or number them, as "
                f"in {option('time', 1)} and {option('event', 2)}. Otherwise set "
                f"{option('layout', 'list')} or {option('decimal', ',')}."
            )
    lines = array("q", (line for line, cells in rows for _ in cells))
    return Column(name, [cell for _, cells in rows for cell in cells], lines)


def _is_comment(start: str) -> bool:
    """Not #DIV/0! or #12, which are cells."""
    return start.startswith(("# ", "##", "```")) or start == "#"


def uncommented_header(text: str, knows: Callable[[str], bool]) -> str:
    """NumPy writes its header as a comment."""
    for match in re.finditer(r"^# *(.+)$", text[:4096], re.MULTILINE):
        if all(map(knows, re.split(r"\s*[\t;,|]\s*| +", match[1].strip()))):
            return text[: match.start()] + text[match.start(1) :]
    return text


def _is_title(tokens: list[str]) -> bool:
    tokens = [token.strip('()[]{}".') for token in tokens if token]
    if not tokens or re.fullmatch(r"#[A-Z/0]+[!?]", tokens[0]):
        return False
    if tokens[0][:1].isdigit() and len(tokens) < 3 or all(map(is_missing, tokens)) and tokens[0]:
        return False
    numbers = sum(is_number(token.removeprefix("c(")) for token in tokens)
    return numbers <= len(tokens) / 2 and numbers < 4
