"""Samples pickled by version 0.1.0 look for their schemes here and in `life_tests`."""

from jaxlife._data.life_tests import __getattr__ as __getattr__
