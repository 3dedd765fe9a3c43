"""Notice when something that a user's code reads has changed since that code was traced.

Tracing freezes every global, closed-over value and class attribute that a formula reads. So each
user's family or function has an *edition*: a number that changes whenever any of those does, and
that is part of the key of everything traced from it.
"""

import dis
import sys
import types
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache, partial
from itertools import count
from typing import Any

import numpy as np

_LIBRARIES = {"jax", "jaxlib", "jaxlife", "numpy", "scipy", "pandas", *sys.stdlib_module_names}
_PLAIN = (bool, int, str, bytes, type(None), types.CodeType)
_GLOBALS, _ATTRIBUTES = ("LOAD_GLOBAL", "LOAD_NAME"), ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")
_DEEPEST = 12
_HEAP_TYPE = 1 << 9
_NUMBERS = count(1)
_CLASS_EDITIONS: Counter[tuple[str, str]] = Counter()
"""How many there have been under each name."""


class _Watch:
    def __init__(self, code: Any) -> None:
        self.seen, self.edition = _contents(code), _new_edition(code)


def _new_edition(code: Any) -> int:
    if isinstance(code, type):
        _CLASS_EDITIONS[code.__module__, code.__qualname__] += 1
    return next(_NUMBERS)


def redefinitions() -> int:
    """How often a user's class has been changed, or replaced by another of the same name."""
    return _CLASS_EDITIONS.total() - len(_CLASS_EDITIONS)


_watch = lru_cache(maxsize=512)(_Watch)


def edition(code: Any) -> int:
    """The current edition of a class or function. A library's own is always 0."""
    if code is None or _is_library(code) and not _wraps(code):
        return 0
    watch, now = _watch(code), _contents(code)
    if now != watch.seen:
        watch.seen, watch.edition = now, _new_edition(code)
    return watch.edition


@contextmanager
def running(code: Any) -> Iterator[None]:
    """What the code changes by being traced, such as a count of its calls, is no new edition."""
    is_watched = edition(code)
    yield
    if is_watched:
        _watch(code).seen = _contents(code)


def _is_library(value: Any) -> bool:
    is_module = isinstance(value, types.ModuleType)
    name = value.__name__ if is_module else getattr(value, "__module__", "builtins")
    # A class that is made by `exec` with no module of its own claims to be built in.
    is_orphan = isinstance(value, type) and name == "builtins" and value.__flags__ & _HEAP_TYPE
    return not is_orphan and str(name).partition(".")[0] in _LIBRARIES


def _wraps(value: Any) -> bool:
    return isinstance(value, partial) or hasattr(value, "__wrapped__")


def _contents(code: Any) -> list[Any]:
    found: list[Any] = []
    visited: dict[Any, Any] = {}

    def visit(value: Any, names: frozenset[str], depth: int) -> None:
        if isinstance(value, _PLAIN):
            found.append(value)
        elif isinstance(value, float | complex | np.generic):
            found.append(repr(value))  # NaN would never equal itself
        elif hasattr(type(value), "__array__") and hasattr(value, "shape"):
            found.append(_digest(value))
        elif depth < _DEEPEST and (key := (id(value), _is_module(value) and names)) not in visited:
            visited[key] = value
            if isinstance(value, types.FunctionType):
                names = _names(value.__code__, _ATTRIBUTES)
            parts = _parts(value, names)
            found.append(len(parts) if parts else id(value))
            for part in parts:
                visit(part, names, depth + 1)

    visit(code, frozenset(), 0)
    return found


def _is_module(value: Any) -> bool:
    return isinstance(value, types.ModuleType)


def _digest(array: Any) -> Any:
    try:
        values = np.asarray(array)
    except Exception:  # a tracer, a key or a deleted array
        return id(array)
    return values.shape, values.dtype, hash(values.tobytes())


@lru_cache(maxsize=1024)
def _names(code: types.CodeType, reading: tuple[str, ...]) -> frozenset[str]:
    """The names that it reads in these ways. `self.shape` does not read a global called `shape`."""
    own = (step.argval for step in dis.get_instructions(code) if step.opname in reading)
    inner = (_names(part, reading) for part in code.co_consts if isinstance(part, types.CodeType))
    return frozenset(own).union(*inner)


def _parts(value: Any, names: frozenset[str]) -> list[Any]:
    """What can be reached from a value. Of a module, only the names in the code that reads it."""

    def named(namespace: Mapping[str, Any], wanted: frozenset[str] = names) -> list[Any]:
        return [namespace[name] for name in wanted if name in namespace]

    match value:
        case Mapping():
            return [0, *value.keys(), *value.values()]
        case list() | tuple() | set() | frozenset():
            return [0, *value]
        case types.ModuleType():
            return [] if _is_library(value) else named(vars(value))
        case types.MethodType():
            return [value.__func__, value.__self__]
        case partial():
            return [value.func, value.args, value.keywords]
        case property():
            return [value.fget]
        case type():
            own = [vars(base) for base in value.__mro__ if not _is_library(base)]
            return [v for space in own for k, v in space.items() if k[:2] != "__" or callable(v)]
        case _ if callable(value) and hasattr(value, "__wrapped__") and _is_library(type(value)):
            if not isinstance(value, types.FunctionType) or _is_library_code(value):
                return [value.__wrapped__]
    if isinstance(value, types.FunctionType):
        if _is_library_code(value):
            return []
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != _EMPTY_CELL]
        defaults = value.__defaults__, value.__kwdefaults__
        return [
            value.__code__,
            *defaults,
            *cells,
            *named(value.__globals__, _names(value.__code__, _GLOBALS)),
        ]
    if isinstance(value, types.SimpleNamespace) or not _is_library(type(value)):
        slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
        return [type(value), *getattr(value, "__dict__", {}).values(), *slots]
    return named(getattr(value, "__dict__", {}))


def _is_library_code(function: types.FunctionType) -> bool:
    """Where it was written: a wrapper takes on the `__module__` of what it wraps."""
    return str(function.__globals__.get("__name__")).partition(".")[0] in _LIBRARIES


_EMPTY_CELL = types.CellType()
