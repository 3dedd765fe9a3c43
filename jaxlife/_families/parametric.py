"""Named, constrained parameters that make a class an immutable pytree."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlife._families.ranges import Range, Vector
from jaxlife._messages import unknown_name
from jaxlife._programs.editions import edition

SKETCH = 2
"""Unchecked and of low precision: four digits will do for the choice of a start."""


class Parametric:
    """Collects the parameters declared in a subclass, and gives it a constructor."""

    _ranges: ClassVar[dict[str, Range]] = {}
    parameters: ClassVar[tuple[str, ...]] = ()
    """The parameters' names, in declared order."""
    _is_unchecked: int = False
    """Whether a quadrature is spared its checks, as it is on the way to an optimum; or `SKETCH`."""
    _is_bare = False
    """Whether it is the `self` of a user's formula, which is being read."""

    def __init_subclass__(cls) -> None:
        declared: dict[str, Range] = {}
        for name, value in list(vars(cls).items()):
            if type(value) in (Range, Vector) and not name.startswith("_"):
                declared |= cls._elements(name, value)
        cls._declare({**cls._ranges, **declared})
        jax.tree_util.register_pytree_with_keys(
            cls, _flatten, lambda static, values: cls._of(values, static[1])
        )

    @classmethod
    def _elements(cls, name: str, declared: Range | Vector) -> dict[str, Range]:
        if isinstance(declared, Vector):
            raise ValueError(
                f"{cls.__name__}'s {name} is a vector, which only a jl.Model can have. Declare a "
                "parameter for each element."
            )
        return {name: declared}

    @classmethod
    def _by_element(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """The same values, with each element of a vector under its own name."""
        return dict(given)

    @classmethod
    def _declare(cls, ranges: dict[str, Range]) -> None:
        cls._ranges, cls.parameters = ranges, tuple(ranges)
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        signature = inspect.Signature([inspect.Parameter(name, kind) for name in ranges])
        cls.__signature__ = signature  # type: ignore[attr-defined]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        family, names = type(self).__name__, self.parameters
        self._check_names(kwargs)
        given = dict(zip(names, args), **kwargs)
        if len(given) != len(args) + len(kwargs) or len(given) != len(names):
            wanted = f"one value for each of {', '.join(names)}" if names else "no values"
            raise ValueError(
                f"{family} takes {wanted}, but got {len(args) + len(kwargs)} for: "
                f"{', '.join(given) or 'none'}.{self._on_constants()}"
            )
        self.__dict__.update({name: self._checked(name, given[name]) for name in names})

    @classmethod
    def _of(cls, values: Iterable[Any], is_unchecked: int = False) -> Self:
        """An instance from values in declared order, unchecked."""
        instance = object.__new__(cls)
        instance.__dict__.update(zip(cls.parameters, values))
        if is_unchecked:
            instance.__dict__["_is_unchecked"] = is_unchecked
        return instance

    @classmethod
    def _edition(cls) -> Any:
        """It goes into the pytree's structure, so JAX's own caches see it too."""
        return edition(cls)

    @classmethod
    def _check_names(cls, names: Iterable[str]) -> None:
        for name in names:
            if name in cls._constants():
                raise ValueError(f"{cls.__name__} has no parameter {name!r}.{cls._on_constants()}")
            if name not in cls._ranges:
                raise unknown_name(f"{cls.__name__} parameter", name, cls.parameters)

    @classmethod
    def _constants(cls) -> dict[str, Any]:
        """The plain numbers in its body, which a user may have meant as parameters."""
        found = {name: getattr(cls, name, None) for name in dir(cls) if not name.startswith("_")}
        return {name: value for name, value in found.items() if isinstance(value, int | float)}

    @classmethod
    def _on_constants(cls) -> str:
        if not (constants := cls._constants()):
            return ""
        lines = ", ".join(f"`{name} = {value}`" for name, value in constants.items())
        return (
            f" In its class, {lines} makes a constant. For a parameter, write "
            f"{next(iter(constants))} = jl.positive(), jl.real() or jl.between(lo, hi)."
        )

    @classmethod
    def _checked(cls, name: str, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            return value.astype(float)
        what = f"{cls.__name__}'s {name}"
        try:
            values = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(f"{what} is {value!r}; it must be a number.") from None
        cls._ranges[name].check(values, what)
        return jnp.asarray(values) if values.ndim else float(values)

    @property
    def params(self) -> dict[str, Any]:
        """The parameters' values, by name."""
        return {name: self.__dict__[name] for name in self.parameters}

    @property
    def _shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(jnp.shape(value) for value in self.params.values()))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A distribution is immutable; make a new {type(self).__name__}.")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            map(np.array_equal, jax.tree.leaves(self), jax.tree.leaves(other))
        )

    def __hash__(self) -> int:
        return hash((type(self), *(np.asarray(v).tobytes() for v in self.params.values())))

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value}" for name, value in self.params.items())
        return f"{type(self).__name__}({values})"


def _flatten(instance: Parametric) -> tuple[list[tuple[Any, Any]], Any]:
    key = jax.tree_util.GetAttrKey
    leaves = [(key(name), value) for name, value in instance.params.items()]
    return leaves, (instance._edition(), vars(instance).get("_is_unchecked", False))
