"""What every censoring scheme provides."""

import reprlib
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

from jaxlife._data.batch import Pattern
from jaxlife._data.observations import Observations
from jaxlife._families.family import Family
from jaxlife._families.law import Law
from jaxlife._schemes.randomness import Key


class Rule(NamedTuple):
    """A scheme, as the rest of jaxlife sees it.

    Its numbers reach traced code as a *plan*, so that new values need no new program.
    """

    pattern: Callable[[int], Pattern]
    """How its samples of n units are incomplete."""
    lifetimes_drawn: Callable[[Family, int], int]
    """How many of n units' lifetimes a sample needs, which decides the memory that it takes."""
    draw_plan: Callable[[Family, int, int], Any]
    """For n units of a distribution, with arrays padded to at least some length."""
    observe: Callable[[Law, Any, Key], Observations]
    """One sample, with its failures in order."""
    population_plan: Callable[[int | None], Any]
    population: Callable[[Law, Any], Observations]
    """The average sample for each unit, with quadrature nodes for times."""
    has_fixed_counts: bool
    """Whether every sample has the same number of units in each place."""
    identity: dict[str, Any]
    """What keys its random numbers. Stored studies rely on this never changing."""


@dataclass(frozen=True, repr=False)
class Scheme:
    """A rule for what is observed of n units on test. Its private members make up its `Rule`."""

    _fixed_counts: ClassVar[bool] = False

    def _pattern(self, n: int) -> Pattern:
        raise NotImplementedError

    def _lifetimes_drawn(self, dist: Family, n: int) -> int:
        return n

    def _draw_plan(self, dist: Family, n: int, least: int) -> Any:
        raise NotImplementedError

    def _population_plan(self, n: int | None) -> Any:
        raise NotImplementedError

    @staticmethod
    def _observe(law: Law, plan: Any, key: Key) -> Observations:
        raise NotImplementedError

    @staticmethod
    def _population(law: Law, plan: Any) -> Observations:
        raise NotImplementedError

    def _identity(self) -> dict[str, Any]:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return {"scheme": type(self).__name__} | {k: v for k, v in given.items() if v is not None}

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        name, *options = self._identity().items()
        return f"{name[1]}({', '.join(f'{key}={value!r}' for key, value in options)})"


def brief(value: Any) -> str:
    """A value for a message, however long or deeply nested it is."""
    shortener = reprlib.Repr()
    shortener.maxlevel, shortener.maxother = 2, 80
    return shortener.repr(value)


def rule_of(scheme: Scheme) -> Rule:
    return Rule(
        pattern=scheme._pattern,
        lifetimes_drawn=scheme._lifetimes_drawn,
        draw_plan=scheme._draw_plan,
        observe=scheme._observe,
        population_plan=scheme._population_plan,
        population=scheme._population,
        has_fixed_counts=scheme._fixed_counts,
        identity=scheme._identity(),
    )
