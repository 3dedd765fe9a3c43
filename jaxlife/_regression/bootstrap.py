"""Refit a regression to resamples of its units."""

import warnings

import numpy as np

from jaxlife._data.columns import whole
from jaxlife._inference.request import Request
from jaxlife._inference.wording import tally
from jaxlife._messages import unknown_name
from jaxlife._regression.fitted import Fitted
from jaxlife._regression.solving import kernel_of, solved
from jaxlife._solve.status import FitWarning, Status

_RESAMPLED_TOGETHER = 1 << 20  # rows


def refits(fitted: Fitted, request: Request) -> np.ndarray:
    """The coordinates of each bootstrap sample that has an estimate. Units are redrawn with their
    covariates, or whole clusters if there are any."""
    if request.resample == "parametric":
        raise ValueError(
            "A regression's bootstrap redraws units with their covariates. Use "
            'resample="nonparametric"; or, to simulate from a model, jl.study.'
        )
    if request.resample not in (None, "nonparametric"):
        raise unknown_name("resample", request.resample, ["nonparametric"])
    reps, setting = whole(request.reps, "reps", 1), fitted.setting
    generator = np.random.default_rng(whole(request.seed, "seed", 0))
    if fitted.status != Status.CONVERGED:
        return np.empty((0, len(fitted.point)))
    rows, beginning = setting.rows, fitted.beginning._replace(home=fitted.point, is_searched=False)
    sizes = rows.counts if fitted.clusters is None else np.ones(fitted.clusters.max() + 1)
    together, parts = max(1, _RESAMPLED_TOGETHER // len(rows.counts)), []
    for count in np.diff([*range(0, reps, together), reps]):
        drawn = generator.multinomial(int(sizes.sum()), sizes / sizes.sum(), count)
        shares = drawn / np.maximum(sizes, 1)
        mass = rows.mass * (shares if fitted.clusters is None else shares[:, fitted.clusters])
        kernel = kernel_of(fitted.layout, setting.weighted(mass, reps))
        parts.append(solved(setting.problem, fitted.layout, kernel, count, beginning))
    points, status = (np.concatenate([getattr(p, name) for p in parts]) for name in ("u", "status"))
    if failed := int((status != Status.CONVERGED).sum()):
        warnings.warn(
            f"{failed:,} of {reps:,} bootstrap samples have no estimate ({tally(status)}). The "
            "interval rests on the others.",
            FitWarning,
            stacklevel=7,
        )
    return points[status == Status.CONVERGED]
