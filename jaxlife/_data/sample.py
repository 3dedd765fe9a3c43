"""`Sample`: observed lifetimes, each known to lie between two bounds."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxlife._data.columns import column, flags, refuse, tallies, whole
from jaxlife._families.ranges import LINE


class Plan(NamedTuple):
    """The scheme that a sample was built as, by name: schemes are a layer above samples."""

    scheme: str
    options: dict[str, Any]


class Sample:
    """Lifetimes, possibly censored, counted or left-truncated.

    Args:
        times: When each unit failed, or was last seen running.
        event: 1 or True where the unit failed. Give this or `censored`, or neither.
        censored: 1 or True where the unit was still running.
        counts: How many units each row stands for.
        entry: When each unit came under observation; 0 if from new.
        signed: Allow zero and negative values, for a family on the real line.

    >>> Sample([410, 1200, 1200], event=[1, 1, 0], counts=[1, 2, 7])
    Sample(10 units: 3 failures, 7 right-censored)
    """

    # Lower bound, upper bound, count and entry. A bound or entry that is absent is infinite.
    _rows: np.ndarray
    _signed: bool
    _scheme: Any = None
    """A scheme or a `Plan`, if one is known."""
    _reading: Sequence[tuple[str, str]] = ()
    """Each column of the file it came from, with the role that it was given."""

    def __init__(
        self,
        times: Any,
        *,
        event: Any = None,
        censored: Any = None,
        counts: Any = None,
        entry: Any = None,
        signed: bool = False,
    ) -> None:
        times = column(times, "times")
        refuse(
            np.isinf(times),
            lambda i: f"The time is {times[i]:g}",
            "Give the last time at which the unit was seen, and mark it as censored.",
        )
        if event is not None and censored is not None:
            raise ValueError("Give `event` or `censored`, not both: each implies the other.")
        upper = times
        if event is not None:
            upper = np.where(flags(event, "event", len(times)), times, np.inf)
        elif censored is not None:
            upper = np.where(flags(censored, "censored", len(times)), np.inf, times)
        self._rows, self._signed = _checked_rows(times, upper, counts, entry, signed), signed

    @classmethod
    def from_bounds(
        cls, lower: Any, upper: Any, counts: Any = None, entry: Any = None, *, signed: bool = False
    ) -> Self:
        """Lifetimes in (lower, upper]. Equal bounds are a failure.

        `upper=inf` is right-censored. `lower=0` is left-censored, or `lower=-inf` if `signed`.
        """
        lower = column(lower, "lower")
        upper = column(upper, "upper", len(lower))
        sample = object.__new__(cls)
        sample._rows, sample._signed = _checked_rows(lower, upper, counts, entry, signed), signed
        return sample

    @classmethod
    def type1(cls, failures: Any, n: int, time: float) -> Self:
        """The failures among `n` units in a test that was stopped at `time`."""
        time, failures = column(time, "time", 1).item(), column(failures, "failures")
        LINE.check(time, "`time`")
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
        failures = _some(failures, "failures")
        removals = tallies(removals, "removals", len(failures))
        refuse(
            np.diff(failures, prepend=-np.inf) < 0,
            lambda i: f"The failure time {failures[i]:g} is below the one before it",
            "List the failures in order, each with its own removals.",
        )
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

    @property
    def lower(self) -> np.ndarray:
        """Each row's lower bound: the time itself for a failure or a right-censored unit."""
        return self._from_zero(self._rows[0])

    @property
    def upper(self) -> np.ndarray:
        """Each row's upper bound: inf if right-censored."""
        return self._rows[1]

    @property
    def counts(self) -> np.ndarray:
        """How many units each row stands for."""
        return self._rows[2].astype(np.int64)

    @property
    def entry(self) -> np.ndarray:
        """Each row's left-truncation time."""
        return self._from_zero(self._rows[3])

    @property
    def n(self) -> int:
        """The number of units, censored ones included."""
        return int(self._rows[2].sum())

    @property
    def failures(self) -> np.ndarray:
        """The exactly observed failure times in order, one for each unit."""
        exact = self._rows[0] == self._rows[1]
        return np.sort(np.repeat(self.upper[exact], self.counts[exact]))

    def _from_zero(self, values: np.ndarray) -> np.ndarray:
        return values if self._signed else np.maximum(values, 0.0)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sample) and np.array_equal(
            distinct_rows(self), distinct_rows(other)
        )

    def __len__(self) -> int:
        return self.n

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if not is_complete(self):
            raise ValueError("This sample is more than its times: use .lower and .upper.")
        return np.repeat(self.upper, self.counts).astype(dtype or float)

    def __str__(self) -> str:
        kinds = [
            "1 failure" if (count, kind) == (1, "failures") else f"{count:,} {kind}"
            for kind, count in tally(self).items()
            if count
        ]
        return f"{self.n:,} unit{'s' * (self.n != 1)}: {', '.join(kinds)}"

    def __repr__(self) -> str:
        return f"Sample({self})"


