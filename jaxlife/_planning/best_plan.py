"""The progressive plan that estimates best.

A failure at x brings the information g g', where g is the slope of the log-hazard there in the
parameters. So that is averaged once for each rank among n lifetimes, and a plan only decides the
chance that each rank is seen. Those chances are found for many plans at a time, as in `following`.
"""

import math
from collections.abc import Callable, Iterable
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._data.columns import whole
from jaxlife._families.family import Family
from jaxlife._families.law import FamilyLaw
from jaxlife._families.parameters import ParameterMap
from jaxlife._inference.covariance import inverse
from jaxlife._inference.information import asymptotic_covariance
from jaxlife._messages import unknown_name
from jaxlife._planning.assumed import Assumed, require_known
from jaxlife._programs.memo import shared
from jaxlife._programs.routines import call_on_host
from jaxlife._programs.settings import usual_settings
from jaxlife._schemes.population import on_host, rank_rule, weighted_quantiles
from jaxlife._schemes.progressive import Progressive
from jaxlife._schemes.removals import Removals

_MOST_OPERATIONS = 3e8  # plans times units times failures, for all to be tried: about two seconds
_MOST_UNITS = 500
_TOGETHER = 1 << 16  # elements, so that a block of plans stays in the cache
_FINENESS = 32  # times the usual nodes, so that plans are ranked well where a hazard jumps
_GAIN = 1e-12  # a smaller share of the criterion is rounding
_POSITIONS = 24  # failures to which a search may move units, spread from the first to the last

Judge = Callable[[np.ndarray], np.ndarray]
"""From a row of removals for each plan, to its criterion."""


class BestPlan(NamedTuple):
    scheme: Progressive
    value: float
    """The criterion, which is the lower the better."""
    efficiency_of_type2: float
    """That over the criterion of a Type II test, which withdraws all at the end."""
    plans_tried: int
    is_exhaustive: bool
    """Whether every plan was tried. If not, this is the best that a search found."""


