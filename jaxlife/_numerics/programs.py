"""Compiled programs that threads can share."""

import threading
from collections.abc import Callable
from functools import lru_cache, wraps
from pathlib import Path
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Our own threads fill the cores, and our sums are short: splitting either only adds overhead.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}
# The older code generator compiles a third faster, and its code runs slower. JAX later drops it.
_BRIEF_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


class Program:
    """A jitted function that compiles once for each input shape, however many threads ask.

    A `brief` program is one whose running time does not matter beside its compiling time.
    """

    def __init__(self, function: Callable[..., Any], brief: bool = False) -> None:
        on_cpu = jax.default_backend() == "cpu"
        options = _CPU_OPTIONS | (_BRIEF_OPTIONS if brief else {})
        self.function = function
        self._jitted = jax.jit(function, compiler_options=options if on_cpu else None)
        self._ready: set[Any] = set()
        self._locks: dict[Any, threading.Lock] = {}

    def __call__(self, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        signature = structure, shapes, jax.default_device.value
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


def use_cache(folder: Any = None) -> Path:
    """Keep compiled programs on disk, so that later processes start faster. Returns the folder.

    The default is JAX's own setting if it has one, and otherwise the user's cache folder. The
    cache holds code, so it must not be a folder that others can write to.
    """
    from jax.experimental.compilation_cache import compilation_cache
    from platformdirs import user_cache_path

    path = Path(
        folder or jax.config.values["jax_compilation_cache_dir"] or user_cache_path("jaxlife")
    )
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    # JAX's default leaves out whatever compiles in under a second, which is most of ours.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()
    return path
