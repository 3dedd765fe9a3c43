"""Censoring schemes in general, and those that censor each unit independently of the others."""

import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._data.batch import Pattern
from jaxlife._data.columns import column, refuse
from jaxlife._data.observations import Block, Intervals, Observations, padded_length
from jaxlife._data.population import weighted_quantiles
from jaxlife._families.family import Family
from jaxlife._numerics.logspace import Tails, log, log_failure, log_mass_between
from jaxlife._numerics.quadrature import MEDIUM, nodes, restrict


@dataclass(frozen=True, repr=False)
class Scheme:
    """A rule for what is observed of n units on test.

    A scheme's numbers reach compiled code as a plan, so new values need no new program. The
    static methods take that plan: `_observe` draws one sample, and `_population` gives the
    average sample for each unit, with quadrature nodes for times.
    """

    _fixed_counts: ClassVar[bool] = False
    """Whether every sample has the same number of units in each place."""

    def _pattern(self, n: int) -> Pattern:
        raise NotImplementedError

    def _draw_plan(self, dist: Family, n: int) -> Any:
        raise NotImplementedError

    def _population_plan(self, n: int | None) -> Any:
        raise NotImplementedError

    @staticmethod
    def _observe(dist: Any, plan: Any, key: Array) -> Observations:
        raise NotImplementedError

    @staticmethod
    def _population(dist: Family, plan: Any) -> Observations:
        raise NotImplementedError

    def _identity(self) -> dict[str, Any]:
        """What keys this scheme's random numbers. Stored studies rely on it never changing."""
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return {"scheme": type(self).__name__} | {k: v for k, v in given.items() if v is not None}

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        name, *options = self._identity().items()
        return f"{name[1]}({', '.join(f'{key}={value!r}' for key, value in options)})"


def drawn_length(length: int) -> int:
    """Studies mostly run several small n, where sharing a program saves more than padding costs."""
    return max(64, padded_length(length))


def at_risk_plan(at_risk: np.ndarray) -> np.ndarray:
    """The units at risk before each failure, padded with zeros."""
    return np.pad(at_risk.astype(float), (0, drawn_length(len(at_risk)) - len(at_risk)))


def ordered_lifetimes(dist: Any, at_risk: Array, key: Array) -> Array:
    """Failures in order, without a sort: cumulative hazards are sums of exponential spacings."""
    spacings = _exponentials(key, at_risk.shape) / jnp.where(at_risk > 0, at_risk, jnp.inf)
    return _at_hazard(dist, jnp.cumsum(spacings))


def _exponentials(key: Array, shape: tuple[int, ...]) -> Array:
    return -log(jax.random.uniform(key, shape, minval=jnp.finfo(float).tiny))


def _at_hazard(dist: Any, hazard: Array) -> Array:
    return dist._invert(log_failure(hazard, log(hazard)), -hazard)


def _censor(lifetimes: Array, limits: Array, real: Array) -> Observations:
    failed = lifetimes <= limits
    times = jnp.minimum(lifetimes, limits)
    return Observations(Block(times, 1.0 * (real & failed)), Block(times, 1.0 * (real & ~failed)))


@dataclass(frozen=True, repr=False)
class RandomCensoring(Scheme):
    """Each unit is withdrawn at its own time, drawn independently from `dist`."""

    dist: Family

    def __post_init__(self) -> None:
        if not isinstance(self.dist, Family) or self.dist._shape:
            raise ValueError(
                f"RandomCensoring takes one distribution, such as jl.Exponential(rate=0.1), "
                f"not {self.dist!r}."
            )

    def _pattern(self, n: int) -> Pattern:
        return Pattern.WITHDRAWN

    def _identity(self) -> dict[str, Any]:
        return {"scheme": "RandomCensoring", "dist": repr(self.dist)}

    def __repr__(self) -> str:
        return f"RandomCensoring({self.dist})"

    def _draw_plan(self, dist: Family, n: int) -> Any:
        return at_risk_plan(np.arange(n, 0, -1)), self.dist

    def _population_plan(self, n: int | None) -> Any:
        return self.dist

    @staticmethod
    def _observe(dist: Any, plan: Any, key: Array) -> Observations:
        at_risk, censor = plan
        limits = _at_hazard(censor, _exponentials(jax.random.fold_in(key, 1), at_risk.shape))
        return _censor(ordered_lifetimes(dist, at_risk, key), limits, at_risk > 0)

    @staticmethod
    def _population(dist: Family, plan: Any) -> Observations:
        def before(first: Family, other: Family) -> Block:
            end = other._range.high
            upper = (first.logcdf(end), first.logsf(end)) if math.isfinite(end) else None
            x, weight = weighted_quantiles(first, restrict(rule, None, upper))
            return Block(x, weight * other.sf(x))

        rule = nodes(MEDIUM._replace(step=1 / 64))
        return Observations(before(dist, plan), before(plan, dist))


