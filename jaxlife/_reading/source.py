"""Get a file's content: decoded text, or the rows of a workbook."""

import codecs
import io
import sys
import zipfile
from pathlib import Path
from typing import Any

MOST_BYTES = 10**9
MOST_LINES = 50_000_000

Row = tuple[int, list[Any]]
"""A line's number, and its cells: text, or a workbook's numbers."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def option(name: str, value: Any = ...) -> str:
    """An option as it is spelled in Python and on the command line."""
    flag = f"--{name.replace('_', '-')}"
    return f"{name}= ({flag})" if value is ... else f"{name}={value!r} ({flag} {value})"


def content(source: Any) -> bytes | str:
    """From a path, an open file, or "-" for standard input."""
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if hasattr(source, "read"):
        data = source.read(MOST_BYTES + 1)
        _require_small(len(data))
        return data
    path = Path(source).expanduser()
    _require_small(path.stat().st_size)
    with path.open("rb") as file:
        return content(file)


def decoded(data: bytes | str, encoding: str | None) -> str:
    """Text with plain newlines."""
    text = data if isinstance(data, str) else _decode(data, encoding)
    if "\0" in text:
        raise ValueError("This is not a text file. Save it as CSV or xlsx.")
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MOST_LINES:
        raise ValueError(
            f"It has over {MOST_LINES:,} lines. Group equal rows under a count column."
        )
    return text


def is_workbook(data: bytes | str) -> bool:
    if data[:4] == b"\xd0\xcf\x11\xe0":
        raise ValueError(
            "This is an old .xls workbook, or an encrypted one. Save it as xlsx or CSV."
        )
    return data[:4] == b"PK\x03\x04"


def workbook_rows(data: Any, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        _require_small(sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError):
        raise ValueError("This is not a readable xlsx workbook. Save it as xlsx or CSV.") from None
    if sheet is not None and sheet not in book.sheetnames:
        raise ValueError(f"There is no sheet {sheet!r}. The sheets are {book.sheetnames}.")
    sheets = {}
    for page in book.worksheets if sheet is None else [book[sheet]]:
        # The size that a workbook declares is often wrong, and would hide rows.
        page.reset_dimensions()
        rows = [(n, list(map(_cell, row))) for n, row in enumerate(page.values, start=1)]
        sheets[page.title] = [(n, cells) for n, cells in rows if any(c != "" for c in cells)]
    filled = {title: rows for title, rows in sheets.items() if rows}
    numeric = {
        title: rows
        for title, rows in filled.items()
        if any(isinstance(cell, float) for _, cells in rows for cell in cells)
    }
    if len(chosen := numeric or filled) > 1:
        raise ValueError(
            f"Several sheets hold data: {list(chosen)}. Choose with {option('sheet')}."
        )
    return next(iter(chosen.values()), [])


def _cell(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(
                f"It is not {encoding} text ({error}). Set {option('encoding')}."
            ) from None
    # Digits, and every name and code that we know, are the same in all the legacy code pages.
    return data.decode("cp1252", errors="replace")


def _require_small(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"It is over the limit of {MOST_BYTES / 1e9:g} GB. Group equal rows under a count "
            "column, or build a jl.Sample from arrays."
        )
