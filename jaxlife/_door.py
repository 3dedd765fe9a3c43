"""The one way from a result up to its display.

`_report` knows the results, and they know nothing of it. A method such as `Fit.plot` hands its
object through here, and the layer above, with pandas and matplotlib, loads only then.
"""

from importlib import import_module
from typing import Any


def display() -> Any:
    """The module `jaxlife._report.views`."""
    return import_module("jaxlife._report.views")


def regressions() -> Any:
    """The module `jaxlife._regression.comparing`, to which `compare` hands a formula."""
    return import_module("jaxlife._regression.comparing")
