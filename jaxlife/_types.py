"""Names for the kinds of value that pass between NumPy and JAX."""

from typing import Any, TypeAlias

Floats: TypeAlias = Any
"""A NumPy array on the host, or a JAX array in a traced program. The same code serves both."""

PyTree: TypeAlias = Any
"""Arrays, nested in tuples, lists, dicts and registered classes."""
