"""Samples from life tests. Each remembers its scheme, for the bootstrap."""

import copy
from importlib import import_module
from typing import Any, NamedTuple, Self

import numpy as np

from jaxlife._data.columns import (
    aligned,
    column,
    number_in,
    refuse,
    require_in_order,
    tallies,
    whole,
)
from jaxlife._families.ranges import LINE


class Plan(NamedTuple):
    """The scheme that a sample was built as, by name: schemes are a layer above samples."""

    scheme: str
    options: dict[str, Any]


def _recorded() -> Any:
    """Schemes are a layer above samples, so they are reached by name."""
    return import_module("jaxlife._schemes.recorded")


class Constructors:
    """Part of `Sample`. Failures are listed in order, and `removals` are those that were planned,
    unless it is said otherwise."""

    from_bounds: Any
    _scheme: Any

    @classmethod
    def type1(cls, failures: Any, n: int, time: float) -> Self:
        """The failures among `n` units in a test that was stopped at `time`."""
        time, failures = number_in(time, "time", LINE), column(failures, "failures")
        scheme = Plan("TypeI", {"time": time})
        refuse(
            failures > time,
            lambda i: f"The failure time {failures[i]:g} is after the test's end, {time:g},",
            "Check `time`, or leave that unit to be counted as censored.",
        )
        return cls._from_test(scheme, failures, [time], [np.inf], [_survivors(failures, n)])

    @classmethod
    def type2(cls, failures: Any, n: int) -> Self:
        """The first failures among `n` units, in a test that was stopped at the last of them."""
        failures = _some(failures, "failures")
        scheme = Plan("TypeII", {"failures": len(failures)})
        return cls._from_test(
            scheme, failures, [failures.max()], [np.inf], [_survivors(failures, n)]
        )

    @classmethod
    def doubly(cls, observed: Any, n_below: int = 0, n_above: int = 0) -> Self:
        """Failures, with `n_below` units that failed before them and `n_above` that outlasted."""
        observed = _some(observed, "observed")
        counts = [whole(n_below, "n_below", 0), whole(n_above, "n_above", 0)]
        n = len(observed) + sum(counts)
        scheme = Plan("Doubly", {"below": n_below / n, "above": n_above / n})
        return cls._from_test(
            scheme, observed, [0.0, observed.max()], [observed.min(), np.inf], counts
        )

    @classmethod
    def progressive(cls, failures: Any, removals: Any) -> Self:
        """Failures in order, with the number of running units withdrawn at each."""
        failures, removals = aligned(failures=failures, removals=removals)
        failures = _some(failures, "failures")
        removals = tallies(removals, "removals", len(failures))
        require_in_order(failures, "List the failures in order, each with its own removals.")
        endless = np.full(len(failures), np.inf)
        scheme = Plan("Progressive", {"removals": removals.copy()})
        return cls._from_test(scheme, failures, failures, endless, removals)

    @classmethod
    def _from_test(
        cls, scheme: Plan, failures: np.ndarray, lower: Any, upper: Any, counts: Any
    ) -> Self:
        some = np.asarray(counts) > 0
        sample = cls.from_bounds(
            np.append(failures, np.asarray(lower)[some]),
            np.append(failures, np.asarray(upper)[some]),
            np.append(np.ones(len(failures)), np.asarray(counts)[some]),
        )
        sample._scheme = scheme
        return sample

    @classmethod
    def hybrid(cls, observed: Any, n: int, *, failures: int, time: float, kind: int = 1) -> Self:
        """The failures `observed` among `n` units under `Hybrid`."""
        options = {"failures": failures, "time": time, "kind": kind}
        return _recorded().stopped("Hybrid", options, observed, n)

    @classmethod
    def generalized_hybrid(
        cls, observed: Any, n: int, *, failures: Any, time: Any, removals: Any = None
    ) -> Self:
        """The failures `observed` among `n` units under `GeneralizedHybrid`."""
        options = {"failures": failures, "time": time, "removals": removals}
        return _recorded().stopped("GeneralizedHybrid", options, observed, n)

    @classmethod
    def progressive_hybrid(cls, failures: Any, removals: Any, time: float, kind: int = 1) -> Self:
        """The failures under `ProgressiveHybrid`, which may be fewer or more than the removals."""
        options = {"removals": removals, "time": time, "kind": kind}
        return _recorded().stopped("ProgressiveHybrid", options, failures)

    @classmethod
    def adaptive_progressive(cls, failures: Any, removals: Any, time: float) -> Self:
        """The failures under `AdaptiveProgressive`. Removals planned after `time` are put off."""
        return _recorded().adaptive(failures, removals, time)

    @classmethod
    def first_failure(cls, failures: Any, removals: Any, size: int) -> Self:
        """First failures in groups of `size`, with the number of other groups withdrawn at each."""
        return _recorded().stopped("FirstFailure", {"removals": removals, "size": size}, failures)

    @classmethod
    def binomial_removals(cls, failures: Any, removals: Any, chance: float | None = None) -> Self:
        """Failures, with the random removals that were made. Their `chance` may be estimated."""
        return _recorded().binomial(failures, removals, chance)

    @classmethod
    def progressive_interval(cls, times: Any, failed: Any, withdrawn: Any) -> Self:
        """At each inspection, the numbers that had failed since the last, and were withdrawn."""
        return _recorded().life_table(times, failed, withdrawn)

    @classmethod
    def records(cls, values: Any, kind: str = "upper", *, signed: bool = False) -> Self:
        """Upper or lower record values, in the order in which they were set."""
        return _recorded().records(values, kind, signed)

    @classmethod
    def ranked_set(cls, values: Any, ranks: Any, size: int, *, signed: bool = False) -> Self:
        """Measured units, each with its rank from 1 in a set of `size`."""
        return _recorded().ranked_set(values, ranks, size, signed)

    def under(self, scheme: Any) -> Self:
        """The same data, known to come from this scheme, which the bootstrap then repeats."""
        return _recorded().stated(copy.copy(self), scheme)


def _some(values: Any, name: str) -> np.ndarray:
    array = column(values, name)
    if not len(array):
        raise ValueError(f"`{name}` is empty. This kind of test ends at a failure: give one.")
    return array


def _survivors(failures: np.ndarray, n: int) -> int:
    if whole(n, "n", 1) < len(failures):
        raise ValueError(f"n is {n}, but there are {len(failures)} failures. n counts all units.")
    return int(n) - len(failures)
