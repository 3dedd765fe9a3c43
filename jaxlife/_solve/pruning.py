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
_CATCHING_UP = 50.0  # a run goes on if this many times its last stage's gain would put it ahead
# Two runs are close if no coordinate differs by more than this share of an ordinary change, plus
# a third of that share of how far they have come.
_CLOSE = 0.15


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
    is_going = runs.radius > 0
    while done < steps and is_going.any():
        is_going &= ~_follows_another(runs, (runs.u - starts[:, :1]) / unit, is_going)
        more, before = done if 3 * done < steps else steps - done, runs.take(is_going)
        own = np.nonzero(is_going)[0]
        if len(own):
            # A resumed run's first pass repeats its last.
            where = samples[own, 0], starts[is_going], unit[own, 0], more + 1
            runs.put(is_going, after := objective.run(*where, is_trial=True, earlier=before))
            gap, gain = after.value - runs.value.min(1)[own], before.value - after.value
            is_going[is_going] = (after.radius > 0) & (gap <= _CATCHING_UP * gain)
        done += more
    # The first run had accurate tails, for lack of which a trial may have stopped.
    is_worse = first.value < runs.value[:, 0] - tolerance(objective, first.value)
    runs.put((is_worse, 0), first.take(is_worse))
    # The best run goes on with accurate tails, further along its valley than those that it stopped.
    is_open = (np.arange(starts.shape[1]) == runs.value.argmin(1)[:, None]) & ~runs.strict
    if len(own := np.nonzero(is_open)[0]):
        runs.put(is_open, objective.run(samples[own, 0], runs.u[is_open], unit[own, 0], steps))
    return runs


def _follows_another(runs: Runs, travel: np.ndarray, is_going: np.ndarray) -> np.ndarray:
    """Whether each run is close to a better one that is still going, or that has converged."""
    found, reach = np.zeros(is_going.shape, bool), _CLOSE * (1 + np.abs(travel).max(2) / 3)
    for other in range(is_going.shape[1]):
        is_alive = (is_going | runs.strict)[:, other, None]
        is_close = np.abs(travel - travel[:, other, None]).max(2) < reach
        found |= is_alive & is_close & (runs.value[:, other, None] < runs.value)
    return found
