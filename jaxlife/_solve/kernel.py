"""An objective bound to a batch's data: run the solver on it from many starts, on many samples.

The kernel never raises for a bad sample. It interprets its circuits unless there is enough work
to repay compiling them. Both ways take the same steps, and agree to rounding.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlife._data.observations import TILE
from jaxlife._estimators.base import Estimator
from jaxlife._families.model import Model
from jaxlife._programs.compiled import Program
from jaxlife._programs.interpreter import TAKING_TURNS
from jaxlife._programs.mapping import (
    FEWEST_SLOTS,
    Mapped,
    at_capacity,
    in_slots,
    longest_row,
    take_rows,
)
from jaxlife._programs.memo import lazy, shared
from jaxlife._programs.routines import CALL_OVERHEAD, WORTH_COMPILING, canonical, has_accelerator
from jaxlife._solve.device import solver_program
from jaxlife._solve.host import run_on_host
from jaxlife._solve.host_jets import Jets, jets_on_host
from jaxlife._solve.objective import cost_of_pass, parts_of
from jaxlife._solve.run import Runs, Settings, Task
from jaxlife._solve.workload import Workload

_USUAL_PASSES = 4
_STEP_OVERHEAD = 6 * CALL_OVERHEAD  # an interpreted step runs several circuits
# A solver's program has the Newton step and the queue to compile, besides the objective.
_WORTH_COMPILING = 4 * WORTH_COMPILING
_MOST_CAREFUL, _MOST_CAREFUL_ALONE = 2, 256  # times in a sample
_FETCHED_TOGETHER = 8

_INTERPRETED: dict[int, float] = defaultdict(float)
"""The work so far in this process, by the hash of the program that could have done it."""


@dataclass(frozen=True)
class Kernel:
    model: Model
    estimator: Estimator
    fixed: np.ndarray
    data: Any
    workload: Workload
    capacity: int
    """The most rows that a batch like this one has."""
    is_large: bool

    @lazy
    def is_brief(self) -> bool:
        """Whether this is one small sample, for which one more pass costs nothing."""
        return self.capacity == 1 == self.workload.samples and longest_row(self.data) <= TILE

    @property
    def is_compiled(self) -> bool:
        if has_accelerator():
            return True
        if self.capacity == 1 and self._quick_columns > _MOST_CAREFUL_ALONE:
            # Somewhere among so many, a quick tail gives out, and only the host mends that row.
            return False
        if self.is_large:
            return True
        done = 0.0 if self.workload.is_seeded else _INTERPRETED[self._key]
        return done + _USUAL_PASSES * self.workload.samples * self._cost >= _WORTH_COMPILING

    def run(
        self, rows: Any, start: Any, unit: Any, steps: int, held: Any = False, is_far: bool = False
    ) -> Runs:
        """Minimise from each start, for the sample in each row. The result has their shape.

        `unit` is the size of an ordinary change in each coordinate. `is_far` says that the
        starts are not expected to be near an optimum.
        """
        shape, size = start.shape[:-1], start.shape[-1]
        fields = (start, unit + np.zeros(start.shape), held + np.zeros(start.shape))
        tasks = Task(*(canonical(field).reshape(-1, size) for field in fields))
        rows = (rows + np.zeros(shape)).ravel().astype(np.int32)
        settings = self._settings(steps, is_far)
        runs = (self._compiled if self.is_compiled else self._interpreted)(settings, rows, tasks)
        return Runs(*(field.reshape(shape + field.shape[1:]) for field in runs))

    def run_in_place(self, count: int, start: Array, unit: Array, steps: int) -> Runs:
        """`run` for the first `count` samples, from starts that are already on the device."""
        if len(start) < FEWEST_SLOTS:
            on_host = np.array(start)[:count], np.array(unit)[:count]
            return self.run(np.arange(count), *on_host, steps, is_far=True)
        settings = self._settings(steps, is_far=True)
        rows, free = _every_row(start.shape, jax.default_device.value)
        tasks = Task(start, unit, free)
        ended, is_doubted = self._bound(settings)(np.int32(count), (rows, tasks))
        runs = Runs(*(np.array(field)[:count] for field in ended))
        if len(doubted := np.flatnonzero(np.asarray(is_doubted)[:count]).astype(np.int32)):
            runs.put(doubted, self._carefully(settings, doubted, _fetched(tasks, doubted)))
        return runs

    def evaluate(self, function: Callable[..., Any], rows: np.ndarray, u: np.ndarray) -> Any:
        """`function(estimator, build, u, data)` for each row; `build(u)` is a law."""
        mapped = Mapped(
            _evaluation(function, self.model, self.estimator),
            f"the inference for {self.model.family.__name__}",
            self.is_large,
            self.capacity,
        )
        return mapped(self.fixed, u, self.data, rows)

    def alone(self, row: int) -> "Kernel":
        """For one of its samples, on the host, as row 0."""
        data, workload = _fetched(self.data, np.array([row], np.int32)), Workload(is_seeded=True)
        return replace(self, data=data, workload=workload, capacity=1, is_large=False)

    def _settings(self, steps: int, is_far: bool) -> Settings:
        rough = is_far and self._quick_columns > 0
        return Settings(steps, self.estimator.floor, self.is_brief, rough)

    def _interpreted(self, settings: Settings, rows: np.ndarray, tasks: Task) -> Runs:
        jets = self._jets  # which may compile, while another thread takes its turn
        with TAKING_TURNS:
            runs, passes = run_on_host(jets, settings, rows, tasks)
        _INTERPRETED[self._key] += passes.sum() * self._cost + passes.max() * _STEP_OVERHEAD
        return runs

    def _compiled(self, settings: Settings, rows: np.ndarray, tasks: Task) -> Runs:
        slots = max(FEWEST_SLOTS, self.capacity)
        runs, is_doubted = in_slots(self._bound(settings), slots, (rows, tasks))
        if is_doubted.any():
            again = Task(*(field[is_doubted] for field in tasks))
            runs.put(is_doubted, self._carefully(settings, rows[is_doubted], again))
        return runs

    def _bound(self, settings: Settings) -> Callable[..., Any]:
        numbers = canonical(np.array(settings, float)), canonical(self.fixed)
        return partial(solver_program(*self._program), *numbers, self._on_device)

    def _carefully(self, settings: Settings, rows: np.ndarray, tasks: Task) -> Runs:
        """The few runs whose quick tails gave out are done again on the host, from their starts."""
        needed, places = np.unique(rows, return_inverse=True)
        jets = jets_on_host(self.model, self.estimator, self.fixed, _fetched(self.data, needed))
        return run_on_host(jets, settings, places, tasks)[0]

    @lazy
    def _parts(self) -> Any:
        return parts_of(self.estimator, self.data)

    @lazy
    def _quick_columns(self) -> int:
        """How many of a sample's times have tails that may need to be done again."""
        quick = [part for part in self._parts or () if part.traced(self.model).is_quick]
        return sum(x.shape[1] for part in quick for x in part.times)

    @lazy
    def _program(self) -> tuple[Model, Estimator | None]:
        return self.model, self.estimator if self._parts is None else None

    @lazy
    def _key(self) -> int:
        leaves, structure = jax.tree.flatten(self._parts or self.data)
        shapes = tuple(leaf.shape[1:] for leaf in leaves)
        # The hash of a tree's structure leaves out its static fields, which tell the terms apart.
        forms = tuple(part.form for part in self._parts or ())
        return hash((self._program, self.capacity, structure, shapes, forms))

    @lazy
    def _cost(self) -> float:
        return cost_of_pass(self.model, self.estimator, self.data)

    @lazy
    def _jets(self) -> Jets:
        compiles_panels = self.workload.repays_compiling_panels
        return jets_on_host(self.model, self.estimator, self.fixed, self.data, compiles_panels)

    @lazy
    def _on_device(self) -> Any:
        if self._parts is None:
            return at_capacity(self.data, self.capacity)
        # For a few times, a quadrature at each costs no more than panels, and is never in doubt.
        is_few = self.model.integrates_tails and self._quick_columns <= _MOST_CAREFUL
        parts = [
            part.careful
            if (is_few or self.capacity == 1) and part.traced(self.model).is_quick
            else part
            for part in self._parts
        ]
        return at_capacity(parts, self.capacity)


@shared
def _every_row(shape: tuple[int, int], device: Any) -> tuple[Array, Array]:
    """Their numbers, and a `held` that holds nothing."""
    return jax.device_put((np.arange(shape[0], dtype=np.int32), canonical(np.zeros(shape))))


def _fetched(data: Any, rows: np.ndarray) -> Any:
    """Some rows on the host, without bringing the others from a device."""
    if isinstance(jax.tree.leaves(data)[0], np.ndarray):
        return take_rows(data, rows)
    return in_slots(partial(_row_taker(), data), _FETCHED_TOGETHER, rows)


@shared
def _row_taker() -> Program:
    def take(data: Any, count: Array, rows: Array) -> Any:
        return jax.tree.map(lambda leaf: leaf.take(rows, 0, mode="clip"), data)

    return Program(take, "the solver", brief=True)


@shared
def _evaluation(function: Any, model: Model, estimator: Estimator) -> Callable[..., Any]:
    def evaluate(fixed: Array, data: Any, u: Array) -> Any:
        return function(estimator, lambda at: model.law(at, fixed), u, data)

    return evaluate
