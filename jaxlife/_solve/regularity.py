"""The search for a likelihood that may be unbounded: its estimate is the best regular maximum.

A run is *pinned* if an end of the support has closed on a failure, and *thin* if a component rests
on fewer than three failures, or three distinct times. Those are on their way up a spike, or at the
foot of one. Of the other runs, a strict maximum wins. Failing that they may lead to a boundary,
such as an empty component; and failing that, the best of the flawed runs is all there is to show.

One pinned run is an estimate after all: where the density is level at that end, as the shifted
exponential's is, the likelihood is bounded, and is greatest in that *corner*.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlife._families.model import Model
from jaxlife._programs.circuit import Circuit, trace
from jaxlife._programs.interpreter import interpret
from jaxlife._programs.jets import number, pairs
from jaxlife._programs.memo import shared
from jaxlife._programs.notice import waiting
from jaxlife._programs.routines import canonical
from jaxlife._solve.covering import ends_at
from jaxlife._solve.failures import Failures
from jaxlife._solve.kernel import Kernel
from jaxlife._solve.run import Runs
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import CORNER, NO_MAXIMUM, SEARCH_STEPS, Solution, verdict_on

FEWEST = 3.0
"""Expected failures in a component, and effective distinct times."""
EMPTY = 0.01  # expected failures
PINNED = 1e-6  # of the distance from that failure to the furthest
# A run is given up if, after its trial steps, it trails a regular maximum by this much
# log-likelihood for each failure. The runs that went on to win were seen to trail by 0.06 at most.
_TRIAL_STEPS, _HOPELESS, _FEW_FAILURES = 4, 0.1, 100
_RUNS_JUDGED_TOGETHER = 1 << 18  # times their failures
_SCOUTING_STEPS, _CONTINUED = 40, 3  # after so many steps, only the best few unfinished runs go on
# A density is level at an end if its log changes this little, over that share of the distance.
_LEVEL, _INSIDE = 0.01, 1e-4
SAME_SHARE = 1e-9
_NUDGE = 1e-3  # of an ordinary change


@dataclass(frozen=True)
class Judge:
    """Of runs on these samples, given by sample and run."""

    kernel: Kernel
    rows: np.ndarray
    failures: Failures
    has_causes: bool

    def take(self, index: np.ndarray) -> "Judge":
        return Judge(self.kernel, self.rows[index], self.failures.take(index), self.has_causes)

    @property
    def may_be_thin(self) -> np.ndarray:
        """For each sample, whether a component could collapse onto one of its failures."""
        model, failures = self.kernel.model, self.failures
        can_collapse = ~failures.is_outlived | (not model.spikes_only_at_the_end)
        return failures.is_exact & can_collapse & (model.components > 1 and not self.has_causes)

    @property
    def is_unbounded(self) -> np.ndarray:
        return self.may_be_thin | self.kernel.model.support.moves & self.failures.is_exact

    @property
    def row_count(self) -> int:
        return self.failures.x.shape[1]

    @property
    def failure_counts(self) -> np.ndarray:
        return self.failures.weight.sum(1)

    def flawed(self, runs: Runs) -> np.ndarray:
        found = np.zeros(runs.value.shape, bool)
        with np.errstate(all="ignore"):
            if self.kernel.model.support.moves:
                found |= self.pinned(runs.u).any(0)
            if (applies := self.may_be_thin).any():
                loads, times = self._loads(runs.u)
                matters = (loads > EMPTY) | runs.strict
                found |= (~(np.minimum(loads, times) >= FEWEST) & matters).any(0) & applies[:, None]
        return found & np.isfinite(runs.value)

    def tells_apart(self, u: np.ndarray) -> np.ndarray:
        """Whether the components' shares change with time, as two exponential causes' never do."""
        shares = self._read("shares", u.T[..., None], self.failures.x)[0]
        return np.ptp(shares, axis=1) > SAME_SHARE

    def pinned(self, u: np.ndarray) -> np.ndarray:
        """With a first axis for the lower and the upper end."""
        (low, high), (first, last, width) = self._ends(u), self._extent
        moves = [end != bound for end, bound in zip((low, high), self._hull)]
        gaps = np.stack([first - low, high - last])
        return (gaps < PINNED * width) & (gaps >= 0) & moves & self.failures.is_exact[:, None]

    @property
    def _hull(self) -> tuple[float, float]:
        return self.kernel.model.support.low, self.kernel.model.support.high

    @property
    def _extent(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        first, last = self.failures.x[:, :1], self.failures.x[:, -1:]
        return first, last, np.where(last > first, last - first, np.abs(first))

    def _ends(self, u: np.ndarray) -> np.ndarray:
        return ends_at(self.kernel.model, self.kernel.fixed, u)

    def _loads(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each component's expected failures, and its effective number of distinct times."""
        x, count, *_ = self.failures
        loads, squares = np.empty((2, self.kernel.model.components, *u.shape[:2]))
        for run in range(u.shape[1]):
            shares = np.array(self._read("shares", u[:, run].T[..., None], x))
            carried = np.where(count != 0, count * shares, 0.0)
            loads[..., run], squares[..., run] = carried.sum(2), (carried**2).sum(2)
        return loads, loads**2 / squares

    def _read(self, what: str, u: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
        inputs = *u, *np.reshape(self.kernel.fixed, (-1, 1, 1)), x
        return interpret(reading_circuit(self.kernel.model, what), list(map(canonical, inputs)))

    def corners(self, best: Runs, unit: np.ndarray) -> tuple[Runs, np.ndarray]:
        """Each run again, with the coordinates that pin it held; and those, if it is a corner."""
        (first, last, width), again = self._extent, best
        for _ in range(2):  # a run stalls at the first end that it meets
            u = again.u[:, None]
            pinned, nudged = self.pinned(u), u + _NUDGE * unit[:, None] * np.eye(u.shape[2])
            held = pinned & (self._ends(nudged) != self._ends(u))
            again = self.kernel.run(self.rows, again.u, unit, SEARCH_STEPS, held.any(0))
        is_simple = (held.sum(2) == pinned[..., 0]).all(0) & held.any((0, 2))
        x = np.hstack([first, last, first + _INSIDE * width, last - _INSIDE * width])
        (heights,) = self._read("density", again.u.T[..., None], x)
        is_level = ((np.abs(heights[:, :2] - heights[:, 2:]) < _LEVEL) | ~pinned[..., 0].T).all(1)
        return again, held.any(0) & (is_simple & is_level & again.strict)[:, None]


def search_regular(
    judge: Judge, home: np.ndarray, starts: np.ndarray, unit: np.ndarray, redundant: np.ndarray
) -> Solution:
    kernel, rows = judge.kernel, judge.rows
    with waiting(f"searching for the optimum of {kernel.model.family.__name__}"):
        runs, flawed = _explored(judge, starts, unit)
    regular = runs.strict & ~flawed
    kept = np.where((regular.any(1) & judge.is_unbounded)[:, None], regular, ~flawed)
    sound = runs._replace(value=np.where(kept, runs.value, np.inf), strict=runs.strict & kept)
    solution = verdict_on(kernel, rows, sound, home, unit, redundant)

    if kernel.model.components > 1 and not redundant.any():
        # Components that have become alike are one, as if the other were empty.
        is_ridge = (solution.status == Status.UNIDENTIFIED) & judge.tells_apart(home)
        solution.status[is_ridge] = Status.BOUNDARY
    is_lost = np.isin(solution.status, (Status.STEP_LIMIT, Status.NOT_FINITE)) & flawed.any(1)
    if len(late := np.flatnonzero((solution.status == Status.CONVERGED) & ~regular.any(1))):
        ended = Runs(solution.u[late, None], solution.value[late, None], True, None, None)
        solution.status[late[judge.take(late).flawed(ended)[:, 0]]] = Status.BOUNDARY
        solution.drift[late[solution.status[late] == Status.BOUNDARY]] = NO_MAXIMUM
    if len(lost := np.flatnonzero(is_lost)):
        best = runs.take((lost, np.where(flawed, runs.value, np.inf)[lost].argmin(1)))
        solution.put(lost, _flawed_solution(judge.take(lost), best, unit[lost]))
    return solution


def _explored(judge: Judge, starts: np.ndarray, unit: np.ndarray) -> tuple[Runs, np.ndarray]:
    """A run from every start, and whether it is flawed. None is followed far up a spike."""
    kernel, rows = judge.kernel, judge.rows
    runs = kernel.run(rows[:, None], starts, unit[:, None], _TRIAL_STEPS, is_far=True)
    flawed = np.zeros(runs.value.shape, bool)

    def judge_those(chosen: np.ndarray) -> None:
        if len((index := np.nonzero(chosen))[0]):
            flawed[index] = _each_flawed(judge, index[0], runs.take(index))

    def go_on(chosen: np.ndarray, steps: int, is_far: bool) -> None:
        if len(samples := np.nonzero(chosen)[0]):
            further = kernel.run(rows[samples], runs.u[chosen], unit[samples], steps, is_far=is_far)
            runs.put(chosen, further)
            judge_those(chosen)

    judge_those(runs.strict)
    leader = np.where(runs.strict & ~flawed, runs.value, np.inf).min(1, keepdims=True)
    margin = _HOPELESS * np.maximum(judge.failure_counts[:, None], _FEW_FAILURES)
    runs.value[runs.value > leader + margin] = np.inf
    go_on(~runs.strict & np.isfinite(runs.value), _SCOUTING_STEPS, True)
    value = np.where(runs.strict | flawed, np.inf, runs.value)
    go_on((value.argsort(1).argsort(1) < _CONTINUED) & np.isfinite(value), SEARCH_STEPS, False)
    return runs, flawed


def _each_flawed(judge: Judge, samples: np.ndarray, runs: Runs) -> np.ndarray:
    """For a flat list of runs, each on one of these samples."""
    pieces = -(-len(samples) * judge.row_count // _RUNS_JUDGED_TOGETHER)
    chunks = np.array_split(np.arange(len(samples)), min(pieces, len(samples)))
    found = [judge.take(samples[i]).flawed(runs.take((i, None))) for i in chunks]
    return np.concatenate(found)[:, 0]


def _flawed_solution(judge: Judge, best: Runs, unit: np.ndarray) -> Solution:
    solution = Solution.of(best, Status.BOUNDARY, unit, NO_MAXIMUM)
    if judge.kernel.model.support.moves:
        with np.errstate(all="ignore"):
            # The first steps leave the end near the failure; these take it there.
            best = judge.kernel.run(judge.rows, best.u, unit, _SCOUTING_STEPS)
            again, held = judge.corners(best, unit)
        is_held = held[:, np.array(pairs(held.shape[1]))].any(2)
        again = again._replace(hessian=np.where(is_held, np.nan, again.hessian))
        corner = Solution.of(again, Status.CONVERGED, unit)._replace(drift=CORNER * held)
        solution.put(held.any(1), Solution(*(field[held.any(1)] for field in corner)))
    return solution


@shared
def reading_circuit(model: Model, what: str) -> Circuit:
    def read(u: Any, fixed: Any, x: Any) -> Any:
        law = model.law(u, fixed)
        return [law.log_density(x)] if what == "density" else list(map(jnp.exp, law.log_shares(x)))

    return trace(read, (number(),) * len(model.free), (number(),) * len(model.known), number())
