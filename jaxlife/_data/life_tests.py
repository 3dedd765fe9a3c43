"""Samples pickled by version 0.1.0 look for their schemes here and in `schemes`."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    if name[0].isupper():
        for module in ("life_tests", "by_rank", "progressive", "independent"):
            if found := getattr(import_module(f"jaxlife._schemes.{module}"), name, None):
                return found
    raise AttributeError(name)
