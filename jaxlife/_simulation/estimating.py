"""From a batch's fits by one method to its lines: the estimates, and each kind of interval."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxlife._data.batch import Batch
from jaxlife._families.ranges import LINE, Range
from jaxlife._inference.covariance import covariances
from jaxlife._inference.many_profiles import Profiles
from jaxlife._inference.quantities import Quantity, wald
from jaxlife._inference.scales import natural_scale
from jaxlife._programs.memo import lazy
from jaxlife._simulation.inquiry import Inquiry
from jaxlife._simulation.lines import BOOTSTRAPS, Outcome
from jaxlife._simulation.resampling import Resampler, percentiles
from jaxlife._solve.engine import Problem
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import Solution


@dataclass(eq=False)
class Fitted:
    """A batch's optima. Arrays are by quantity and sample, and are borrowed where a fit failed."""

    problem: Problem
    batch: Batch
    solution: Solution
    targets: Sequence[Quantity]

    @lazy
    def converged(self) -> np.ndarray:
        return self.solution.status == Status.CONVERGED

    @lazy
    def u(self) -> np.ndarray:
        """A failed fit borrows an estimate, so that its wild point slows no root finder."""
        u = self.solution.u
        return np.where(self.converged[:, None], u, u[self.converged.argmax()])

    @lazy
    def estimates(self) -> np.ndarray:
        values = self.problem.model.values(self.u)
        return np.hstack([values, *(target.values(self.u) for target in self.targets)]).T

    @lazy
    def covariance(self) -> np.ndarray:
        return covariances(self.problem, self.batch, self.solution)

    @lazy
    def with_stderr(self) -> tuple[np.ndarray, np.ndarray]:
        model, u, covariance = self.problem.model, self.u, self.covariance
        errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)) * model.slopes(u)
        pairs = [(model.values(u), errors), *(t.with_stderr(u, covariance) for t in self.targets)]
        estimates, errors = (np.hstack(side).T for side in zip(*pairs))
        return estimates, errors

    def unconstrained(self, ranges: Sequence[Range]) -> np.ndarray:
        """The estimates and their standard errors, each on the scale that suits its range."""
        found = np.empty((2, *self.with_stderr[0].shape))
        with np.errstate(all="ignore"):
            for i, (estimate, error, limits) in enumerate(zip(*self.with_stderr, ranges)):
                found[0, i] = limits.unconstrain(estimate, np)
                found[1, i] = error * np.exp(-limits.log_slope(found[0, i], np))
        return found


def lines_of_fits(
    fitted: Fitted, inquiry: Inquiry, label: str, ranges: Sequence[Range], resampler: Resampler
) -> Outcome:
    kinds, level = inquiry.kinds[label], inquiry.level
    size = len(fitted.problem.model.free) + len(fitted.targets)
    values = np.full((len(kinds), size, fitted.batch.size, len(inquiry.fields)), np.nan)
    if fitted.converged.any() and level is None:
        values[..., 0] = fitted.estimates
    elif fitted.converged.any() and level is not None:
        values[..., 0], values[..., 1] = fitted.with_stderr
        resampled = _by_bootstrap(fitted, kinds, level, ranges, resampler)
        for arm, kind in zip(values, kinds):
            if kind in BOOTSTRAPS:
                arm[..., 2:] = resampled[kind]
            elif kind == "profile":
                arm[:, fitted.converged, 2:4] = _by_profile(fitted, level, ranges)
            else:
                for line, limits in zip(arm, ranges if kind == "wald" else [LINE] * size):
                    line[:, 2], line[:, 3] = wald(line[:, 0], line[:, 1], limits, level)
    values[:, :, ~fitted.converged] = np.nan
    lines = values.reshape(-1, *values.shape[2:])
    return Outcome(np.broadcast_to(fitted.solution.status, lines.shape[:2]), lines)


def _by_profile(fitted: Fitted, level: float, ranges: Sequence[Range]) -> np.ndarray:
    rows, model = np.flatnonzero(fitted.converged), fitted.problem.model
    kernel = fitted.problem.likelihood(fitted.batch.on_host)
    profiles = Profiles(kernel, fitted.solution, fitted.covariance, rows, level)
    with np.errstate(over="ignore"):
        ends = [r.constrain(profiles.of_parameter(i), np) for i, r in enumerate(model.ranges)]
    for index, target in enumerate(fitted.targets, len(ends)):
        scale = natural_scale(ranges[index])
        if target.is_constant(fitted.u[0], 1.0, scale)[0]:
            ends.append(np.repeat(fitted.estimates[index, rows, None], 2, 1))
        else:
            ends.append(profiles.of_function(target, scale))
    return np.array(ends)


def _by_bootstrap(
    fitted: Fitted,
    kinds: Sequence[str],
    level: float,
    ranges: Sequence[Range],
    resampler: Resampler,
) -> dict[str, np.ndarray]:
    """For each kind that is one: the ends, and the share of the refits that were of no use."""
    shape = len(ranges), fitted.batch.size, 3
    found = {kind: np.full(shape, np.nan) for kind in kinds if kind in BOOTSTRAPS}
    if not found:
        return found
    centres, errors = fitted.unconstrained(ranges)
    for rows, problem, batch, solution in resampler.refits(fitted.problem, fitted.solution):
        targets = resampler.design.target_quantities(resampler.cell, batch.is_large)
        again = Fitted(problem, batch, solution, targets)
        for kind, ends in found.items():
            if not again.converged.any():
                ends[:, rows, 2] = 1.0
            elif kind == "bootstrap":
                ends[:, rows] = _percentile_ends(again, len(rows), level)
            else:
                ends[:, rows] = _studentized_ends(
                    again, centres[:, rows], errors[:, rows], level, ranges
                )
    return found


def _percentile_ends(again: Fitted, count: int, level: float) -> np.ndarray:
    drawn = _by_replication(again, again.estimates, count)
    return np.stack([*percentiles(drawn, level), np.isnan(drawn).mean(2)], -1)


def _studentized_ends(
    again: Fitted, centres: np.ndarray, errors: np.ndarray, level: float, ranges: Sequence[Range]
) -> np.ndarray:
    """The bootstrap-t, on the scale of the Wald interval, so that it stays within the range."""
    count = centres.shape[1]
    positions, spreads = (_by_replication(again, x, count) for x in again.unconstrained(ranges))
    with np.errstate(all="ignore"):
        pivots = (positions - centres[..., None]) / spreads
        ends = np.stack([centres - t * errors for t in percentiles(pivots, level)[::-1]], -1)
        ends = np.array([limits.constrain(pairs, np) for pairs, limits in zip(ends, ranges)])
    return np.dstack([ends, np.isnan(pivots).mean(2)])


def _by_replication(again: Fitted, values: np.ndarray, count: int) -> np.ndarray:
    """By quantity, replication and resample. A failed refit's is NaN."""
    return np.where(again.converged, values, np.nan).reshape(len(values), count, -1)
