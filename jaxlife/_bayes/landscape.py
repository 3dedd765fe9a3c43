"""What is known of some posteriors before any is integrated: their modes and their tails.

The search for second modes and the survey of the tails cost far more than the integral. What they
find depends on the family, the prior and the number of failures more than on the times. So they
are first done for a few *scouts*, and for the other samples only if a scout finds something.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlife._bayes.faults import Fault
from jaxlife._bayes.grids import ladder
from jaxlife._bayes.losses import Tilting
from jaxlife._bayes.nuts import Differentiable
from jaxlife._bayes.peaks import Peaks, Search
from jaxlife._bayes.priors import Prior
from jaxlife._bayes.readouts import Parameter, Readout, Target
from jaxlife._bayes.tails import Outlook, Walks, walk
from jaxlife._estimators.base import UsersFunction
from jaxlife._inference.quantities import Quantity
from jaxlife._programs.memo import lazy
from jaxlife._solve.run import Runs

_FIRST_STEPS, _SEARCH_STEPS = 30, 80
_SCOUTS, _SPARSEST_SCOUTS = 4, 3
_SCATTERED_STARTS, _SCATTER = 3, 1.5  # for each parameter; and how far, in ordinary changes


class Outset(NamedTuple):
    """Where the search for each sample's mode begins."""

    home: np.ndarray
    unit: np.ndarray
    """An ordinary change in each coordinate."""
    failed: np.ndarray
    units: np.ndarray
    """The numbers that failed, and that were on test."""


