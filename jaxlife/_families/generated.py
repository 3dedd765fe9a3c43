"""The machinery by which a generator turns one family into another."""

from itertools import count
from typing import Any, ClassVar

from jax import Array

from jaxlife._families.family import Family, require_family
from jaxlife._families.ranges import Range
from jaxlife._families.recipes import Recipe, composed
from jaxlife._numerics.logspace import Tails


class Generated(Family):
    """A family whose CDF is T(G), for a base CDF G and an increasing map T of (0, 1).

    A generator declares T's parameters in `_added`, and T itself in the three static methods.
    Each takes those parameters' values, then the two log-tails of its argument.
    """

    _added: ClassVar[dict[str, Range]]
    _base_family: ClassVar[type[Family]]
    _map: ClassVar[Any]
    _unmap: ClassVar[Any]
    _log_slope: ClassVar[Any]
    _map_integrates: ClassVar[bool] = False

    def __init_subclass__(cls, base: type[Family] | None = None) -> None:
        if base is not None:
            cls._base_family, cls.support = base, base.support
            cls._inverts_directly = cls._inverts_directly and base._inverts_directly
            added = {_unused(name, base): limits for name, limits in cls._added.items()}
            cls._declare({**added, **base._ranges})
            cls._power = cls._power and cls.parameters[0]
        super().__init_subclass__()

    @classmethod
    def _edition(cls) -> Any:
        return super()._edition(), cls._base_family._edition()

    @classmethod
    def _integrates_tails(cls) -> bool:
        return cls._map_integrates and not cls._base_family._integrates_tails()

    @classmethod
    def _integrates_anywhere(cls) -> bool:
        return cls._map_integrates or cls._base_family._integrates_anywhere()

    @property
    def _own(self) -> list[Array]:
        return list(self.params.values())[: len(self._added)]

    @property
    def _base(self) -> Family:
        return self._base_family._of(list(self.params.values())[len(self._added) :], self._is_hasty)

    def logpdf(self, x: Array) -> Array:
        base = self._base
        return base._logpdf(x) + self._log_slope(*self._own, *base._tails(x))

    def _tails(self, x: Array) -> Tails:
        return self._map(*self._own, *self._base._tails(x))

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return self._base._invert(*self._unmap(*self._own, log_p, log_q))


def generate(generator: type[Generated], maker: Any, base: type[Family]) -> type[Family]:
    """The family that the public function `maker` makes of `base`."""
    title = f"{maker.__name__}({require_family(base).__name__})"
    return composed(generator, title, Recipe(maker, (base,)), base=base)


def _unused(name: str, base: type[Family]) -> str:
    """The base keeps its names; a clashing new parameter takes the first free suffix."""
    if name not in base.parameters:
        return name
    return next(f"{name}_{k}" for k in count(2) if f"{name}_{k}" not in base.parameters)