@usual_settings()
def best_progressive(
    dist: Family, n: int, failures: int, criterion: Any = "D", *, known: Iterable[str] = ()
) -> BestPlan:
    """The removals that make the MLE most precise, with n units and a number of `failures`.

    `criterion` is `"D"` for the determinant of the estimates' covariance, `"A"` for its trace, or
    `"quantile"` for the variance of a log-quantile averaged over all quantiles. A parameter's name,
    or a function of the distribution such as `lambda d: d.quantile(0.1)`, stands for its variance.

    >>> best_progressive(jl.Weibull(shape=2.0, scale=1.0), 10, 5).scheme
    Progressive(removals=(0, 5, 0, 0, 0))
    """
    assumed, n, m = Assumed.of(dist, known), whole(n, "n", 1), whole(failures, "failures", 1)
    if not m <= n <= _MOST_UNITS:
        raise ValueError(f"n is {n:,}; it must be from the {m} failures up to {_MOST_UNITS}.")
    measure, type2 = _measure(criterion, assumed), np.array(Removals("last", failures=m)(n))

    def checked(plan: np.ndarray) -> float:
        cov = asymptotic_covariance(dist, Progressive(plan), n, known=assumed.model.known)
        return float(measure(require_known(cov)[None])[0])

    usual, by_rank = checked(type2), _information_by_rank(assumed, n)
    tried: set[bytes] = set()

    def judge(plans: np.ndarray) -> np.ndarray:
        tried.update(map(bytes, plans.astype(np.int16)))
        pieces = np.array_split(plans, -(-plans.size // _TOGETHER))
        information = np.concatenate([_seen(piece, n) @ by_rank for piece in pieces])
        size = len(assumed.values)
        return np.nan_to_num(measure(inverse(information.reshape(-1, size, size))), nan=np.inf)

    is_exhaustive = math.comb(n - 1, m - 1) * n * m <= _MOST_OPERATIONS
    plans = _every_plan(n, m) if is_exhaustive else _searched(judge, n, m)
    value = checked(best := plans[_first_best(judge(plans))])
    return BestPlan(Progressive(best), value, value / usual, len(tried), is_exhaustive)


def _measure(criterion: Any, assumed: Assumed) -> Callable[[np.ndarray], np.ndarray]:
    if criterion in ("D", "A"):
        measure: Any = np.linalg.det if criterion == "D" else np.linalg.trace
        return lambda cov: measure(np.where(np.isnan(cov), 0.0, cov)) + 0 * cov[:, 0, 0]
    if criterion == "quantile":
        is_signed = assumed.model.support.low < 0
        variances = assumed.target(_quantiles if is_signed else _log_quantiles)
        return lambda cov: variances(cov)[1] @ _WEIGHTS
    if not callable(criterion) and criterion not in assumed.model.free:
        raise unknown_name("criterion", criterion, ("D", "A", "quantile", *assumed.model.free))
    variances = assumed.target(criterion)
    return lambda cov: variances(cov)[1].sum(1)


_SHARES = 1 / (1 + np.exp(-np.linspace(-20.0, 20.0, 81)))
_WEIGHTS = _SHARES * _SHARES[::-1] / (_SHARES @ _SHARES[::-1])


def _quantiles(dist: Family) -> Array:
    return dist.quantile(_SHARES)


def _log_quantiles(dist: Family) -> Array:
    return jnp.log(dist.quantile(_SHARES))


def _information_by_rank(assumed: Assumed, n: int) -> np.ndarray:
    """A flattened matrix for each rank."""
    from scipy.stats import binom

    nodes = on_host(rank_rule(_FINENESS**2 * n))
    weight, slopes = call_on_host(
        _hazard_slopes(assumed.model), assumed.values, assumed.fixed, nodes
    )
    slopes = np.where(weight[:, None] > 0, slopes, 0.0)
    density = n * weight * binom.pmf(np.arange(n)[:, None], n - 1, np.exp(nodes.log_p))
    return density @ (slopes[:, :, None] * slopes[:, None]).reshape(len(weight), -1)


@shared
def _hazard_slopes(model: ParameterMap) -> Callable[..., Any]:
    def slopes(values: Array, fixed: Array, nodes: Any) -> tuple[Array, Array]:
        x, weight = weighted_quantiles(FamilyLaw(model.at(values, fixed)), nodes)

        def log_hazard(at: Array) -> Array:
            law = FamilyLaw(model.at(at, fixed))
            return law.log_density(x) - law.tails(x)[1]

        return weight, jax.jacfwd(log_hazard)(values)

    return slopes


def _seen(plans: np.ndarray, n: int) -> np.ndarray:
    """For each plan, the chance that each of the n ranks is a failure on test."""
    at_risk = np.cumsum(plans.T[::-1] + 1.0, axis=0)[::-1]
    state, seen = np.zeros(at_risk.shape), np.empty((n, len(plans)))
    state[0] = 1.0
    for rank in range(n):
        fails = state * at_risk / (n - rank)
        seen[rank] = fails.sum(0)
        state -= fails
        state[1:] += fails[:-1]
    return seen.T


def _every_plan(n: int, m: int) -> np.ndarray:
    """From the Type II test on, which ends soonest and so wins a tie."""
    cuts = np.array(list(combinations(range(1, n), m - 1)), int).reshape(
        math.comb(n - 1, m - 1), -1
    )
    return np.diff(cuts, prepend=0, append=n) - 1


def _first_best(values: np.ndarray) -> int:
    return int(np.argmax(values <= values.min() * (1 + _GAIN)))


def _searched(judge: Judge, n: int, m: int) -> np.ndarray:
    """Local optima, from the best plan that withdraws all at once and from the usual plans."""
    at_once = (n - m) * np.eye(m, dtype=int)[::-1]
    starts = [at_once[0], at_once[_first_best(judge(at_once))], at_once[-1]]
    starts.append(np.array(Removals("even", failures=m)(n)))
    return np.array([_descended(judge, plan) for plan in starts])


def _descended(judge: Judge, plan: np.ndarray) -> np.ndarray:
    """Move one, half or all of a failure's removals to another, for as long as that gains."""
    m, value = len(plan), judge(plan[None])[0]
    spread, axes = np.linspace(0, m - 1, _POSITIONS).round().astype(int), np.eye(m, dtype=int)
    while True:
        used = np.flatnonzero(plan)
        targets = np.unique(np.clip([*spread, *used, *(used - 1), *(used + 1)], 0, m - 1))
        sources = used[np.unique(np.linspace(0, len(used) - 1, _POSITIONS).round().astype(int))]
        moves = np.concatenate(
            [
                plan + amount * (axes[targets] - axes[source])
                for source in sources
                for amount in {1, (plan[source] + 1) // 2, plan[source]}
            ]
        )
        values = judge(moves)
        if not values.min() < value * (1 - _GAIN):
            return plan
        plan, value = moves[values.argmin()], values.min()
