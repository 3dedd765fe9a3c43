"""Paths as users give them, and writing that never leaves half a file."""

import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_SCRATCH = ".partial"


def is_url(path: Any) -> bool:
    return isinstance(path, str) and re.match(r"[A-Za-z][\w+.:-]+://", path) is not None


def as_path(path: Any, name: str = "path") -> Path:
    """A local path, with `~` expanded. `name` is the argument that it was given as."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`{name}` must be a path, not a {type(path).__name__}.")
    if is_url(path):
        raise ValueError(f"`{name}` is the URL {path}. Give a local path, and copy the files.")
    return Path(os.path.expanduser(path))


@contextmanager
def atomically(path: Path, *, replace: bool = True) -> Iterator[Path]:
    """A scratch file of the same name, which becomes `path` only once it is whole and on disk.

    Without `replace`, one writer of several succeeds, and the others get `FileExistsError`.
    """
    try:
        with _scratch(path, replace) as scratch:
            yield scratch
    except OSError as error:
        if error.errno is None or error.filename and _SCRATCH not in str(error.filename):
            raise
        # A full disk names no file, and other errors name the scratch file.
        raise OSError(error.errno, error.strerror, str(path)) from None


@contextmanager
def _scratch(path: Path, replace: bool) -> Iterator[Path]:
    if replace and _must_be_written_in_place(path):
        yield path
        return
    target = Path(os.path.realpath(path))  # a link stays a link
    folder = target.with_name(f".{uuid.uuid4().hex}{_SCRATCH}")
    folder.mkdir()
    try:
        yield (scratch := folder / path.name)
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if replace:
            with suppress(OSError):
                shutil.copymode(target, scratch)
            scratch.replace(target)
        else:
            _create(scratch, target)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def destination(given: Any) -> Iterator[Any]:
    """Where pandas should write: a scratch file for a local path, and otherwise what was given."""
    if isinstance(given, str | os.PathLike) and not is_url(given) and not hasattr(given, "write"):
        with atomically(as_path(given)) as scratch:
            yield scratch
    else:
        yield given


def _must_be_written_in_place(path: Path) -> bool:
    """True of a pipe, a device, and a file in a locked folder. A read-only file is refused."""
    if not path.exists():
        return False
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "This is a folder; give a file's name", str(path))
    if not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is read-only; give another name", str(path))
    is_stream = not path.is_file() or path.parent.as_posix() in ("/dev", "/dev/fd")
    return is_stream or not os.access(path.resolve().parent, os.W_OK)


def _create(scratch: Path, target: Path) -> None:
    try:
        os.link(scratch, target)
    except FileExistsError:
        raise
    except OSError:  # a file system without links
        with target.open("xb") as file:
            file.write(scratch.read_bytes())
