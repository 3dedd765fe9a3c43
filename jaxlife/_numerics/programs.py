"""Compiled programs that threads can share."""

import threading
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")

_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


class Program:
    """A jitted function that compiles once for each input shape, however many threads ask."""

    def __init__(self, function: Callable[..., Any]) -> None:
        on_cpu = jax.default_backend() == "cpu"
        self.function = function
        self._jitted = jax.jit(function, compiler_options=_CPU_OPTIONS if on_cpu else None)
        self._ready: set[Any] = set()
        self._locks: dict[Any, threading.Lock] = {}

    def __call__(self, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        signature = structure, shapes, jax.config.jax_default_device
        if signature in self._ready:
            return self._jitted(*args)
        with self._locks.setdefault(signature, threading.Lock()):
            result = self._jitted(*args)
            self._ready.add(signature)
        return result


def shared(build: Callable[..., Result]) -> Callable[..., Result]:
    """Cache a builder by its arguments, so that threads never hold two copies of its result."""
    cached = lru_cache(maxsize=256)(build)
    lock = threading.RLock()

    @wraps(build)
    def get(*args: Any) -> Result:
        with lock:
            return cached(*args)

    return get
