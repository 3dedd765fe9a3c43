"""Life tests that stop, or withdraw units, at a set time or at set failures."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlife._data.batch import Pattern
from jaxlife._data.columns import column
from jaxlife._data.observations import Block, Observations
from jaxlife._families.family import Family
from jaxlife._families.law import Law
from jaxlife._messages import brief
from jaxlife._numerics.quadrature import restrict
from jaxlife._schemes.checks import (
    as_count,
    as_kind,
    as_share,
    as_time,
    clock_time,
    feasible,
    given_n,
    one_of,
    units,
)
from jaxlife._schemes.following import by_rank, few_enough, require_followable
from jaxlife._schemes.lifetimes import LONG_TEST, at_risk_plan, ordered_lifetimes
from jaxlife._schemes.population import (
    Window,
    before_rank,
    joined,
    weighted_quantiles,
    window_end,
    window_population,
)
from jaxlife._schemes.randomness import Key
from jaxlife._schemes.removals import Removals, as_removals, at_risk_of, planned
from jaxlife._schemes.scheme import SCHEMES as SCHEMES
from jaxlife._schemes.scheme import Scheme
from jaxlife._schemes.stopping import Moment, Stopping


class _Stop(NamedTuple):
    """A test stops at `time`, but not before its `fewest`-th failure or after its `most`-th."""

    at_risk: Any
    time: Any
    fewest: Any
    most: Any


@dataclass(frozen=True, repr=False)
class Complete(Scheme):
    """Every unit is run to failure."""

    _fixed_counts, _is_named = True, False

    def __repr__(self) -> str:
        return "complete"

    def _stopping(self, n: int) -> Stopping:
        return Stopping.at_failure(n, n)

    def _pattern(self, n: int) -> Pattern:
        return Pattern.COMPLETE

    def _draw_plan(self, dist: Family, n: int, least: int) -> Any:
        return at_risk_plan(np.arange(n, 0, -1), least)

    def _population_plan(self, n: int | None, nodes: Any) -> Any:
        return Window(), nodes

    @staticmethod
    def _observe(law: Law, plan: Any, key: Key) -> Observations:
        return Observations(Block(ordered_lifetimes(law, plan, key), 1.0 * (plan > 0)))

    @staticmethod
    def _population(law: Law, plan: Any) -> Observations:
        return window_population(law, plan)


@dataclass(frozen=True, repr=False)
class TypeI(Scheme):
    """The test stops at `time`, or when `fraction` of the true distribution has passed."""

    time: float | None = None
    fraction: float | None = None

    def __post_init__(self) -> None:
        one_of(self, "time", "fraction")
        self._set(time=as_time(self.time), fraction=as_share(self.fraction, "fraction"))

    def _pattern(self, n: int) -> Pattern:
        return Pattern.COMPLETE if self.fraction == 1 else Pattern.RIGHT

    @property
    def _ends_in_time(self) -> bool:
        return self.fraction != 1

    def _stopping(self, n: int) -> Stopping:
        latest = Moment(self.time, self.fraction) if self._ends_in_time else None
        return Stopping.at_failure(n, n, None, latest)

    def _lifetimes_drawn(self, dist: Family, n: int) -> int:
        return _most_failures_by_the_end(self, dist, n)

    def _draw_plan(self, dist: Family, n: int, least: int) -> Any:
        at_risk = np.arange(n, n - self._lifetimes_drawn(dist, n), -1)
        return _Stop(at_risk_plan(at_risk, least), clock_time(self.time, self.fraction, dist), 0, n)

    def _population_plan(self, n: int | None, nodes: Any) -> Any:
        return Moment(self.time, self.fraction).window if self._ends_in_time else Window(), nodes

    @staticmethod
    def _observe(law: Law, plan: Any, key: Key) -> Observations:
        x = ordered_lifetimes(law, plan.at_risk, key)
        rank = jnp.arange(1, len(x) + 1)
        seen = (rank <= plan.most) & ((x <= plan.time) | (rank <= plan.fewest))
        last = jnp.where(seen, x, -jnp.inf).max()
        end = jnp.where(seen.sum() == plan.most, last, jnp.maximum(last, plan.time))
        survivors = plan.at_risk[0] - seen.sum()
        x = jnp.minimum(x, end) if law.support.is_defective else x
        return Observations(Block(x, 1.0 * seen), Block(end[None], survivors[None]))

    @staticmethod
    def _population(law: Law, plan: Any) -> Observations:
        return window_population(law, plan)


@dataclass(frozen=True, repr=False)
class _ByRank(Scheme):
    """Units are censored by their rank alone, at one end of the sample or both."""

    _fixed_counts = _is_ranked = True

    def _stopping(self, n: int) -> Stopping:
        return Stopping.at_failure(n - self._censored(n)[1], n)

    def _censored(self, n: int) -> tuple[int, int]:
        raise NotImplementedError

    def _limit(self) -> Window:
        raise NotImplementedError

    def _pattern(self, n: int) -> Pattern:
        below, above = self._censored(n)
        return Pattern(Pattern.LEFT * (below > 0) + Pattern.RIGHT * (above > 0))

    def _lifetimes_drawn(self, dist: Family, n: int) -> int:
        return n - self._censored(n)[1]

    def _draw_plan(self, dist: Family, n: int, least: int) -> Any:
        below, above = self._censored(n)
        return at_risk_plan(np.arange(n, above, -1), least), below or None, above or None

    def _population_plan(self, n: int | None, nodes: Any) -> Any:
        if n is None:
            return self._limit(), nodes
        below, above = self._censored(n)
        return nodes, float(n), float(below) or None, float(above) or None

    @staticmethod
    def _observe(law: Law, plan: Any, key: Key) -> Observations:
        at_risk, below, above = plan
        x = ordered_lifetimes(law, at_risk, key)
        seen = (at_risk > 0) & (jnp.arange(len(x)) >= (0 if below is None else below))
        return Observations(
            exact=Block(x, 1.0 * seen),
            right=None if above is None else Block(x.max()[None], 1.0 * above[None]),
            left=None if below is None else Block(x[below][None], 1.0 * below[None]),
        )

    @staticmethod
    def _population(law: Law, plan: Any) -> Observations:
        if isinstance(plan[0], Window):
            return window_population(law, plan)
        rule, n, below, above = plan
        x, weight = weighted_quantiles(law, rule)
        seen, right, left = jnp.ones_like(x), None, None
        if above is not None:
            seen, withdrawn = before_rank(n - above, n, rule[:2])
            right = Block(x, weight * withdrawn)
        if below is not None:
            late, missed = before_rank(n - below, n, rule[1::-1])
            seen, left = seen + late - 1, Block(x, weight * missed)
        return Observations(Block(x, weight * seen), right, left)


@dataclass(frozen=True, repr=False)
class TypeII(_ByRank):
    """The test stops at a number of `failures`, or at `fraction` of n, to the nearest unit."""

    failures: int | None = None
    fraction: float | None = None

    def __post_init__(self) -> None:
        one_of(self, "failures", "fraction")
        self._set(failures=as_count(self.failures), fraction=as_share(self.fraction, "fraction"))

    def _censored(self, n: int) -> tuple[int, int]:
        return 0, n - feasible(self, self.failures or units(self.fraction or 0, n), n)

    def _limit(self) -> Window:
        if self.fraction is None:
            raise ValueError(f"{self} needs the number of units on test: give n=.")
        return Window(above=1 - self.fraction or None)


@dataclass(frozen=True, repr=False)
class Doubly(_ByRank):
    """The smallest share `below` and the largest share `above` of the units are censored."""

    below: float = 0.0
    above: float = 0.0

    def __post_init__(self) -> None:
        below, above = column([self.below, self.above], "below and above").tolist()
        if not (below >= 0 and above >= 0 and below + above < 1):
            raise ValueError(
                f"below={self.below} and above={self.above} are shares of the units: each must be "
                "0 or more, and their sum below 1."
            )
        self._set(below=below, above=above)

    def _censored(self, n: int) -> tuple[int, int]:
        below, above = units(self.below, n), units(self.above, n)
        feasible(self, n - below - above, n)
        return below, above

    def _limit(self) -> Window:
        return Window(self.below or None, self.above or None)


@dataclass(frozen=True, repr=False)
class Progressive(Scheme):
    """Progressive Type II: at the i-th failure, `removals[i]` running units are withdrawn.

    A list fixes the number of units. A `Removals` rule gives one for any number.
    """

    removals: Any
    _fixed_counts = _is_ranked = True

    def __post_init__(self) -> None:
        self._set(removals=as_removals(self.removals))

    @property
    def n(self) -> int | None:
        """The number of units on test, or None if the removals are a rule."""
        return self._own_n

    @property
    def _own_n(self) -> int | None:
        is_rule = isinstance(self.removals, Removals)
        return None if is_rule else int((self._removals(None) + 1).sum())

    def _removals(self, n: int | None) -> np.ndarray:
        return planned(self.removals, n, self)

    def _stopping(self, n: int) -> Stopping:
        return Stopping(self._removals(n))

    def _pattern(self, n: int) -> Pattern:
        removals = self._removals(n)
        if removals[:-1].any():
            return Pattern.WITHDRAWN
        return Pattern.RIGHT if removals[-1] else Pattern.COMPLETE

    def _lifetimes_drawn(self, dist: Family, n: int) -> int:
        return len(self._removals(n))

    def _draw_plan(self, dist: Family, n: int, least: int) -> Any:
        removals = self._removals(n)
        return at_risk_plan(at_risk_of(removals), least), at_risk_plan(removals, least)

    def _usual_rule(self, n: int | None) -> Any:
        return super()._usual_rule(few_enough(n or self._own_n or 1))

    def _population_plan(self, n: int | None, nodes: Any) -> Any:
        """As in `following`, but with no time to heed, all of it can be done beforehand."""
        from scipy.stats import binom

        at_risk = at_risk_of(removals := self._removals(n))
        require_followable(n := int(at_risk[0]), nodes)
        shares = by_rank(at_risk, np.stack([np.ones(len(removals)), removals]))
        chances = binom.pmf(np.arange(n)[:, None], n - 1, np.exp(nodes.log_p))
        return nodes, *(shares @ chances)

    @staticmethod
    def _observe(law: Law, plan: Any, key: Key) -> Observations:
        at_risk, removals = plan
        x = ordered_lifetimes(law, at_risk, key)
        return Observations(Block(x, 1.0 * (at_risk > 0)), Block(x, removals))

    @staticmethod
    def _population(law: Law, plan: Any) -> Observations:
        rule, seen, withdrawn = plan
        x, weight = weighted_quantiles(law, rule)
        return Observations(Block(x, weight * seen), Block(x, weight * withdrawn))


@dataclass(frozen=True, repr=False)
class Hybrid(Scheme):
    """The test stops at `time` or at a number of `failures`.

    With `kind=1` it stops at whichever comes first, and with `kind=2` at whichever comes last.
    In place of `time`, `fraction` is the share of the true distribution that has passed.
    """

    _: KW_ONLY
    failures: int
    time: float | None = None
    fraction: float | None = None
    kind: int = 1
    _is_ranked = True

    def __post_init__(self) -> None:
        one_of(self, "time", "fraction")
        if self.fraction == 1:
            raise ValueError("With fraction=1 the time never comes: use jl.TypeII, or no scheme.")
        self._set(failures=as_count(self.failures or 0), time=as_time(self.time))
        self._set(fraction=as_share(self.fraction, "fraction"), kind=as_kind(self.kind))

    def _pattern(self, n: int) -> Pattern:
        feasible(self, self.failures, n)
        return Pattern.RIGHT

    @property
    def _ends_in_time(self) -> bool:
        return self.kind == 1

    def _stopping(self, n: int) -> Stopping:
        moment = Moment(self.time, self.fraction)
        moments = (None, moment) if self.kind == 1 else (moment, None)
        return Stopping.at_failure(feasible(self, self.failures, n), n, *moments)

    def _lifetimes_drawn(self, dist: Family, n: int) -> int:
        ends = feasible(self, self.failures, n), _most_failures_by_the_end(self, dist, n)
        return min(ends) if self.kind == 1 and n > LONG_TEST else max(ends)

    def _draw_plan(self, dist: Family, n: int, least: int) -> Any:
        failures = feasible(self, self.failures, n)
        fewest, most = (0, failures) if self.kind == 1 else (failures, n)
        at_risk = np.arange(n, n - self._lifetimes_drawn(dist, n), -1)
        return _Stop(
            at_risk_plan(at_risk, least), clock_time(self.time, self.fraction, dist), fewest, most
        )

    def _population_plan(self, n: int | None, nodes: Any) -> Any:
        n = given_n(self, n)
        window = Moment(self.time, self.fraction).window
        failures = feasible(self, self.failures, n)
        return nodes, float(n), float(failures), window, self.kind == 1

    _observe = staticmethod(TypeI._observe)

    @staticmethod
    def _population(law: Law, plan: Any) -> Observations:
        rule, n, failures, window, earlier = plan
        time, edge = window_end(law, window)
        exact, right = [], []
        for ranged, counted in (
            (restrict(rule, None, edge), earlier),
            (restrict(rule, edge, None), ~earlier),
        ):
            x, weight = weighted_quantiles(law, ranged)
            seen, withdrawn = before_rank(failures, n, ranged[:2])
            exact.append(Block(x, weight * jnp.where(counted, seen, ~earlier)))
            right.append(Block(x, weight * withdrawn * counted))
        running = before_rank(failures, n, edge)[0]
        right.append(Block(time, jnp.exp(edge[1]) * jnp.where(earlier, running, 1 - running)))
        return Observations(joined(exact), joined(right))


def removals_of(scheme: Progressive, n: int) -> tuple[int, ...]:
    return tuple(scheme._removals(n).tolist())


def as_scheme(censoring: Any) -> Scheme:
    if censoring is None:
        return Complete()
    if not isinstance(censoring, Scheme):
        raise ValueError(
            f"`censoring` is {brief(censoring)}; give a scheme such as jl.TypeII(fraction=0.8), "
            "or None."
        )
    return censoring


def _most_failures_by_the_end(scheme: TypeI | Hybrid, dist: Family, n: int) -> int:
    """A count that is passed with a chance below 1e-40, by Bernstein's inequality.

    Lifetimes are drawn in order, so leaving out the later ones changes no sample.
    """
    if n <= LONG_TEST:
        return n
    expected = n * float(scheme.fraction or dist.cdf(scheme.time))
    return min(n, math.ceil(expected + 14 * math.sqrt(expected) + 64))
