"""Route the methods that a user wrote in a family through the traces that a distribution holds."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

import jax
import numpy as np

from jaxlife._families.parametric import Written
from jaxlife._programs.routines import Static
from jaxlife._programs.traces import Edited

Method = Callable[..., Any]


def kept(cls: Any, name: str, method: Method, trial: tuple[float, ...] | None) -> Method:
    """The method, as it was when its distribution's formulas were traced.

    It is traced in advance at the `trial` arguments, if there are any.
    """
    if cls.__module__.startswith("jaxlife."):
        return method
    label = f"{cls.__qualname__}.{name}"
    while label in cls._written:  # a class may have the name of its own base
        label += "'"
    cls._written = cls._written | {label: Written(method, trial)}

    @wraps(method)
    def run(dist: Any, *args: Any, **options: Any) -> Any:
        if dist._is_being_traced or not dist._holds_code:
            return method(dist, *args, **options)
        values = list(dist.params.values())
        call = Static(dist._is_bare), values, *jax.tree.map(_dynamic_if_array, (args, options))
        return dist._kept._traces.run(label, call)

    return run


def kept_closed_form(cls: Any, name: str, method: Method, generic: Method) -> Method:
    """A closed form for a property. If it was not traced before an edit, the property is derived
    from the formulas that were."""
    needs_nothing = generic.__code__.co_argcount == 1
    closed_form = kept(cls, name, method, () if needs_nothing else None)

    @wraps(method)
    def run(dist: Any, *args: Any, **options: Any) -> Any:
        try:
            return closed_form(dist, *args, **options)
        except Edited:
            return generic(dist, *args, **options)

    run.is_kept = True  # type: ignore[attr-defined]
    return method if closed_form is method else run


def inherited(cls: type) -> Mapping[str, Written]:
    return {k: v for base in cls.__mro__ for k, v in vars(base).get("_written", {}).items()}


def _dynamic_if_array(value: Any) -> Any:
    """A whole number may be an order, on which Python branches."""
    return value if isinstance(value, jax.Array | np.ndarray | float) else Static(value)
