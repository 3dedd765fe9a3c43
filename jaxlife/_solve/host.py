"""Run the solver on the host, with every circuit interpreted. Nothing waits to be compiled."""

from typing import Any

import jax
import numpy as np

from jaxlife._programs.circuit import Circuit, trace
from jaxlife._programs.interpreter import interpret
from jaxlife._programs.jets import jet_length, number
from jaxlife._programs.memo import shared
from jaxlife._programs.routines import canonical
from jaxlife._solve import run
from jaxlife._solve.host_jets import Jets
from jaxlife._solve.run import Runs, Settings, Task


def run_on_host(jets: Jets, settings: Settings, rows: np.ndarray, tasks: Task) -> tuple[Runs, Any]:
    """The runs, and how many passes each took. A run leaves the batch as soon as it has ended."""
    count, size = tasks.start.shape
    first_tolerance, advance, conclude = _circuits(size)
    common = [canonical(float(setting)).reshape(1, 1) for setting in settings]
    all_tasks = canonical(np.concatenate(tasks, axis=1, dtype=float).T[:, None].copy())
    ended = canonical(run.packed(run.beginning(size), np)[:, None, None] + np.zeros(count))
    running, task, progress, point = np.arange(count), all_tasks, ended, all_tasks[:size, 0]
    (tolerance,) = interpret(first_tolerance, [*common, *progress])
    while len(running):
        jet = jets(rows[running], point, tolerance.T)[:, None]
        *moved, tolerance, going = interpret(advance, [*common, *task, *progress, *jet])
        point, progress, going = np.concatenate(moved[:size]), np.array(moved[size:]), going[0]
        if not going.all():
            ended[..., running[~going]] = progress[..., ~going]
            running, point, tolerance = running[going], point[:, going], tolerance[:, going]
            task, progress = task.compress(going, -1), progress.compress(going, -1)
    fields = interpret(conclude, [*common, *all_tasks, *ended])
    passes = run.unpacked(run.beginning(size), ended).state.iter_num[0]
    return Runs(*(field[..., 0, :].T.copy() for field in fields)), passes


@shared
def _circuits(size: int) -> tuple[Circuit, Circuit, Circuit]:
    """They know nothing of the family or the estimator."""

    def advance(settings: Settings, task: Task, *others: Any) -> Any:
        progress, going = run.advance(settings, task, *others)
        return (
            run.trial_point(task, progress),
            progress,
            run.tail_tolerance(settings, progress),
            going,
        )

    state = Settings(0, 0, 0, 0), Task(*[(0,) * size] * 3), run.beginning(size)
    state, jet = jax.tree.map(lambda _: number(), state), (number(),) * jet_length(size)
    return (
        trace(run.tail_tolerance, state[0], state[2]),
        trace(advance, *state, jet),
        trace(run.conclude, *state),
    )