@dataclass(frozen=True, repr=False)
class ObservedCensoring(Scheme):
    """Random censoring at the given times, with the given chances. The rest is never censored."""

    times: tuple[float, ...]
    chances: tuple[float, ...]

    def _pattern(self, n: int) -> Pattern:
        return Pattern.WITHDRAWN

    def _draw_plan(self, dist: Family, n: int) -> Any:
        return at_risk_plan(np.arange(n, 0, -1)), self._population_plan(n)

    def _population_plan(self, n: int | None) -> Any:
        padding = (0, padded_length(len(self.times) + 1) - len(self.times))
        return np.pad(self.times, padding, mode="edge"), np.pad(self.chances, padding)

    @staticmethod
    def _observe(dist: Any, plan: Any, key: Array) -> Observations:
        at_risk, (times, chances) = plan
        draws = jax.random.uniform(jax.random.fold_in(key, 1), at_risk.shape)
        limits = jnp.append(times, jnp.inf)[jnp.searchsorted(jnp.cumsum(chances), draws)]
        return _censor(ordered_lifetimes(dist, at_risk, key), limits, at_risk > 0)

    @staticmethod
    def _population(dist: Family, plan: Any) -> Observations:
        times, chances = plan
        # The failures before each censoring time, so that no integrand has a step in it.
        unit = nodes(MEDIUM._replace(step=1 / 4), 1)
        early = weighted_quantiles(dist, restrict(unit, None, dist._tails(times)))
        free = weighted_quantiles(dist, nodes(MEDIUM))
        x = jnp.append(early.x, free.x)
        weight = jnp.append(early.weight * chances, free.weight * (1 - chances.sum()))
        return Observations(Block(x, weight), Block(times, chances * jnp.exp(dist._logsf(times))))


@dataclass(frozen=True, repr=False)
class Inspections(Scheme):
    """Units are checked only at `times`, so each failure is known to an interval."""

    times: Any

    def __post_init__(self) -> None:
        times = column(self.times, "times")
        if not len(times):
            raise ValueError("Inspections needs at least one time.")
        refuse(
            ~(np.diff(times, prepend=-np.inf) > 0) | np.isinf(times),
            lambda i: f"The inspection time is {times[i]:g}",
            "List finite times in increasing order.",
        )
        self._set(times=tuple(times.tolist()))

    def _pattern(self, n: int) -> Pattern:
        return Pattern.INTERVAL

    def _draw_plan(self, dist: Family, n: int) -> Any:
        dist._range.check(self.times, "An inspection time")
        return at_risk_plan(np.arange(n, 0, -1)), np.array(self.times)

    def _population_plan(self, n: int | None) -> Any:
        return np.array(self.times)

    @staticmethod
    def _observe(dist: Any, plan: Any, key: Array) -> Observations:
        at_risk, times = plan
        failed = ordered_lifetimes(dist, at_risk, key) <= times[:, None]
        by_then = (failed & (at_risk > 0)).sum(1).astype(float)
        return _grouped(times, by_then[:1], jnp.diff(by_then), at_risk[0] - by_then[-1:])

    @staticmethod
    def _population(dist: Family, plan: Any) -> Observations:
        log_p, log_q = dist._tails(plan)
        starts: Tails = log_p[:-1], log_q[:-1]
        between = jnp.exp(log_mass_between(starts, (log_p[1:], log_q[1:])))
        return _grouped(plan, jnp.exp(log_p[:1]), between, jnp.exp(log_q[-1:]))


def _grouped(times: Array, first: Array, between: Array, last: Array) -> Observations:
    return Observations(
        right=Block(times[-1:], last),
        left=Block(times[:1], first),
        interval=Intervals(times[:-1], times[1:], between) if len(times) > 1 else None,
    )
