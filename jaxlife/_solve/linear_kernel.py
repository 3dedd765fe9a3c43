"""The kernel of a regression: all that the verdict asks of a `Kernel`, for linear predictors."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxlife._estimators.base import Estimator
from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._families.ranges import Range, Support
from jaxlife._solve.dense import Objective, run_dense
from jaxlife._solve.newton import Expansion
from jaxlife._solve.run import Runs, Settings, Task

_MOST_ENTRIES = 1 << 20  # of all the Hessians that are solved together


class Coordinates(NamedTuple):
    """What the verdict reads of a model."""

    family: Any
    free: tuple[str, ...]
    ranges: list[Range]
    support: Support
    components: int


@dataclass(frozen=True)
class LinearKernel:
    model: Any
    objective: Objective
    frozen: np.ndarray
    """The coordinates on which no row depends. They are always held."""
    is_brief: bool = False
    """Whether one more pass, for the optimum's own Hessian, costs nothing."""
    fixed: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Nothing, or a frame from `turned_run`: an origin, and then axes."""
    row: int | None = None
    """If given, the sample that every run is for."""
    # Not equal to a fit's own, whose search for spikes needs one density for all rows.
    estimator: Estimator = MaximumLikelihood("regression")

    def run(
        self, rows: Any, start: Any, unit: Any, steps: int, held: Any = False, is_far: bool = False
    ) -> Runs:
        """As `Kernel.run`."""
        shape, size, zeros = start.shape[:-1], start.shape[-1], np.zeros(start.shape)
        fields = start, unit + zeros, held + zeros + self.frozen > 0
        tasks = Task(*(field.reshape(-1, size) for field in fields))
        rows = ((rows if self.row is None else self.row) + np.zeros(shape)).ravel().astype(int)
        settings = Settings(steps, self.estimator.floor, self.is_brief, False)
        objective = self._framed if len(self.fixed) else self.objective
        together = max(1, _MOST_ENTRIES // size**2)
        parts = [
            run_dense(objective, settings, rows[some], Task(*(field[some] for field in tasks)))
            for some in (slice(i, i + together) for i in range(0, len(rows), together))
        ]
        joined = map(np.concatenate, zip(*parts))
        return Runs(*(field.reshape(shape + field.shape[1:]) for field in joined))

    def alone(self, row: int) -> "LinearKernel":
        return replace(self, row=row if self.row is None else self.row, is_brief=True)

    def _framed(self, rows: np.ndarray, point: np.ndarray) -> Expansion:
        size = len(point)
        origin, axes = self.fixed[:size, None], self.fixed[size:].reshape(size, size)
        at: Any = self.objective(rows, origin + axes @ point)
        hessian = (axes.T @ at.hessian.transpose(2, 0, 1) @ axes).transpose(1, 2, 0)
        return Expansion(at.value, axes.T @ at.gradient, hessian)
