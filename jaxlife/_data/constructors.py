"""Samples from the modern life tests. Each remembers its scheme, for the bootstrap."""

import copy
from importlib import import_module
from typing import Any, Self


def _recorded() -> Any:
    """Schemes are a layer above samples, so they are reached by name."""
    return import_module("jaxlife._schemes.recorded")


class Constructors:
    """Part of `Sample`. Failures are listed in order, and `removals` are those that were planned,
    unless it is said otherwise."""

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
