"""A folder that a report is written to, without the loss of anything else in it.

A record in the folder lists what the report wrote, with each file's digest. Only a file that still
has its digest is replaced. Any other that is in the way, the user's own or one that they have since
edited, is renamed.
"""

import hashlib
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryFile

from jaxlife._files import atomically

RECORD = ".jaxlife-report.json"
_FORMAT = {"format": "jaxlife-report-files", "version": 1}
_MOST_NAMED = 3


class Folder:
    """It is made at once, so that one that cannot be written wastes no work."""

    def __init__(self, path: Path, title: str) -> None:
        path.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=path).close()
        self.path, self._head = path, _FORMAT | {"title": title}
        self._digests: dict[str, str] = {}
        self._moved: list[str] = []
        with suppress(OSError, ValueError, TypeError, KeyError):  # then nothing is known to be ours
            record = json.loads((path / RECORD).read_bytes())
            if all(record[key] == value for key, value in self._head.items()):
                self._digests = dict(record["files"])

    def is_foreign(self, name: str) -> bool:
        """Whether there is a file of this name that the report did not leave as it is."""
        path = self.path / name
        return path.is_file() and _digest(path) != self._digests.get(name)

    def make_way(self, name: str) -> None:
        if self.is_foreign(name):
            path = self.path / name
            spare = (path.with_stem(f"{path.stem}-old{k}") for k in count(1))
            self._moved.append(path.rename(next(new for new in spare if not new.exists())).name)

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        self.make_way(name)
        with atomically(self.path / name) as scratch:
            yield scratch
        self._digests[name] = _digest(self.path / name)

    def write(self, name: str, content: str | bytes) -> None:
        with self.writing(name) as scratch:
            scratch.write_bytes(
                content.encode(errors="replace") if isinstance(content, str) else content
            )

    def settle(self) -> None:
        """Store the record, and say what was renamed."""
        with atomically(self.path / RECORD) as scratch:
            record = self._head | {"files": self._digests}
            scratch.write_text(json.dumps(record, indent=1, sort_keys=True))
        moved, self._moved = self._moved, []
        if moved:
            warnings.warn(
                f"{self.path} held files of the same names as this report's. They are kept as "
                f"{', '.join(moved[:_MOST_NAMED])}{' and so on' * (len(moved) > _MOST_NAMED)}.",
                stacklevel=4,
            )


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
