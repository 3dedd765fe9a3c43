"""Two ways of computing something once, and the freeing of what is no longer used."""

import gc
import threading
import weakref
from collections.abc import Callable
from functools import wraps
from typing import Any, Generic, TypeVar

import jax

from jaxlife._programs.settings import usual_settings

Result = TypeVar("Result")

_MOST_KEPT = 256
_NEW_CODE_IN_A_GENERATION = 24
_TAKING_DISTRIBUTIONS = (
    "jaxlife._families",
    "jaxlife._programs.routines",
    "jaxlife._inference.spelling",
)
"""The modules whose jitted functions keep a trace for each family."""


class _Store:
    """Results by their arguments, with the latest used last, and the generation of that use."""

    generation = new_code = 0
    everywhere: "weakref.WeakSet[_Store]" = weakref.WeakSet()
    listing = threading.Lock()

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.entries: dict[Any, tuple[Any, int]] = {}
        with _Store.listing:
            _Store.everywhere.add(self)

    def drop_unused(self) -> None:
        """Waiting for a store that is building could deadlock, so that one is left for later."""
        if self.lock.acquire(blocking=False):
            self.entries = {k: v for k, v in self.entries.items() if v[1] >= _Store.generation}
            self.lock.release()


def shared(build: Callable[..., Result]) -> Callable[..., Result]:
    """Cache a builder by its arguments, so that threads never hold two copies of its result."""
    store = _Store()

    @wraps(build)
    def get(*args: Any) -> Result:
        key = jax.enable_x64.value, *args
        with store.lock:
            if (entry := store.entries.pop(key, None)) is not None:
                result = entry[0]
            else:
                _free_unused()
                with usual_settings():
                    result = build(*args)
            store.entries[key] = result, _Store.generation
            if len(store.entries) > _MOST_KEPT:
                del store.entries[next(iter(store.entries))]
            return result

    return get


def count_new_code() -> None:
    """Note a new family or model, or a new version of one."""
    _Store.new_code += 1


def _free_unused() -> None:
    """JAX never lets go of a family's class, so nothing traced from it is freed by itself.

    After every few new families, what has not been used since the last time is dropped. Whatever
    is wanted again is only traced again.
    """
    generation = _Store.new_code // _NEW_CODE_IN_A_GENERATION
    if generation == _Store.generation:
        return
    with _Store.listing:
        stores = list(_Store.everywhere)
    for store in stores:
        store.drop_unused()
    _Store.generation = generation
    jitted: Any = type(jax.jit(abs))
    for function in [found for found in gc.get_objects() if type(found) is jitted]:
        if str(function.__module__).startswith(_TAKING_DISTRIBUTIONS):
            function.clear_cache()


class lazy(Generic[Result]):
    """`functools.cached_property`, which in Python 3.11 makes all instances wait on one lock."""

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))
