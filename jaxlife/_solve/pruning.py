"""The runs of a multi-start search for many samples, with the needless ones stopped early.

With four or more parameters, most passes go to runs that creep along a valley toward a boundary,
and a sample's runs mostly share a few such valleys. So the runs go in stages, each about as long
as all those before it. After a stage, a run is stopped if it has come close to a better one, as in
the clustering methods of Rinnooy Kan and Timmer (1987), or if it gains too slowly to catch up.
"""

import numpy as np

from jaxlife._solve.objective import Objective
from jaxlife._solve.run import Runs
from jaxlife._solve.verdict import tolerance

_FIRST_STAGE = 40  # steps, within which most runs that have a minimum ahead of them reach it
_CATCHING_UP = 30.0  # a run goes on if this many times its last stage's gain would put it ahead
# Two runs are close if no coordinate differs by more than this share of an ordinary change, plus
# a third of that share of how far they have come.
_CLOSE = 0.2
_LAST_STEPS = 60


def pruned_runs(
    objective: Objective,
    samples: np.ndarray,
    starts: np.ndarray,
    unit: np.ndarray,
    steps: int,
    first: Runs,
) -> Runs:
    """By sample and start. Each sample's `first` run stands in for any that is worse.

    `samples` and `unit` have an axis of length 1 for the start.
    """
    done = min(steps, _FIRST_STAGE)
    runs = objective.run(samples, starts, unit, done, is_far=True, is_trial=True)
    # The first run had accurate tails, which a trial from its end may lack.
    is_worse = first.value < runs.value[:, 0] - tolerance(objective, first.value)
    runs.put((is_worse, 0), first.take(is_worse))

    def go_on(chosen: np.ndarray, more: int, is_trial: bool) -> np.ndarray:
        """Continue these runs, and return what each has gained."""
        gain = np.zeros(chosen.shape)
        if len(own := np.nonzero(chosen)[0]):
            where = samples[own, 0], runs.u[chosen], unit[own, 0]
            ended = objective.run(*where, more, is_trial=is_trial)
            with np.errstate(invalid="ignore"):
                gain[chosen] = runs.value[chosen] - ended.value
            is_kept = ended.strict | (gain[chosen] > 0)
            runs.put(tuple(index[is_kept] for index in np.nonzero(chosen)), ended.take(is_kept))
        return gain

    is_going = ~runs.strict & np.isfinite(runs.value)
    while done < steps and is_going.any():
        is_going &= ~_follows_another(runs, (runs.u - starts[:, :1]) / unit, is_going)
        more = done if 3 * done < steps else steps - done
        gain, done = go_on(is_going, more, True), done + more
        with np.errstate(invalid="ignore"):
            gap = runs.value - runs.value.min(1, keepdims=True)
        is_going &= ~runs.strict & (gain > tolerance(objective, runs.value))
        is_going &= gap <= _CATCHING_UP * gain
    # The best run may have stopped only because its trial could go no further.
    is_best = np.arange(starts.shape[1]) == runs.value.argmin(1)[:, None]
    go_on(is_best & ~runs.strict, _LAST_STEPS, False)
    return runs


def _follows_another(runs: Runs, travel: np.ndarray, is_going: np.ndarray) -> np.ndarray:
    """Whether each run is close to a better one that is still going, or that has converged."""
    found, reach = np.zeros(is_going.shape, bool), _CLOSE * (1 + np.abs(travel).max(2) / 3)
    for other in range(is_going.shape[1]):
        is_alive = (is_going | runs.strict)[:, other, None]
        is_close = np.abs(travel - travel[:, other, None]).max(2) < reach
        found |= is_alive & is_close & (runs.value[:, other, None] < runs.value)
    return found
