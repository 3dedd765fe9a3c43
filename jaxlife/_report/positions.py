"""Plotting positions: the share that had failed by each failure, judged from the data alone."""

from typing import NamedTuple

import numpy as np

from jaxlife._data.rows import Rows
from jaxlife._estimators.median_rank import BENARD
from jaxlife._inference.nonparametric import SurvivalCurve
from jaxlife._samples.sample import Sample, tied_rows

_MOST_POINTS = 3000  # more would only be drawn over each other


class Positions(NamedTuple):
    times: np.ndarray
    shares: np.ndarray
    is_failure: np.ndarray
    """Whether a point is one failure, and not the end of an interval in which some failed."""


def step_middles(sample: Sample, curve: SurvivalCurve) -> Positions:
    """Tied failures share their step of the curve equally, and each is at the middle of its part.

    A step that falls within an interval has one point, at its end and its top.
    """
    failures = _failures(tied_rows(sample))
    is_failure = np.isin(curve.times, failures.upper) & (curve.starts == curve.times)
    ties = np.ones(len(curve.times))
    ties[is_failure] = failures.counts[np.searchsorted(failures.upper, curve.times[is_failure])]
    step, rank = _each_of(ties)
    before, after = np.append(1.0, curve.survival)[step], curve.survival[step]
    part = np.where(is_failure[step], (rank - 0.5) / ties[step], 1.0)
    return _inside(curve.times[step], 1 - before + part * (before - after), is_failure[step])


def step_tops(curve: SurvivalCurve) -> Positions:
    """For a discrete family, whose CDF has the same steps."""
    return _inside(curve.times, 1 - curve.survival, np.zeros(len(curve.times), bool))


def has_median_ranks(sample: Sample) -> bool:
    rows = tied_rows(sample)
    is_plain = rows.until is None and rows.weights is None and np.isinf(rows.entry).all()
    return bool(is_plain and ((rows.lower == rows.upper) | np.isinf(rows.upper)).all())


def median_ranks(sample: Sample) -> Positions:
    """Those of median-rank regression. Within a tie, Johnson's product telescopes."""
    rows, n = tied_rows(sample).distinct(), sample.n
    failures = _failures(rows)
    at_risk = np.cumsum(rows.counts[::-1])[::-1][np.searchsorted(rows.lower, failures.upper)]
    logs = np.log1p(-failures.counts / (at_risk + 1))
    step, rank = _each_of(failures.counts)
    log_survival = np.append(0.0, np.cumsum(logs))[step] + np.log1p(-rank / (at_risk[step] + 1))
    shares = (-np.expm1(log_survival) * (n + 1) - BENARD) / (n + 1 - 2 * BENARD)
    return _inside(failures.upper[step], shares, np.ones(len(step), bool))


def _failures(rows: Rows) -> Rows:
    exact = rows.take((rows.lower == rows.upper) & (rows.mass > 0))
    return Rows(exact.lower, exact.upper, exact.counts, np.zeros(len(exact.lower))).distinct()


def _each_of(ties: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each unit, which tie it is in and its rank there, from 1.

    Of very many, the first and last are all kept, and the middle is thinned.
    """
    totals = np.cumsum(ties)
    count = totals[-1] if len(totals) else 0
    if count <= _MOST_POINTS:
        places = np.arange(1.0, count + 1)
    else:
        outer = np.round(np.geomspace(1, count / 2, _MOST_POINTS // 3))
        even = np.round(np.linspace(1, count, _MOST_POINTS // 3))
        places = np.unique(np.concatenate([outer, even, count + 1 - outer]))
    step = np.searchsorted(totals, places)
    return step, places - (totals - ties)[step]


def _inside(times: np.ndarray, shares: np.ndarray, is_failure: np.ndarray) -> Positions:
    kept = (shares > 0) & (shares < 1)
    return Positions(times[kept], shares[kept], is_failure[kept])
