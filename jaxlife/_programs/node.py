"""One step of a circuit."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(eq=False, slots=True)
class Node:
    """One operation. Its name is a JAX primitive's, or "input", "constant" or "item"."""

    name: str
    shape: tuple[int, ...]
    dtype: Any
    inputs: tuple["Node", ...] = ()
    params: dict[str, Any] = field(default_factory=dict)
    primitive: Any = None
    value: Any = None
    """A constant's array, or the one number that fills it. For an item, its index."""
    source: object = None
    """The traceback of the line that it was traced from, if that is known."""

    def is_all(self, number: float) -> bool:
        return self.name == "constant" and self.value.ndim == 0 and self.value == number
