"""`check_family`: find the inconsistencies in a family's formulas."""

import math
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._families import derived
from jaxlife._families.family import Family, require_family
from jaxlife._families.law import FamilyLaw
from jaxlife._families.model import Model, checked_values
from jaxlife._families.properties import Properties
from jaxlife._programs.routines import elementwise, map_on_host

_TOLERANCE = 1e-6
_SHARES = np.array([0.001, 0.02, 0.2, 0.5, 0.8, 0.98, 0.999])
_TRIALS = (0.4, -0.5, 0.9, 0.15, -0.25, 0.7, 1.1)
_ARGUMENTS: dict[str, tuple[Any, ...]] = {"moment": (2,), "central_moment": (2,), "l_moment": (2,)}
_SUMMARIES = ("mean", "median", "variance", "std", "skewness", "kurtosis", "entropy", *_ARGUMENTS)
_FUNCTIONS = ("pdf", "cdf", "sf", "hazard", "cumulative_hazard", "reversed_hazard")
_FUNCTIONS_OF_AGE = ("mean_residual_life", "mean_inactivity_time")


def check_family(family: type[Family], params: Mapping[str, float] | None = None) -> None:
    """Raise a `ValueError` that says what is inconsistent, if anything is.

    It checks that the density integrates to 1, that every closed form agrees with what the
    density implies, and that first and second derivatives are finite.

    Args:
        family: The class to check.
        params: Values at which to check. The others take three ordinary values each.
    """
    given = checked_values(require_family(family), params, "params")
    model = Model(family, family.parameters)
    for trial in range(1 if len(given) == len(model.free) else 3):
        u = np.resize(np.roll(_TRIALS, -trial), len(model.free))
        values = dict(zip(model.free, model.values(u).tolist())) | given
        dist = family(**values)
        with np.errstate(all="ignore"):
            problems = list(islice(_problems(dist), 4))
        if problems:
            raise ValueError("\n- ".join([f"{dist} is inconsistent:", *problems]))


def _problems(dist: Family) -> Iterator[str]:
    z, heights, masses = _dense_integral(dist)
    x = np.asarray(derived.from_line(dist._range, jnp.asarray(z)))
    if not np.isfinite(heights).any():
        yield "the log-density is nowhere finite: check the signs, and the `support`."
        return
    total = masses.sum()
    if not abs(total - 1) < _TOLERANCE:
        yield (
            f"the density integrates to {total:.7g}, not 1, over {dist.support}: check its "
            "normalising constant, and the `support`."
        )
        return
    cumulative = masses[0] + np.append(0.0, np.cumsum(masses[1:-1]))
    index = np.minimum(np.searchsorted(cumulative, _SHARES), len(x) - 1)
    x, p = x[index], cumulative[index]

    yield from _disagreement("logcdf", "the density's integral", x, dist.logcdf(x), np.log(p))
    yield from _disagreement("logsf", "the density's integral", x, dist.logsf(x), np.log1p(-p))
    yield from _disagreement("the CDF of quantile", "p", p, dist.cdf(dist.quantile(p)), p)
    for name in (*_FUNCTIONS, *_FUNCTIONS_OF_AGE, *_SUMMARIES):
        generic = getattr(Family, name)
        if getattr(type(dist), name) is not generic:
            arguments = _ARGUMENTS.get(name, ()) if name in _SUMMARIES else (x,)
            own, implied = getattr(dist, name)(*arguments), generic(dist, *arguments)
            if name == "mean":
                implied = Properties.moment(dist, 1)
            at = arguments[0] if arguments else None
            yield from _disagreement(name, "the density", at, own, implied)
    for name, finite in zip(
        ("logpdf", "logcdf", "logsf"), map_on_host(_finite_derivatives, dist, x).T
    ):
        if not finite.all():
            yield (
                f"{name} has a derivative that is not finite at x = {x[finite.argmin()]:.6g}."
                " With jnp.where, both branches must be finite: mask their inputs first."
            )
            return


def _disagreement(name: str, source: str, at: Any, own: Any, implied: Any) -> Iterator[str]:
    own, implied = np.atleast_1d(own), np.atleast_1d(implied)
    close = np.isclose(own, implied, rtol=100 * _TOLERANCE if "log" in name else _TOLERANCE)
    close |= np.isnan(implied) | (np.abs(own - implied) < 1e-9)
    if not close.all():
        i = int(np.argmin(close))
        argument = "" if at is None else f"{np.atleast_1d(at)[i]:.6g}"
        yield f"{name}({argument}) is {own[i]:.8g}, but {source} gives {implied[i]:.8g}."


def _dense_integral(dist: Family) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Simpson's rule on a fine grid, which shares nothing with the quadrature under test.

    The masses are the tail below the grid, each panel, and the tail above.
    """
    low, high = derived.line_limits(dist._range)
    for _ in range(3):
        z = np.linspace(low, high, 40_001)
        heights = np.asarray(_heights(FamilyLaw(dist), z))
        heights = np.where(np.isfinite(heights), heights, -np.inf)
        alive = np.flatnonzero(heights >= heights.max() - 30)
        low, high = z[max(alive[0] - 1, 0)], z[min(alive[-1] + 1, len(z) - 1)]
    density, step = np.exp(heights), z[1] - z[0]
    panels = step / 3 * (density[:-2:2] + 4 * density[1::2] + density[2::2])

    def beyond(end: int, inner: int) -> float:
        slope = (heights[inner] - heights[end]) / (100 * step)
        return 0.0 if density[end] < 1e-12 else density[end] / slope if slope > 0 else math.inf

    return z[::2], heights, np.concatenate([[beyond(0, 100)], panels, [beyond(-1, -101)]])


_heights = elementwise(derived.line_logpdf)


def _finite_derivatives(dist: Family, x: Array) -> Array:
    def values(at: Array) -> Array:
        moved = dist._of(list(at))
        return jnp.stack([moved._logpdf(x), *moved._tails(x)])

    at = jnp.array(list(dist.params.values()), dtype=float)
    # Reverse mode is the one that lets NaN out of an unused branch.
    gradient = jax.grad(lambda moved: dist._of(list(moved))._logpdf(x))(at)
    hessians = jax.jacfwd(jax.jacfwd(values))(at)
    return jnp.isfinite(hessians).all((1, 2)) & jnp.isfinite(gradient).all()
