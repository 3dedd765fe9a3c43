"""Intervals for a threshold or an upper end, which the data bound on one side.

No interval passes that bound. If the density is level at the end, the estimate lies on the bound,
in a corner of the likelihood. Then the bootstrap puts every refit on the wrong side, and the
deviance is chi-squared with two degrees of freedom, and not one. At any other abrupt end it lies
between those. So for all of them the profile is cut at the larger value, and takes the place of
the bootstrap.
"""

import math

import numpy as np

from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._families.validity import ends_at
from jaxlife._inference.abrupt_ends import REGULAR_POWER, ends_and_powers
from jaxlife._inference.estimands import Estimand
from jaxlife._inference.optimum import Optimum
from jaxlife._inference.profile_intervals import parameter_profile
from jaxlife._numerics.brackets import Bracket, narrow, widen
from jaxlife._programs.memo import lazy

_NUDGE = 1e-3  # of an ordinary change
_SAME = 1e-9  # of an end's move: a function that differs from the end by less is that end


class SupportEnds:
    """Of an optimum's samples. Limits are by sample, and then low and high."""

    def __init__(self, optimum: Optimum, level: float, is_one_sided: bool = False) -> None:
        """A one-sided bound is an end of an interval of this level, as in `Request`."""
        self._optimum, self._miss = optimum, (1 - level) / (1 + is_one_sided)
        likelihood, self._samples = optimum.likelihood, np.flatnonzero(optimum.converged)
        self._applies = likelihood.model.support.moves and len(self._samples) > 0
        self._applies &= likelihood.parameters is likelihood.model
        self._applies &= not likelihood.model.has_covariates

    def of_parameter(self, index: int, limits: np.ndarray, method: str) -> np.ndarray:
        """The limits that a method gave, amended if this parameter alone sets an end."""
        if not self._applies or (side := self._side_set_by(index)) is None:
            return limits
        optimum, samples, limits = self._optimum, self._samples, limits.copy()
        constrain = optimum.likelihood.model.ranges[index].constrain
        # The direction in which the parameter closes on the data.
        inward = int(np.sign(self._moves[index, side]) * (1 - 2 * side))
        bound = constrain(self._bound(index, side, inward), np)
        limits[samples] = _within(limits[samples], bound, inward, method)
        if len(abrupt := self._needing_a_profile(index, method)):
            # With this factor the cut is exact for the shifted exponential, Pareto and uniform.
            failed = optimum.batch.each(optimum.batch.on_host.failed)[abrupt]
            factor = failed / np.maximum(failed - optimum.u.shape[1] + 1, 1)
            root = np.sqrt(-2 * math.log(self._miss) * factor)
            far = parameter_profile(optimum, index, abrupt).ends(-inward, root).position
            both = constrain(far, np), bound[np.isin(samples, abrupt)]
            limits[abrupt] = np.column_stack(both[::inward])
        return limits

    def of_function(
        self, estimand: Estimand, component: int, limits: np.ndarray, method: str
    ) -> np.ndarray:
        """The same for a value that is an end, or that depends only on such a parameter."""
        if not self._applies:
            return limits
        optimum, samples, limits = self._optimum, self._samples, limits.copy()
        values = estimand.values(self._nudged)[:, component]
        changes = np.flatnonzero(np.abs(values[1:] - values[0]) > _SAME * np.ptp(values))
        if len(changes) == 1 and self._side_set_by(index := int(changes[0])) is not None:
            # The function is taken to be monotone, so each limit is its value at the parameter's.
            rising, model = int(np.sign(values[1 + index] - values[0])), optimum.likelihood.model
            widest = np.tile([model.ranges[index].low, model.ranges[index].high], (len(limits), 1))
            own = self.of_parameter(index, widest, method)[samples]
            for place, column in enumerate(own.T):
                u = optimum.u[samples]
                with np.errstate(all="ignore"):
                    u[:, index] = model.ranges[index].unconstrain(column, np)
                if (is_set := np.isfinite(u[:, index])).any():
                    at, rows = estimand.values(u[is_set])[:, component], samples[is_set]
                    limits[rows] = _within(limits[rows], at, (2 * place - 1) * rising, method)
                    is_whole = np.isin(rows, self._needing_a_profile(index, method))
                    limits[rows[is_whole], place if rising > 0 else 1 - place] = at[is_whole]
            return limits
        for side, ends in enumerate(self._ends.T):
            if np.abs(values - ends).max() <= _SAME * np.abs(self._moves[:, side]).max():
                limits[samples] = _within(
                    limits[samples], self._reached[side], 1 - 2 * side, method
                )
        return limits

    def _needing_a_profile(self, index: int, method: str) -> np.ndarray:
        optimum, samples = self._optimum, self._samples
        is_wanted = not method.startswith("wald") and optimum.batch.weighting is None
        is_wanted &= optimum.problem.estimator == MaximumLikelihood()
        if not is_wanted:
            return samples[:0]
        powers = ends_and_powers(optimum.likelihood.model, optimum.likelihood.fixed, optimum.u)[1]
        return samples[powers[samples, self._side_set_by(index)] <= REGULAR_POWER]

    def _side_set_by(self, index: int) -> int | None:
        """0 if it is the only parameter that moves the lower end, and 1 if the upper."""
        is_moved = self._moves != 0
        return next(iter(np.flatnonzero(is_moved[index] & (is_moved.sum(0) == 1)).tolist()), None)

    def _bound(self, index: int, side: int, inward: int) -> np.ndarray:
        """The coordinate at which the end meets the data."""
        u, step = self._optimum.u[self._samples], self._optimum.solution.unit[self._samples, index]

        def overlap(lanes: np.ndarray, values: np.ndarray) -> np.ndarray:
            points = np.where(np.arange(u.shape[1]) == index, values[:, None], u[lanes])
            return (self._ends_at(points)[:, side] - self._reached[side][lanes]) * (1 - 2 * side)

        # An estimator that is not a likelihood may itself have passed the data.
        outside = widen(lambda *x: -overlap(*x), Bracket.of(u[:, index]), -inward * step).outer
        bracket = narrow(overlap, widen(overlap, Bracket.of(outside), inward * step))
        is_inside = bracket.at_outer == 0
        found = np.where(is_inside, bracket.outer, bracket.inner)
        return np.where(np.isnan(bracket.outer), inward * np.inf, found)

    def _ends_at(self, u: np.ndarray) -> np.ndarray:
        return ends_at(self._optimum.likelihood.model, self._optimum.likelihood.fixed, u)

    @lazy
    def _nudged(self) -> np.ndarray:
        """One estimate, and then that with each coordinate moved in turn."""
        u, unit = (x[self._samples[0]] for x in (self._optimum.u, self._optimum.solution.unit))
        return np.vstack([u, u + _NUDGE * np.diag(unit)])

    @lazy
    def _ends(self) -> np.ndarray:
        return np.where(np.isfinite(ends := self._ends_at(self._nudged)), ends, np.nan)

    @lazy
    def _moves(self) -> np.ndarray:
        """By coordinate and side."""
        return np.nan_to_num(self._ends[1:] - self._ends[0])

    @lazy
    def _reached(self) -> np.ndarray:
        """By side and sample: the first time by which a unit had failed, and the last that one
        is known to have reached."""
        batch = self._optimum.batch.on_host
        exact, right, left, interval = batch.observations[:4]

        def least(sign: int, *columns: tuple[tuple | None, int]) -> np.ndarray:
            times = (np.where(b[-1] != 0, sign * b[i], np.inf) for b, i in columns if b)
            found = [batch.each(x.min(1, keepdims=True))[self._samples] for x in times]
            return sign * np.min(found or np.full((1, len(self._samples)), np.inf), 0)

        first = least(1, (exact, 0), (left, 0), (interval, 1))
        is_cured = self._optimum.likelihood.model.support.is_defective
        return np.array(
            [first, least(-1, (exact, 0), (None if is_cured else right, 0), (interval, 0))]
        )


def _within(limits: np.ndarray, bound: np.ndarray, direction: int, method: str) -> np.ndarray:
    """Limits that go no further than `bound` in this direction.

    A profile that has no limit there has met the spike of the likelihood, which is at the bound.
    """
    limits, place = (
        direction * np.minimum(direction * limits, direction * bound[:, None]),
        int(direction > 0),
    )
    if method == "profile":
        limits[:, place] = np.where(np.isnan(limits[:, place]), bound, limits[:, place])
    # An interval that lay wholly beyond the bound holds no possible value.
    return np.where((limits == bound[:, None]).all(1, keepdims=True), np.nan, limits)
