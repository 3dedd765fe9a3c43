"""Work out how an observed sample was censored, so that the same can be simulated."""

import numpy as np

from jaxlife._data.sample import Plan, Sample, distinct_rows, stated_scheme
from jaxlife._programs.memory import require_memory
from jaxlife._schemes.independent import Inspections, ObservedCensoring
from jaxlife._schemes.life_tests import SCHEMES, Complete, Doubly, Progressive, TypeI, TypeII
from jaxlife._schemes.lifetimes import COUNTLESS
from jaxlife._schemes.scheme import Scheme

_BYTES_PER_REMOVAL = 50


def scheme_of(sample: Sample) -> Scheme | None:
    """The scheme that built the sample, or else the simplest that fits it, or else None."""
    if (stated := stated_scheme(sample)) is not None:
        return SCHEMES[stated.scheme](**stated.options) if isinstance(stated, Plan) else stated
    lower, upper, counts, entry = distinct_rows(sample)
    exact, right = lower == upper, np.isinf(upper)
    left = np.isinf(lower) & ~right
    if sample.weights is not None or np.isfinite(sample.until).any():
        return None
    if np.isfinite(entry).any() or (np.isinf(lower) & right).any():
        return None
    if exact.all():
        return Complete()
    if not exact.any():
        times = np.unique(np.append(lower, upper))
        adjacent = np.searchsorted(times, upper) - np.searchsorted(times, lower) == 1
        return Inspections(times[np.isfinite(times)]) if adjacent.all() else None
    if not (exact | right | left).all():
        return None

    failures = lower[exact]
    stopped_at_last = (lower[right] == failures[-1]).all()
    if left.any():
        shares = counts[left].sum() / sample.n, counts[right].sum() / sample.n
        return Doubly(*shares) if stopped_at_last and (upper[left] == failures[0]).all() else None
    if stopped_at_last:
        return TypeII(failures=int(counts[exact].sum()))
    if right.sum() == 1 and lower[right][0] > failures[-1]:
        return TypeI(time=lower[right][0])
    if np.isin(lower[right], failures).all() and (failed := counts[exact].sum()) < COUNTLESS:
        what = f"The progressive scheme of {failed:,.0f} failures"
        require_memory(_BYTES_PER_REMOVAL * failed, what, "Use Wald or profile intervals")
        last_ranks, removals = np.cumsum(counts[exact]).astype(int) - 1, np.zeros(int(failed))
        removals[last_ranks[np.searchsorted(failures, lower[right])]] = counts[right]
        return Progressive(removals)
    # Kaplan-Meier with the roles reversed. Rows are in order, each failure ahead of its ties.
    at_risk = np.cumsum(counts[::-1])[::-1]
    uncensored = np.cumprod(1 - counts[right] / at_risk[right])
    return ObservedCensoring(tuple(lower[right]), tuple(-np.diff(uncensored, prepend=1.0)))
