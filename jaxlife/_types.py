"""Names for the kinds of value that pass between NumPy and JAX."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

from jax.typing import ArrayLike

Floats: TypeAlias = Any
"""A NumPy array on the host, or a JAX array in a traced program. The same code serves both."""

PyTree: TypeAlias = Any
"""Arrays, nested in tuples, lists, dicts and registered classes."""

Numbers: TypeAlias = ArrayLike | Sequence[float]
"""One number or several, as a user gives them. They may be traced."""

Named: TypeAlias = Mapping[str, Numbers]
"""Values for some parameters, by name."""


class Table(Protocol):
    """Columns by name: a dict, or a DataFrame."""

    def __getitem__(self, name: str, /) -> Floats: ...

    def __contains__(self, name: object, /) -> bool: ...

    def __iter__(self) -> Iterator[str]: ...
