"""Priors: as users write them, and as one log-density over a model's free parameters."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._bayes.jeffreys import Jeffreys
from jaxlife._estimators.base import UsersFunction
from jaxlife._families.law import FamilyLaw
from jaxlife._families.parameters import (
    ParameterMap,
    cache_key_of,
    is_one_distribution,
    support_of,
    with_kept_formulas,
)
from jaxlife._families.ranges import LINE, Range
from jaxlife._families.user_model import element_names
from jaxlife._messages import brief, unknown_name
from jaxlife._numerics.logspace import log
from jaxlife._programs.memo import lazy, shared
from jaxlife._programs.routines import call_on_host

_FOR_EACH = ("reciprocal", "flat")
_PEAK_REACH, _PEAK_POINTS, _PEAK_ZOOMS = 30.0, 241, 3
_EXAMPLE = '{"shape": jl.Gamma(shape=2, rate=1), "scale": "reciprocal"}'


@dataclass(frozen=True)
class Factor:
    """One parameter's prior. This one is flat."""

    @property
    def support(self) -> Range:
        return LINE

    def log_density(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def mass(self, within: Range) -> float:
        """NaN if it is not known to be finite."""
        return math.nan

    def middle(self, within: Range) -> float:
        """A typical value of it, as a coordinate that spans `within`. NaN if it has none."""
        return math.nan

    def __str__(self) -> str:
        return "flat"


@dataclass(frozen=True)
class _Reciprocal(Factor):
    def log_density(self, x: Array) -> Array:
        return -log(x)

    def __str__(self) -> str:
        return "reciprocal"


@dataclass(frozen=True)
class _OurDistribution(Factor):
    dist: Any
    cache_key: object = None

    @property
    def support(self) -> Range:
        return Range(*map(float, self.dist.support))

    def log_density(self, x: Array) -> Array:
        return FamilyLaw(self.dist).log_density(x)

    def mass(self, within: Range) -> float:
        if within == self.support:
            return 1.0
        return float(self.dist.sf(within.low) - self.dist.sf(within.high))

    def middle(self, within: Range) -> float:
        return _peak(partial(call_on_host, self.log_density), within)

    def __str__(self) -> str:
        return repr(self.dist)


@dataclass(frozen=True)
class _SciPyDistribution(Factor):
    """A frozen one, whose namesake in `jax.scipy.stats` can be traced."""

    name: str
    args: tuple[float, ...]
    options: tuple[tuple[str, float], ...]
    frozen: Any = field(compare=False)

    @property
    def support(self) -> Range:
        return Range(*map(float, self.frozen.support()))

    def log_density(self, x: Array) -> Array:
        return _jax_namesake(self.name).logpdf(x, *self.args, **dict(self.options))

    def mass(self, within: Range) -> float:
        return float(self.frozen.sf(within.low) - self.frozen.sf(within.high))

    def middle(self, within: Range) -> float:
        return _peak(self.frozen.logpdf, within)

    def __str__(self) -> str:
        words = [*map(str, self.args), *(f"{key}={value}" for key, value in self.options)]
        return f"{self.name}({', '.join(words)})"


def _peak(log_density: Callable[[np.ndarray], Any], within: Range) -> float:
    """The mode in the coordinate, by finer and finer grids. A median would take a root finder."""
    u = np.sinh(np.linspace(-_PEAK_REACH, _PEAK_REACH, _PEAK_POINTS))
    with np.errstate(all="ignore"):
        for _ in range(_PEAK_ZOOMS):
            heights = log_density(within.constrain(u, np)) + within.log_slope(u, np)
            best = np.where(np.isfinite(heights), heights, -np.inf).argmax()
            low, high = u.take([best - 1, best + 1], mode="clip")
            u = np.linspace(low, high, _PEAK_POINTS)
    return float(u.mean()) if np.isfinite(heights[best]) else math.nan


Stated = tuple[tuple[str, Factor], ...] | Factor | UsersFunction | str
"""A prior that has been checked as far as it can be without a family. The string is Jeffreys's."""


def stated(prior: Any) -> Stated:
    if isinstance(prior, Mapping):
        named: list[tuple[str, Any]] = []
        for name, each in prior.items():
            is_vector = isinstance(each, list) and not any(isinstance(x, int | float) for x in each)
            named += (
                [(f"{name}[{i}]", x) for i, x in enumerate(each)] if is_vector else [(name, each)]
            )
        return tuple((str(name), _factor(each, f" for {name}")) for name, each in named)
    if isinstance(prior, str):
        if prior.lower() not in (*_FOR_EACH, "jeffreys"):
            raise unknown_name("prior", prior, (*_FOR_EACH, "jeffreys"))
        return "jeffreys" if prior.lower() == "jeffreys" else _factor(prior, "")
    if callable(prior) and not isinstance(prior, type) and not hasattr(prior, "logpdf"):
        return UsersFunction(prior)
    raise ValueError(
        f"The prior is {brief(prior)}. Give one for each parameter, as in {_EXAMPLE}; or for all "
        'of them "reciprocal", "flat", "jeffreys" or a function that returns a log-density.'
    )


def in_words(prior: Stated) -> str:
    if isinstance(prior, tuple):
        return ", ".join(f"{name} ~ {factor}" for name, factor in prior)
    if isinstance(prior, UsersFunction):
        return getattr(prior.function, "__name__", "function")
    return str(prior)


def _factor(prior: Any, whose: str) -> Factor:
    if isinstance(prior, str):
        if prior.lower() not in _FOR_EACH:
            raise unknown_name(f"prior{whose},", prior, (*_FOR_EACH, "a distribution"))
        return Factor() if prior.lower() == "flat" else _Reciprocal()
    if is_one_distribution(prior):
        traits = support_of(prior)
        if traits.has_atom or traits.is_discrete or traits.is_defective:
            raise ValueError(f"The prior{whose} is {prior}, which has no density. Choose another.")
        return _OurDistribution(with_kept_formulas(prior), cache_key_of(prior))
    if type(prior).__name__ == "rv_continuous_frozen":
        name = prior.dist.name
        if not hasattr(_jax_namesake(name), "logpdf"):
            raise ValueError(
                f"The prior{whose} is SciPy's {name}, which jax.scipy.stats lacks. Use a jaxlife "
                "distribution, or write it as a jl.Family."
            )
        options = tuple((key, float(value)) for key, value in sorted(prior.kwds.items()))
        return _SciPyDistribution(name, tuple(map(float, prior.args)), options, prior)
    raise ValueError(
        f"The prior{whose} is {brief(prior)}. Give one distribution, such as "
        'jl.Gamma(shape=2, rate=1) or scipy.stats.norm(0, 10), or "reciprocal" or "flat".'
    )


def _jax_namesake(name: str) -> Any:
    from jax.scipy import stats

    return getattr(stats, name, None)


@dataclass(frozen=True)
class Prior:
    """The prior of some named parameters. It is hashable, as it is traced once."""

    names: tuple[str, ...]
    ranges: tuple[Range, ...]
    """Where it is positive, within each parameter's own range."""
    factors: tuple[Factor, ...] = ()
    joint: Callable[[Any], Array] | None = None
    log_mass: float = 0.0
    """Of the distributions among the factors, within those ranges."""
    is_proper: bool = False
    """Whether it is known to have a finite mass, as the posterior then has."""

    def log_density(self, values: Mapping[str, Array], whole: Any) -> Array:
        """`whole` is what a function for all the parameters takes."""
        if self.joint is not None:
            return jnp.asarray(self.joint(whole), float)
        terms = (f.log_density(values[name]) for name, f in zip(self.names, self.factors))
        return sum(terms, jnp.asarray(-self.log_mass, float))

    def values(self, u: np.ndarray) -> np.ndarray:
        """At coordinates that span its ranges, and run along the last axis."""
        with np.errstate(all="ignore"):
            return np.stack([r.constrain(u[..., i], np) for i, r in enumerate(self.ranges)], -1)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.stack(
                [r.unconstrain(values[..., i], np) for i, r in enumerate(self.ranges)], -1
            )

    def coordinates_near(self, values: np.ndarray) -> np.ndarray:
        """A value that the prior rules out takes its middle."""
        u = self.coordinates(values)
        return np.where(np.isfinite(u), u, np.nan_to_num(self.middle))

    @lazy
    def middle(self) -> np.ndarray:
        """The coordinates of a typical point, or NaN."""
        found = [factor.middle(within) for factor, within in zip(self.factors, self.ranges)]
        return np.array(found or [math.nan] * len(self.names))


@shared
def prior_of(prior: Stated, model: ParameterMap) -> Prior:
    """Priors for parameters that the model holds fixed are left out."""
    names, ranges = model.free, model.ranges
    if isinstance(prior, str):
        if type(model) is not ParameterMap:
            raise ValueError(
                "Jeffreys's prior is for a family without covariates. Give a dict of priors for "
                f"{', '.join(names)}."
            )
        return Prior(names, tuple(ranges), joint=Jeffreys(model))
    if isinstance(prior, UsersFunction):
        _check_function(prior, model.at(np.ones(len(names)), np.ones(len(model.known))))
        return Prior(names, tuple(ranges), joint=prior)
    if not isinstance(prior, tuple):
        given = dict.fromkeys(names, prior)
    else:
        given = {
            each: factor for name, factor in prior for each in element_names(model.family, [name])
        }
        model.check_names(given)
    if missing := [name for name in names if name not in given]:
        raise ValueError(
            f"The prior lacks {', '.join(missing)}. Give each free parameter a distribution, "
            '"reciprocal" or "flat".'
        )
    factors = tuple(given[name] for name in names)
    narrowed = tuple(map(_narrowed, names, ranges, factors))
    masses = np.array([factor.mass(within) for factor, within in zip(factors, narrowed)])
    log_mass, is_proper = float(np.nansum(np.log(masses))), not np.isnan(masses).any()
    return Prior(tuple(names), narrowed, factors, None, log_mass, is_proper)


def _narrowed(name: str, own: Range, factor: Factor) -> Range:
    if isinstance(factor, _Reciprocal) and own.low < 0:
        raise ValueError(
            f'{name} may be negative, so it cannot have a "reciprocal" prior. Give it "flat" or '
            "a distribution, in a dict of priors by name."
        )
    within = Range(max(own.low, factor.support.low), min(own.high, factor.support.high))
    if not within.low < within.high or factor.mass(within) <= 0:
        raise ValueError(f"The prior {factor} puts no mass where {name} lies: it must be {own}.")
    return within


def _check_function(function: UsersFunction, example: Any) -> None:
    usage = (
        "A prior's function takes the distribution or the model (for a regression, a dict) "
        "and returns one log-density, computed with jax.numpy: lambda d: -jnp.log(d.scale)."
    )
    try:
        shape = jax.eval_shape(lambda whole: jnp.asarray(function(whole), float), example).shape
    except (TypeError, AttributeError, KeyError, ValueError) as error:
        raise ValueError(f"Calling the prior {in_words(function)} failed. {usage}") from error
    if shape:
        raise ValueError(f"The prior {in_words(function)} returns an array of {shape}. {usage}")