class Landscape:
    """Arrays have a row for each sample. Coordinates span the prior's ranges."""

    family: Any
    support: Any

    def __init__(self, prior: Prior, outset: Outset, is_alone: bool) -> None:
        self.prior, self.is_alone, self._outset = prior, is_alone, outset
        self.size, self.unit = len(outset.home), outset.unit
        self.rules = ladder(len(prior.names), is_alone)
        self.kernel = self._kernel(is_unconstrained=True)
        self._walked: dict[bytes, Walks] = {}
        self._outlooks: dict[Any, tuple[np.ndarray, np.ndarray]] = {}

        everyone = np.arange(self.size)
        first = self.kernel.run(everyone, outset.home, self.unit, _FIRST_STEPS, is_far=True)
        self.peaks = Peaks.of(first)
        self.faults = np.zeros(self.size, np.int8)
        self.least_levels = np.zeros(self.size, int)
        """The first of the rules that may be trusted with each posterior."""
        self.rivals: dict[int, Peaks] = {}
        """The other modes of those that have any."""

        doubted = np.isnan(self.peaks.height)
        doubted[self._scouts(everyone)] = True
        if self._search(np.flatnonzero(doubted), first.u) and not doubted.all():
            self._search(np.flatnonzero(~doubted), first.u)
        self._surveyed = np.flatnonzero(self.faults == Fault.NONE)
        self.runaways, reach = self._surveying(lambda walks: walks.outlook())
        self.has_far_mass = self._levels_reaching(reach) > 0
        self.least_levels = np.maximum(self.least_levels, self._levels_reaching(reach))
        if not prior.is_proper:
            self.faults[self.runaways.any(1)] = Fault.IMPROPER

    def differentiable(self, row: int) -> Differentiable:
        raise NotImplementedError

    def _kernel(self, is_unconstrained: bool) -> Any:
        """Of the density of the coordinates, or else of that of the parameters themselves."""
        raise NotImplementedError

    def _other_starts(self, rows: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _mirrors(self, u: np.ndarray) -> np.ndarray:
        """For each row of u, other points that have its likelihood by symmetry."""
        return np.empty((len(u), 0, u.shape[1]))

    def _quantity(self, function: UsersFunction, at: Any) -> Quantity:
        raise NotImplementedError

    @property
    def parameters(self) -> list[Parameter]:
        pairs = zip(self.prior.names, self.prior.ranges)
        return [Parameter(name, limits, index) for index, (name, limits) in enumerate(pairs)]

    def targets(self, function: UsersFunction, name: str, at: Any = None) -> list[Target]:
        """One for each of the function's values."""
        quantity, row = self._quantity(function, at), np.isfinite(self.peaks.height).argmax()
        u = np.where(np.isnan(self.peaks.u[row]), self._outset.home[row], self.peaks.u[row])
        ranges = quantity.ranges(u, self.unit[row])
        return [Target(name, limits, quantity, i) for i, limits in enumerate(ranges)]

    def outlook(self, loss: Tilting, readout: Readout) -> tuple[np.ndarray, np.ndarray]:
        """For the mean of a tilt: the least level that may be trusted with it, and its sign.

        That is 0 if the mean is finite. Otherwise it is the readout's where the integral
        diverges, or NaN if that is both.
        """

        def judged(walks: Walks) -> Outlook:
            far = readout.at(np.moveaxis(walks.points, -1, 0))
            with np.errstate(all="ignore"):
                at_mode = np.nan_to_num(loss._log_tilt(readout.at(walks.peaks.u.T), np), neginf=0.0)
                log_tilt = loss._log_tilt(far, np) - at_mode[:, None, None]
            runaways, reach = walks.outlook(log_tilt, abs(loss.c))
            last = np.maximum(np.isfinite(walks.heights).sum(2, keepdims=True) - 1, 0)
            is_negative = np.take_along_axis(far, last, 2)[..., 0] < 0
            return Outlook(runaways * np.where(is_negative, -1, 1), reach)

        if (key := (loss, readout)) not in self._outlooks:
            signs, reach = self._surveying(judged)
            up, down = (signs > 0).any(1), (signs < 0).any(1)
            sign = np.where(up & down, np.nan, 1.0 * up - down)
            self._outlooks[key] = self._levels_reaching(reach), sign
        return self._outlooks[key]

    @lazy
    def modes(self) -> np.ndarray:
        """The joint mode of the parameters themselves, in coordinates. NaN if it is at an edge."""
        kernel, rows = self._kernel(is_unconstrained=False), self._surveyed
        modes = np.full(self.unit.shape, np.nan)
        if len(rows):
            runs = kernel.run(rows, self.peaks.u[rows], self.unit[rows], _SEARCH_STEPS)
            modes[rows] = np.where(runs.strict[:, None], runs.u, np.nan)
        for row, others in self.rivals.items():
            every = np.vstack([self.peaks.u[row], others.u])
            runs = kernel.run(np.array(row), every, self.unit[row], _SEARCH_STEPS)
            best = runs.take(runs.value.argmin())
            modes[row] = np.where(best.strict, best.u, np.nan)
        return modes

    def _levels_reaching(self, reach: np.ndarray) -> np.ndarray:
        return np.searchsorted([rule.reach for rule in self.rules], reach)

    def _scouts(self, rows: np.ndarray) -> np.ndarray:
        """The first few, and one with each of the fewest numbers of failures."""
        sparsest = np.unique(self._outset.failed[rows], return_index=True)[1][:_SPARSEST_SCOUTS]
        return np.union1d(rows[:_SCOUTS], rows[sparsest])

    def _search(self, rows: np.ndarray, reached: np.ndarray) -> bool:
        """Look for modes from many starts, and say whether any sample is more than one peak."""
        home, unit, size = self._outset.home[rows, None], self.unit[rows, None], self.unit.shape[1]
        scatter = np.random.default_rng(0).standard_normal((_SCATTERED_STARTS * size, size))
        middle = np.where(np.isnan(self.prior.middle), home, self.prior.middle)
        tried = [reached[rows, None], middle, home + _SCATTER * unit * scatter]
        points = np.hstack([*tried, self._other_starts(rows)])
        runs = self.kernel.run(rows[:, None], points, unit, _SEARCH_STEPS, is_far=True)
        best = np.where(runs.strict, runs.value, np.inf).argmin(1)
        if (mirrors := self._mirrors(runs.u[np.arange(len(rows)), best])).size:
            more = self.kernel.run(rows[:, None], mirrors, unit, _SEARCH_STEPS)
            runs = Runs(*(np.hstack(pair) for pair in zip(runs, more)))
        found = Search.of(runs)
        self.peaks.put(rows, found.main)
        self.least_levels[rows] = found.least_levels(self.rules)
        for i in np.flatnonzero(found.has_rivals).tolist():
            self.rivals[int(rows[i])] = found.distinct_rivals(i)
        is_modeless = np.isnan(found.main.height)
        # A pole along a moving end of the support crosses the grid, whose own check then tells.
        is_outclimbed = found.is_outclimbed & (is_modeless | (not self.support.moves))
        faults = {
            Fault.NOT_FINITE: np.isinf(runs.value).all(1),
            Fault.NO_MODE: is_modeless & (not self.prior.is_proper and not self.support.moves),
            Fault.IRREGULAR: is_outclimbed,
        }
        self.faults[rows] = np.select(list(faults.values()), list(map(int, faults)))
        return bool((found.has_rivals | is_outclimbed & ~is_modeless).any())

    def _surveying(self, judged: Callable[[Walks], Outlook]) -> Outlook:
        whole = Outlook(np.zeros((self.size, 2 * self.unit.shape[1]), int), np.zeros(self.size))
        if not len(rows := self._surveyed):
            return whole
        found = judged(self._walks(self._scouts(rows)))
        if found.diverges.any() or self._levels_reaching(found.reach).any():
            whole.runaways[rows], whole.reach[rows] = judged(self._walks(rows))
        return whole

    def _walks(self, rows: np.ndarray) -> Walks:
        if (key := rows.tobytes()) not in self._walked:
            about = self.peaks.take(rows), self.unit[rows], self._outset.units[rows]
            self._walked[key] = walks = walk(self.kernel, self.prior, rows, *about)
            for place in np.flatnonzero(np.isin(rows, list(self.rivals))).tolist():
                walks.mark_rivals(place, self.rivals[rows[place]])
        return self._walked[key]
