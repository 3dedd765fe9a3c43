"""A solved regression, as the rest of jaxlife sees it, with the uncertainty of its coordinates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxlife._inference.covariance import inverse
from jaxlife._programs.jets import square
from jaxlife._programs.memo import lazy
from jaxlife._regression.layout import Layout
from jaxlife._regression.setting import Setting
from jaxlife._regression.solving import Beginning, beginning_of, solved
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import Solution

# With coordinates of an ordinary size, a direction with this share of the usual curvature has none.
_NO_CURVATURE = 1e-7
_INVOLVED = 1e-6  # of a gradient's length: less than this along a direction is rounding


@dataclass(eq=False)
class Fitted:
    setting: Setting
    beginning: Beginning
    solution: Solution
    is_robust: bool = False
    clusters: np.ndarray | None = None
    """Each row's cluster, numbered from 0."""

    @classmethod
    def of(cls, setting: Setting, start: dict[str, float] | None = None, **errors: Any) -> "Fitted":
        problem, layout = setting.problem, setting.layout
        where = problem, setting.batch, layout, setting.predictors, setting.rows.mass
        beginning = beginning_of(*where)
        if start:
            usual = layout.values(layout.reported(beginning.home[None])[0][0])
            values = [start.get(name, value) for name, value in zip(layout.names, usual)]
            others = np.vstack([layout.coordinates(layout.unconstrained(values)), beginning.others])
            beginning = beginning._replace(others=others, is_searched=True)
        kernel = setting.kernel
        setting.lighten()
        return cls(setting, beginning, solved(problem, layout, kernel, 1, beginning), **errors)

    @property
    def layout(self) -> Layout:
        return self.setting.layout

    @property
    def point(self) -> np.ndarray:
        return self.solution.u[0]

    @property
    def unit(self) -> np.ndarray:
        return self.solution.unit[0]

    @property
    def predictor_units(self) -> np.ndarray:
        """An ordinary change in each predictor."""
        return np.array([self.unit[some].max(initial=0.0) or 1.0 for some in self.layout.stretches])

    @property
    def status(self) -> Status:
        return Status(self.solution.status[0])

    @lazy
    def reported(self) -> tuple[np.ndarray, np.ndarray]:
        """The reported vector, and its slopes in the coordinates."""
        vector, slopes = self.layout.reported(self.solution.u)
        return vector[0], slopes[0]

    @lazy
    def loose(self) -> np.ndarray:
        """The directions that the data do not settle, as orthonormal columns, in units."""
        if self.status in (Status.CONVERGED, Status.NOT_FINITE):
            return np.empty((len(self.point), 0))
        values, vectors = np.linalg.eigh(np.nan_to_num(self._curvature))
        usual = max(float(np.median(values)), 1.0)
        return vectors[:, np.abs(values) < _NO_CURVATURE * usual]

    @lazy
    def covariance(self) -> np.ndarray:
        """Of the coordinates. On a ridge it holds for whatever does not move along it."""
        if self.status not in (Status.CONVERGED, Status.UNIDENTIFIED):
            return np.full(self._curvature.shape, np.nan)
        ridge = self.loose @ self.loose.T
        in_units = inverse((self._curvature + ridge)[None])[0] - ridge
        found = in_units * np.outer(self.unit, self.unit)
        return found @ self._score_products() @ found if self.is_robust else found

    def is_unsettled(self, gradients: np.ndarray) -> np.ndarray:
        """For functions with these gradients, whether each moves in a loose direction."""
        direction = _directions(gradients * self.unit)[0]
        return np.linalg.norm(direction @ self.loose, axis=-1) > _INVOLVED

    def stderr(self, gradients: np.ndarray) -> np.ndarray:
        """By the delta method. The square of a very small or large gradient is out of range."""
        direction, size = _directions(gradients)
        with np.errstate(all="ignore"):
            errors = size * np.sqrt(((direction @ self.covariance) * direction).sum(-1))
        return np.where(self.is_unsettled(gradients), np.nan, errors)

    @lazy
    def _curvature(self) -> np.ndarray:
        """In units, and with none for the frozen coordinates."""
        size = self.unit * ~self.layout.frozen
        return square(self.solution.hessian[0]) * np.outer(size, size)

    def _score_products(self) -> np.ndarray:
        """The units of one row are independent of one another, unless they share a cluster."""
        scores, counts = self.setting.likelihood.slopes(self.point), self.setting.rows.counts
        if self.clusters is None:
            return scores.T @ (scores / np.maximum(counts, 1)[:, None])
        totals = np.array([np.bincount(self.clusters, column) for column in scores.T])
        return totals @ totals.T


def _directions(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(all="ignore"):
        size = np.abs(vectors).max(-1) + np.finfo(float).tiny
        return vectors / size[..., None], size
