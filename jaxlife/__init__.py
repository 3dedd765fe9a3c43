"""Likelihood inference and Monte Carlo studies for lifetime distributions, in JAX.

Importing jaxlife turns on float64 in JAX, unless `JAX_ENABLE_X64` is set.
"""

import importlib as _importlib
import os as _os
import sys as _sys
import typing as _typing

__version__ = "0.1.0"

_ON_REQUEST = ("plots", "papers")


def _is_the_command() -> bool:
    """The command line parses its arguments before it loads JAX, so that help is instant."""
    program = _sys.argv[0] if _sys.argv else ""
    if program == "-m":
        return _sys.orig_argv[-len(_sys.argv)] == "jaxlife"
    return _os.path.basename(program) in ("jaxlife", "jaxlife.exe")


if _typing.TYPE_CHECKING:
    from jaxlife import papers as papers
    from jaxlife import plots as plots
    from jaxlife._api import *  # noqa: F403
    from jaxlife._families.catalogue import *  # noqa: F403
else:
    if not _is_the_command():
        from jaxlife._api import *  # noqa: F403
        from jaxlife._api import __all__ as __all__

    def __getattr__(name: str) -> _typing.Any:
        if name in (*_ON_REQUEST, "datasets", "special"):
            return _importlib.import_module(f"jaxlife.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = _importlib.import_module("jaxlife._api")
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module 'jaxlife' has no attribute {name!r}")
