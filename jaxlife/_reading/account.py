"""What the reader tells the user: its account of a file, and the wording of its messages."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxlife._families.accuracy import warn

_MOST_LISTED = 8
_LONGEST_QUOTE = 60


class ReadWarning(UserWarning):
    """Something in a file was not used. The message names it."""


@dataclass
class Account:
    """What became of all that is not a column of the sample."""

    notes: list[str] = field(default_factory=list)
    """What is plainly harmless, and how values were understood."""
    cautions: list[str] = field(default_factory=list)
    """What the user must be told."""
    titles: list[tuple[int, str]] = field(default_factory=list)
    """The lines above the data, by number."""

    def leave_out(self, lines: Sequence[int], what: str, place: str = "line") -> None:
        self.cautions.append(
            f"Left out {places(lines, place)}, {what}. To confirm, give {ignoring(lines, place)}."
        )

    def warn(self, prefix: str) -> None:
        """Issue one warning, from the user's own line of code."""
        if self.cautions:
            warn(prefix + " ".join(self.cautions), ReadWarning)


def option(name: str, value: Any = ...) -> str:
    """An option as it is spelled in Python and on the command line."""
    flag = f"--{name.replace('_', '-')}"
    if value is ...:
        return f"{name}= ({flag})"
    words = value if isinstance(value, list) else [value]
    return f"{name}={value!r} ({flag} {shlex.join(map(str, words))})"


def ignoring(lines: Sequence[int], place: str = "line") -> str:
    """The option that leaves out these lines, or the first of them if they are too scattered."""
    return option("ignore", f"{place}{'s' * (len(lines) > 1)} {','.join(_spans(lines)[:40])}")


def places(lines: Sequence[int], place: str = "line") -> str:
    spans = _spans(lines)
    more = ", ..." if len(spans) > _MOST_LISTED else ""
    return f"{place}{'s' * (len(lines) > 1)} {', '.join(spans[:_MOST_LISTED])}{more}"


def quoted(cell: Any) -> str:
    if isinstance(cell, float):
        return f"{cell:.12g}"
    text = str(cell).strip()
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def _spans(lines: Sequence[int]) -> list[str]:
    runs: list[list[int]] = []
    for line in sorted(set(map(int, lines))):
        if runs and runs[-1][1] == line - 1:
            runs[-1][1] = line
        else:
            runs.append([line, line])
    return [f"{first}-{last}" if last > first else str(first) for first, last in runs]
