"""Turn on float64 in JAX without loading it, so that `jaxlife --help` need not wait for JAX."""

import importlib.util
import os
import sys
from typing import Any


def use_float64() -> None:
    """At once if JAX is loaded, and otherwise as soon as it is, by whatever code."""
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        sys.meta_path.insert(0, _AfterJax())


class _AfterJax:
    """Leaves every import as it is, but adds one step to the end of JAX's."""

    _is_searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "jax" or self._is_searching:
            return None
        self._is_searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._is_searching = False
        if spec is not None:
            load = spec.loader.exec_module

            def load_and_configure(module: Any) -> None:
                load(module)
                if module.__name__ == name:
                    use_float64()

            spec.loader.exec_module = load_and_configure
        return spec
