"""`Family`: the functions of a distribution, derived from whichever its class gives."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlife._families import derived, integrated
from jaxlife._families.adoption import adopted, other_tail
from jaxlife._families.guards import as_floats, public
from jaxlife._families.law import broadcast
from jaxlife._families.properties import Properties
from jaxlife._families.ranges import Support, between
from jaxlife._numerics.logspace import LOG_HALF, Tails, from_probability, log_complement

_TAILS = ("logcdf", "logsf")
_DEFINING = ("logpdf", *_TAILS)
_FORMULAS = (*_DEFINING, "quantile")


class Family(Properties):
    """A family of distributions. An instance is one distribution: an immutable pytree.

    A subclass declares parameters and any one of `logpdf`, `logcdf` and `logsf`, written with
    `jax.numpy` for x inside the support. The rest is derived, and any of it can be overridden.

    >>> class Fatigue(Family):
    ...     rate: float = jl.positive()
    ...
    ...     def logsf(self, x):
    ...         return -((self.rate * x) ** 3)
    >>> round(float(Fatigue(rate=0.5).hazard(2.0)), 6)
    1.5
    """

    support: ClassVar[tuple[float, float]] = (0.0, math.inf)
    """The open interval on which the density is positive."""

    _range: ClassVar[Support] = Support(0.0, math.inf)
    _causes: ClassVar[tuple[str, ...]] = ()
    _inverts_directly: ClassVar[bool] = False
    _power: ClassVar[str | None] = None
    """The parameter to which a base CDF is raised, in an exponentiated family."""
    _beta_generator: ClassVar[Any]
    """Set by `generators`, which is built on this class."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in cls.parameters:
            if hasattr(Family, name):
                raise ValueError(
                    f"{cls.__name__}'s parameter {name!r} would hide Family.{name}; rename it."
                )
        for name in inspect.get_annotations(cls):
            if not hasattr(cls, name) and not name.startswith("_"):
                raise ValueError(
                    f"{cls.__name__}'s {name!r} needs a range: write {name} = jl.positive(), "
                    "jl.real() or jl.between(lo, hi)."
                )
        ends = between(*cls.support)
        cls._range = Support(ends.low, ends.high)
        # Inside the library, `_logpdf` is the bare formula; `logpdf` adds limits and masks.
        for name in _FORMULAS:
            if name in vars(cls):
                formula = vars(cls)[name] if _is_built_in(cls) else adopted(name, vars(cls)[name])
                setattr(cls, f"_{name}", formula)
                setattr(cls, name, public(name, formula))
        if any(name in vars(cls) for name in _DEFINING) and not _is_built_in(cls):
            cls._forget_inherited_formulas()

    @classmethod
    def _forget_inherited_formulas(cls) -> None:
        """A subclass that rewrites a built-in formula is no longer described by the others."""
        for name in (
            "_tails",
            "_invert",
            "_inverts_directly",
            "_power",
            "_is_hasty",
            "_shape_moments",
        ):
            setattr(cls, name, getattr(Family, name))
        for name in ("_integrates_tails", "_integrates_anywhere"):
            setattr(cls, name, vars(Family)[name])
        for name in (*_FORMULAS, "moment"):
            owner = next(base for base in cls.__mro__ if name in vars(base))
            if _is_built_in(owner):
                for spelling in {name, f"_{name}"} & set(dir(Family)):
                    setattr(cls, spelling, getattr(Family, spelling))

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        require_family(type(self))
        super().__init__(*args, **kwargs)

    @classmethod
    def _gives(cls, name: str) -> bool:
        """Whether the family has its own version of a formula."""
        return getattr(cls, f"_{name}") is not getattr(Family, f"_{name}")

    @classmethod
    def _typed_formulas(cls) -> dict[str, Any]:
        """Those that a user wrote, as written."""
        formulas = {name: getattr(cls, f"_{name}") for name in _DEFINING}
        return {name: f.__wrapped__ for name, f in formulas.items() if hasattr(f, "__wrapped__")}

    def _logpdf(self, x: Array) -> Array:
        """The log-density at x."""
        tails = [getattr(self, f"_{name}") if self._gives(name) else None for name in _TAILS]
        if None in tails and not self._is_hasty:
            # The slope of the given tail underflows far out in the other.
            other = partial(other_tail, self._given_tail, self)
            tails[tails.index(None)] = None if other(x) is None else other
        return derived.log_density(tails[0], tails[1], broadcast(self, x))

    def _logcdf(self, x: Array) -> Array:
        """log P(X <= x), accurate in both tails."""
        return self._tails(x)[0]

    def _logsf(self, x: Array) -> Array:
        """log P(X > x), accurate in both tails."""
        return self._tails(x)[1]

    def _quantile(self, p: Array) -> Array:
        """The x with P(X <= x) = p."""
        return self._invert(*from_probability(p))

    def _tails(self, x: Array) -> Tails:
        if not any(map(self._gives, _TAILS)):
            integrate = integrated.quick_tails if self._is_hasty else integrated.checked_tails
            return integrate(self._hasty._law, x)

        def remainder(side: int, given: Array) -> Array:
            if self._is_hasty:
                return integrated.quick_tails(self._law, x)[side]
            return integrated.checked_remainder(self._hasty._law, x, side, given)

        return self._given_tails(x, derived.LEAST_COMPLEMENT, remainder)

    def _quick_tails(self, x: Array, error: Any) -> Tails:
        if self._gives("tails") or not any(map(self._gives, _TAILS)):
            return self._law.tails(x)
        return self._given_tails(x, jnp.finfo(float).eps / 2 / error, None)

    def _given_tails(self, x: Array, least: Any, remainder: Callable[..., Array] | None) -> Tails:
        """The closed-form tails. One that is known to be below `least` is the `remainder`."""
        if all(map(self._gives, _TAILS)):
            return self._logcdf(x), self._logsf(x)
        missing = int(self._gives("logcdf"))
        given, other = self._given_tail(self, x), other_tail(self._given_tail, self, x)
        if other is None and remainder is None:
            other = derived.complement(given, least, jnp.nan)
        elif other is None and remainder is not None:
            other = derived.complement(given, least, remainder(missing, given))
            # Beside 1 the formula has only absolute accuracy, and generators need more.
            is_far = (given >= -least) & (other < LOG_HALF)
            given = jnp.where(is_far, log_complement(jnp.where(is_far, other, -1.0)), given)
        return (given, other) if missing else (other, given)  # type: ignore[return-value]

    @property
    def _given_tail(self) -> Callable[..., Array]:
        return type(self)._logcdf if self._gives("logcdf") else type(self)._logsf

    @property
    def _hasty(self) -> "Family":
        return self._of(self.params.values(), is_hasty=True)

    @classmethod
    def _integrates_tails(cls) -> bool:
        """Whether its tails take a quadrature at each point, while its density takes none."""
        return not any(map(cls._gives, (*_TAILS, "tails")))

    @classmethod
    def _integrates_anywhere(cls) -> bool:
        return cls._integrates_tails()

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        """The quantile, given both log-tails. A family's own cannot reach them from p alone."""
        rough = self._quantile(jnp.exp(log_p)) if self._gives("quantile") else None
        if not (self._is_hasty or any(map(self._gives, (*_TAILS, "tails")))):
            # The checks cost more than the quadrature, so they are kept for the last step.
            rough = jax.lax.stop_gradient(self._hasty._invert(log_p, log_q))
        return derived.quantile(self._law, log_p, log_q, rough)

    def _cdf(self, x: Array) -> Array:
        """The CDF to absolute accuracy, which spares a survival-only family its quadrature."""
        if self._gives("logsf") and not self._gives("logcdf"):
            return -jnp.expm1(self._logsf(x))
        return jnp.exp(self._logcdf(x))

    logpdf = public("logpdf", _logpdf)
    logcdf = public("logcdf", _logcdf)
    logsf = public("logsf", _logsf)
    quantile = public("quantile", _quantile)

    def pdf(self, x: Any) -> Array:
        """The density at x."""
        return jnp.exp(self.logpdf(x))

    def cdf(self, x: Any) -> Array:
        """P(X <= x)."""
        return jnp.exp(self.logcdf(x))

    def sf(self, x: Any) -> Array:
        """P(X > x): the survival function, or reliability."""
        return jnp.exp(self.logsf(x))

    def hazard(self, x: Any) -> Array:
        """The density over the survival function."""
        return derived.hazard(self._law, as_floats(x))

    def cumulative_hazard(self, x: Any) -> Array:
        """Minus the log-survival."""
        return 0.0 - self.logsf(x)

    def reversed_hazard(self, x: Any) -> Array:
        """The density over the CDF."""
        return derived.reversed_hazard(self._law, as_floats(x))

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws, of shape `shape` followed by the parameters' own shape."""
        draws = (shape,) if isinstance(shape, int) else tuple(shape)
        tiny = jnp.finfo(float).tiny
        return self.quantile(jax.random.uniform(key, draws + self._shape, minval=tiny))

    def order_statistic(self, k: int, n: int) -> "Family":
        """The distribution of the k-th smallest of n draws."""
        if not 1 <= k <= n:
            raise ValueError(f"An order statistic needs 1 <= k <= n, but k is {k} and n is {n}.")
        return Family._beta_generator(type(self))(k, n - k + 1, *self.params.values())


def _is_built_in(family: type) -> bool:
    return family.__module__.startswith("jaxlife._families.")


def require_family(family: Any) -> type[Family]:
    """Return `family` if it is a usable family, and otherwise say what is wrong with it."""
    if isinstance(family, Family):
        name = type(family).__name__
        raise ValueError(f"Pass the family {name} itself, not the distribution {family}.")
    if not (isinstance(family, type) and issubclass(family, Family)):
        raise ValueError(
            f"{family!r} is not a family. Pass a class such as jl.Weibull, your own subclass of "
            "jl.Family, or a generator applied to one, such as jl.Exponentiated(jl.Weibull)."
        )
    for name in _FORMULAS:
        if not hasattr(getattr(family, name), "is_guarded"):
            raise ValueError(
                f"{family.__name__}.{name} was not written in the body of a Family subclass. "
                "Define the class again with the formula inside it."
            )
    if not any(map(family._gives, (*_DEFINING, "tails"))):
        raise ValueError(f"{family.__name__} must define one of logpdf, logcdf and logsf.")
    return family
