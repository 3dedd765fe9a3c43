"""`Regression`: a family fitted to a sample and its covariates."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlife._display import display
from jaxlife._families.family import Family
from jaxlife._families.ranges import UNIT
from jaxlife._inference.estimates import Asked, Estimate
from jaxlife._inference.life import USUAL_PERCENTS
from jaxlife._inference.result import Result, require_estimate, warn_of_no_covariance
from jaxlife._inference.standing import Standing, rank_of, standing
from jaxlife._messages import unknown_name
from jaxlife._regression import intervals, predictions
from jaxlife._regression.effects import EFFECTS
from jaxlife._regression.fitted import Fitted
from jaxlife._regression.measures import only
from jaxlife._regression.profile import profile_of
from jaxlife._regression.residuals import distributions, residuals
from jaxlife._regression.setting import place_at
from jaxlife._regression.wording import message
from jaxlife._samples.sample import Sample
from jaxlife._solve.status import FitWarning, Status
from jaxlife._solve.verdict import NO_MAXIMUM

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_PICKLE_VERSION = 1


class Regression(Result):
    """The result of `regress`. It is an estimate only if `converged`."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, layout = fitted, fitted.layout
        values = dict(zip(layout.names, layout.values(fitted.reported[0]).tolist()))
        values |= dict(zip(layout.base.known, layout.fixed.tolist()))
        self.family: type[Family] = layout.base.family
        """The class that was fitted."""
        own = {name: values[name] for name in self.family.parameters if name in values}
        self.params: dict[str, float] = own | values
        """The parameters at covariates 0, fixed ones included, and then the coefficients."""
        self.free: tuple[str, ...] = layout.names
        """The names of those that were estimated, in the order of `cov`."""
        self.sample: Sample = fitted.setting.sample
        """The data."""
        self.formula: str | dict[str, str] = layout.formula
        """As it was given: one formula, or a dict of them by parameter."""
        self.model: str | None = next((n for n, k in EFFECTS.items() if k is layout.kind), None)
        """One of "aft", "ph" and "po"; or None if the formulas are on parameters."""
        self.method: str = "mle"
        """The estimator's name."""
        self.status: Status = fitted.status
        """How the search ended."""
        self.converged: bool = self.status == Status.CONVERGED
        """Whether it is an estimate."""
        self.message: str = message(fitted)
        """The verdict in words, with what to try."""
        self.loglik: float = float(-fitted.solution.value[0] * fitted.setting.scale)
        """The log-likelihood at `params`, without combinatorial constants."""
        clustered = "" if fitted.clusters is None else f", {fitted.clusters.max() + 1:,} clusters"
        self.cov_method: str = (
            f"sandwich estimator{clustered}" if fitted.is_robust else "observed information"
        )
        """How `cov` and `stderr` are obtained."""

    @cached_property
    def _errors(self) -> np.ndarray:
        vector, slopes = self._fitted.reported
        if self.converged and np.isnan(self._fitted.covariance).any():
            warn_of_no_covariance(self, stacklevel=4)
        with np.errstate(all="ignore"):
            return self._fitted.stderr(slopes) * self._fitted.layout.value_slopes(vector)

    @property
    def stderr(self) -> dict[str, float]:
        """The standard error of each of `free`; NaN for those that have none."""
        return dict(zip(self.free, self._errors.tolist()))

    @property
    def cov(self) -> np.ndarray:
        """Their covariance matrix; NaN for those that have none."""
        fitted, (vector, slopes) = self._fitted, self._fitted.reported
        with np.errstate(all="ignore"):
            sizes = np.where(np.isnan(self._errors), np.nan, fitted.layout.value_slopes(vector))
            return slopes @ fitted.covariance @ slopes.T * np.outer(sizes, sizes)

    def confint(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        side: str = "both",
        scale: str | None = None,
        reps: int = 2000,
        seed: int = 0,
        resample: str | None = None,
    ) -> dict[str, tuple[float, float]]:
        """An interval (low, high) for each of `free`, with the options of `Fit.confint`."""
        asked = Asked(level, method, side, scale, reps, seed, resample)
        ends = intervals.for_parameters(self._fitted, asked)
        return {name: (low, high) for name, (low, high) in zip(self.free, ends.tolist())}

    def at(self, covariates: Any) -> Family:
        """The distribution at a dict of covariates; or a batch of them, at a DataFrame's rows."""
        layout = self._fitted.layout
        place, rows = place_at(layout, covariates)
        u, slopes = layout.local(place, self._fitted.solution.u)
        if not self.converged and self._fitted.is_unsettled(slopes).any():
            warnings.warn(
                f"The data do not settle the distribution there. {self.message}",
                FitWarning,
                stacklevel=2,
            )
        return distributions(layout, u[0], rows.is_single)

    def interval(
        self,
        function: Callable[[Any], Any],
        level: float = 0.95,
        method: str = "wald",
        *,
        at: Any,
        side: str = "both",
        scale: str | None = None,
        reps: int = 2000,
        seed: int = 0,
        resample: str | None = None,
    ) -> tuple[Any, Any]:
        """An interval (low, high) for `function(self.at(at))`, with the options of `confint`.

        The function sees one row's distribution. With several rows, they are the first axis.
        """
        asked = Asked(level, method, side, scale, reps, seed, resample)
        found = predictions.as_given(*predictions.predicted(self._fitted, function, at, asked))
        return found.low, found.high

    def estimate(
        self,
        function: Callable[[Any], Any],
        level: float = 0.95,
        method: str = "wald",
        *,
        at: Any,
        side: str = "both",
        scale: str | None = None,
        reps: int = 2000,
        seed: int = 0,
        resample: str | None = None,
    ) -> Estimate:
        """The value of `function(self.at(at))`, its standard error, and its `interval`.

        A failed regression has none, and raises `ValueError`. By `method="profile"` it may still
        have an interval, which is returned with a NaN value.

        >>> motors = jl.regress(jl.LogNormal, jl.datasets.motor_insulation(), "arrhenius(celsius)")
        >>> motors.estimate(lambda d: d.quantile(0.1), at={"celsius": 130})
        Estimate(value=21937.7, stderr=6959.15, low=11780.6, high=40851.9)
        """
        if method != "profile":
            require_estimate(self, "give")
        asked = Asked(level, method, side, scale, reps, seed, resample)
        rows, found = predictions.predicted(self._fitted, function, at, asked)
        return predictions.as_given(rows, predictions.honest(self._fitted, found))

    def life_table(
        self,
        percents: Any = USUAL_PERCENTS,
        times: Any = (),
        level: float = 0.95,
        method: str = "wald",
        *,
        at: Any,
        side: str = "both",
        reps: int = 2000,
        seed: int = 0,
        resample: str | None = None,
    ) -> "DataFrame":
        """B-lives, the mean life and reliabilities at these covariates, as in `Fit.life_table`.

        With several rows of covariates, they come first in the index.
        """
        if method != "profile":
            require_estimate(self, "give")
        asked = Asked(level, method, side, None, reps, seed, resample)
        found = predictions.life_rows(self._fitted, percents, times, at, asked)
        return display().regression_report.life_table(*found, level, side)

    def predict(
        self,
        function: Callable[[Any], Any],
        level: float = 0.95,
        method: str = "wald",
        *,
        at: Any,
        side: str = "both",
        scale: str | None = None,
        reps: int = 2000,
        seed: int = 0,
    ) -> "DataFrame":
        """As `interval`, but a table: the covariates, `estimate`, `stderr`, `low` and `high`."""
        asked = Asked(level, method, side, scale, reps, seed, None)
        found = predictions.predicted(self._fitted, function, at, asked)
        return display().regression_report.predictions(self, *found)

    def acceleration_factor(
        self,
        at: Any,
        use: Any,
        level: float = 0.95,
        method: str = "wald",
        *,
        p: float = 0.5,
        reps: int = 2000,
        seed: int = 0,
    ) -> "DataFrame":
        """How many times as long units last at the `use` conditions as at each row of `at`.

        It is the ratio of their quantiles at `p`, which under "aft" is the same for every `p`.
        """
        UNIT.check(p, "`p`")
        asked = Asked(level, method, "both", None, reps, seed, None)
        found = predictions.acceleration(self._fitted, at, use, float(p), asked)
        return display().regression_report.predictions(self, *found)

    def profile(self, name: str, values: Any) -> np.ndarray:
        """The profile log-likelihood at these values of one parameter or coefficient."""
        if name not in self.free:
            raise unknown_name("free parameter", name, self.free)
        layout, index = self._fitted.layout, self.free.index(name)
        points, limits = np.atleast_1d(values).astype(float), layout.ranges[index]
        limits.check(points, name)
        curve = profile_of(self._fitted, only(layout.reported, index), is_exact=True)
        return self.loglik - curve.deviances(limits.unconstrain(points, np)) / 2

    def residuals(self, kind: str = "cox-snell", seed: int = 0) -> np.ndarray:
        """One for each row of the sample, given that the row was observed.

        `"cox-snell"` is the cumulative hazard at the row's time: a unit exponential lifetime, if
        the model is right, and censored where the row is. A failure in an interval has the mean
        for that interval. `"quantile"` is standard normal, with each censored row's drawn at
        random, by `seed`, from what it may have been.
        """
        return residuals(self._fitted, kind, seed)

    def plot(self, kind: str | None = None, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw one of four plots. The default is the first.

        `"residuals"`: the cumulative hazard of the Cox-Snell residuals, which should be diagonal.
        `"coefficients"`: each with its interval, as a ratio if it is the log of one.
        `"life-stress"`: the times, and quantiles at `p` with bands, against one covariate.
        `"probability"`: the family's own paper, with the points and the line of each level.

        The last two take `use={...}`, the conditions to extrapolate to; and "life-stress" takes
        `stress=`, the name of that covariate, if the formula has several.
        """
        return display().regression_plot(self, kind, ax, **options)

    def summary(self) -> "DataFrame":
        """A row for each parameter and coefficient, with 95% Wald intervals, tests and ratios."""
        return display().result_report.summary(self._report.grid(self))

    @property
    def _report(self) -> Any:
        return display().regression_report

    def __reduce__(self) -> Any:
        return _unpickled, (_PICKLE_VERSION, self._fitted)


def _unpickled(version: int, fitted: Fitted) -> Regression:
    if version > _PICKLE_VERSION:
        raise ValueError(f"This regression was pickled in version {version}. Upgrade jaxlife.")
    return Regression(fitted)


def fitted_of(regression: Regression) -> Fitted:
    return regression._fitted


@standing.register
def _of_regression(regression: Regression) -> Standing:
    fitted = fitted_of(regression)
    layout, setting = fitted.layout, fitted.setting
    idle = layout.frozen.sum() + len(layout.base.free) - rank_of(setting.problem)
    if regression.status == Status.UNIDENTIFIED:
        idle = max(idle, fitted.loose.shape[1])
    columns: dict[str, np.ndarray] = {}
    for axis, matrix in zip(layout.axes, setting.matrices):
        columns |= dict(zip(axis.encoding.names if axis.encoding else (), matrix.columns))
    doubts = []
    if fitted.is_robust:
        doubts.append("it trusts the likelihood, which robust errors, clusters and weights do not")
    if (fitted.solution.drift == NO_MAXIMUM).any():
        doubts.append("a likelihood has no maximum, so it depends on where the search stopped")
    return Standing(
        int(len(layout.names) - idle), layout.base, columns, tuple(doubts), layout.moved
    )
