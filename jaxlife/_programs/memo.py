"""Two ways of computing something once."""

import threading
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, Generic, TypeVar

import jax

Result = TypeVar("Result")


def shared(build: Callable[..., Result]) -> Callable[..., Result]:
    """Cache a builder by its arguments, so that threads never hold two copies of its result."""
    lock = threading.RLock()

    @lru_cache(maxsize=256)
    def cached(in_float64: bool, *args: Any) -> Result:
        return build(*args)

    @wraps(build)
    def get(*args: Any) -> Result:
        with lock:
            return cached(jax.enable_x64.value, *args)

    return get


class lazy(Generic[Result]):
    """`functools.cached_property`, which in Python 3.11 makes all instances wait on one lock."""

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))