def rows_of(sample: Sample) -> np.ndarray:
    """Its lower bounds, upper bounds, counts and entries. One that is absent is infinite."""
    return sample._rows


def distinct_rows(sample: Sample) -> np.ndarray:
    """`rows_of`, in order, with the counts of equal rows added up."""
    rows = sample._rows[:, sample._rows[2] > 0]
    distinct, index = np.unique(rows[[0, 1, 3]], axis=1, return_inverse=True)
    return np.insert(distinct, 2, np.bincount(index.ravel(), rows[2]), axis=0)


def tally(sample: Sample) -> dict[str, int]:
    """The number of units of each kind."""
    lower, upper, counts, entry = sample._rows
    bounded = np.isfinite(upper)
    kinds = {
        "failures": lower == upper,
        "right-censored": ~bounded,
        "left-censored": np.isinf(lower) & bounded,
        "interval-censored": np.isfinite(lower) & bounded & (lower < upper),
        "left-truncated": np.isfinite(entry),
    }
    return {kind: int(counts[rows].sum()) for kind, rows in kinds.items()}


def is_complete(sample: Sample) -> bool:
    kinds = tally(sample)
    return kinds["failures"] == sample.n and not kinds["left-truncated"]


def is_signed(sample: Sample) -> bool:
    return sample._signed


def with_scheme(sample: Sample, scheme: Any) -> Sample:
    sample._scheme = scheme
    return sample


def stated_scheme(sample: Sample) -> Any:
    return sample._scheme


def with_reading(sample: Sample, roles: Sequence[tuple[str, str]]) -> Sample:
    sample._reading = roles
    return sample


def reading_of(sample: Sample) -> Sequence[tuple[str, str]]:
    return sample._reading


def as_sample(data: Any, signed: bool = False) -> Sample:
    """A `Sample` from a sample, a sequence of failure times, or SciPy's `CensoredData`."""
    if isinstance(data, Sample):
        return data
    if type(data).__name__ != "CensoredData":
        return Sample(data, signed=signed)
    start = np.full(len(data._left), -np.inf if signed else 0.0)
    end = np.full(len(data._right), np.inf)
    lower = np.concatenate([data._uncensored, start, data._right, data._interval[:, 0]])
    upper = np.concatenate([data._uncensored, data._left, end, data._interval[:, 1]])
    return Sample.from_bounds(lower, upper, signed=signed)


def _checked_rows(
    lower: np.ndarray, upper: np.ndarray, counts: Any, entry: Any, signed: bool
) -> np.ndarray:
    length, origin = len(lower), -np.inf if signed else 0.0
    rows = np.empty((4, length))
    rows[0], rows[1] = lower, upper
    rows[2] = 1.0 if counts is None else tallies(counts, "counts", length)
    rows[3] = origin if entry is None else column(entry, "entry", length)
    if rows[2].sum() == 0:
        raise ValueError("The sample is empty. Give at least one unit.")
    entered = rows[3]
    refuse(
        (lower < origin) & (lower > -np.inf) | (upper < origin),
        lambda i: f"The time {min(lower[i], upper[i]):g} is negative",
        "A lifetime is positive; for a family on the real line, pass signed=True.",
    )
    refuse(
        lower > upper,
        lambda i: f"The lower bound {lower[i]:g} is above the upper bound {upper[i]:g}",
        "Swap them, or use upper=inf for a unit that is still running.",
    )
    refuse(
        (upper == origin) | (lower == np.inf),
        lambda i: f"There is an exact failure at {upper[i]:g}",
        "Record a failure before the first check as left-censored (lower=0, upper=that time), "
        "and a survivor as right-censored (lower=last seen, upper=inf).",
    )
    if entry is not None:
        refuse(
            (entered < origin) | (entered == np.inf),
            lambda i: f"`entry` is {entered[i]:g}",
            "Use 0 for a unit that was observed from new.",
        )
        left = (lower <= origin) & np.isfinite(upper)
        refuse(
            np.where(left, entered >= upper, entered > lower),
            lambda i: f"Entry at {entered[i]:g} is after exit at {rows[int(left[i]), i]:g}",
            "A unit must come under observation before it fails or is censored.",
        )
        # A unit seen alive at entry cannot have failed before it.
        rows[0] = np.maximum(lower, entered)
    ends = rows[::3]
    ends[ends <= origin] = -np.inf
    rows.flags.writeable = False
    return rows


def _some(values: Any, name: str) -> np.ndarray:
    array = column(values, name)
    if not len(array):
        raise ValueError(f"`{name}` is empty. This kind of test ends at a failure: give one.")
    return array


def _survivors(failures: np.ndarray, n: int) -> int:
    if whole(n, "n", 1) < len(failures):
        raise ValueError(f"n is {n}, but there are {len(failures)} failures. n counts all units.")
    return int(n) - len(failures)
