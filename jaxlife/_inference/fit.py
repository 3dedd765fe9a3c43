"""`fit`, and the `Fit` that it returns."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlife._data.batch import Batch, Pattern
from jaxlife._display import display
from jaxlife._families.family import Family
from jaxlife._inference import covariance, estimates, goodness, intervals
from jaxlife._inference.bootstrap import replicates
from jaxlife._inference.diagnosis import Diagnosis, diagnose
from jaxlife._inference.estimates import Estimate
from jaxlife._inference.life import USUAL_PERCENTS, life_rows
from jaxlife._inference.many import Fits
from jaxlife._inference.result import Result, require_estimate, warn_of_no_covariance
from jaxlife._inference.setup import batch_of, no_failure, problem_of
from jaxlife._inference.wording import message
from jaxlife._reading.conversion import as_sample
from jaxlife._samples.sample import Sample, rows_of
from jaxlife._solve.engine import Problem, Summarising, solve
from jaxlife._solve.status import FitWarning, Status
from jaxlife._solve.verdict import CORNER, NO_MAXIMUM
from jaxlife._solve.workload import is_large

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


class Fit(Result):
    """One family fitted to one sample. It is an estimate only if `converged`."""

    _last_bootstrap: tuple[Any, Fits] | None = None
    """With its options. Several intervals in a row share it."""

    def __init__(self, problem: Problem, sample: Sample) -> None:
        self._problem, self._batch = problem, _checked_batch(problem, sample)
        self._solution = solve(problem, self._batch)
        model = problem.model
        values = model.values(self._solution.u[0]).tolist()
        self.dist: Family = model.at(values, problem.fixed.tolist())
        """The fitted distribution; for a failed fit, the best point found."""
        self.params: dict[str, float] = self.dist.params
        """Every parameter's value by name, the fixed ones included."""
        self.family: type[Family] = model.family
        """The class that was fitted."""
        self.free: tuple[str, ...] = model.free
        """The names of the estimated parameters, in the order of `cov`."""
        self.sample: Sample = sample
        """The data."""
        self.method: str = repr(problem.estimator)
        """The estimator's name."""
        self.status: Status = Status(self._solution.status[0])
        """How the search ended."""
        self.converged: bool = self.status == Status.CONVERGED
        """Whether it is an estimate."""
        self.message: str = self._verdict()
        """The verdict in words, with what to try."""
        self.cov_method: str = covariance.covariance_method(problem, self._batch)
        """How `cov` and `stderr` are obtained."""

    @property
    def posterior(self) -> Any:
        """The `Posterior` that a fit by `Bayes` summarises, or None for any other method."""
        if not isinstance(self._problem.estimator, Summarising):
            return None
        return self._problem.estimator.posterior(self._problem, self._batch, self.sample)

    @property
    def _is_bayesian(self) -> bool:
        return isinstance(self._problem.estimator, Summarising)

    def _verdict(self) -> str:
        if isinstance(self._problem.estimator, Summarising):
            return self._problem.estimator.message(self._problem, self._batch)
        return message(self._problem, self._solution, self._diagnosis)

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        if self._is_bayesian:
            return Diagnosis(self._solution.drift[0])
        return diagnose(self._problem, self._batch, self._solution)

    @cached_property
    def _narrow_root(self) -> np.ndarray | None:
        return covariance.narrow_root(self._problem, self._batch, self._solution)

    @cached_property
    def _covariance(self) -> np.ndarray:
        if self.status == Status.UNIDENTIFIED:
            return covariance.identified_covariance(self._problem, self._batch, self._solution)
        matrix = covariance.covariances(self._problem, self._batch, self._solution)[0]
        if self.converged and np.isnan(matrix).any() and CORNER not in self._solution.drift:
            warn_of_no_covariance(self, stacklevel=5)
        return matrix

    @property
    def _slopes(self) -> np.ndarray:
        return self._problem.model.slopes(self._solution.u[0])

    @property
    def cov(self) -> np.ndarray:
        """The free parameters' covariance matrix; NaN for those that have none."""
        if self._is_bayesian:
            return self.posterior.cov
        with np.errstate(all="ignore"):
            return self._covariance * np.outer(self._slopes, self._slopes)

    @property
    def stderr(self) -> dict[str, float]:
        """The free parameters' standard errors; NaN for those that have none."""
        if self._is_bayesian:
            return self.posterior.std
        return dict(zip(self.free, (np.sqrt(np.diag(self._covariance)) * self._slopes).tolist()))

    @cached_property
    def loglik(self) -> float:  # type: ignore[override]
        """The log-likelihood at `params`, whatever the method, without combinatorial constants."""
        return float(covariance.log_likelihoods(self._problem, self._batch, self._solution)[0])

    @cached_property
    def observed_information(self) -> np.ndarray:
        """Minus the Hessian of the whole sample's log-likelihood, in the free parameters."""
        return covariance.observed_information(self._problem, self._batch, self._solution)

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
        """An interval (low, high) for each free parameter.

        Args:
            level: The confidence level.
            method: `"wald"` on the unconstrained scale, `"wald-plain"` for estimate +- z times
                standard error, `"profile"`, or `"bootstrap"` percentiles. A fit by `Bayes` has
                `"credible"`, which is what it gives by default, and `"hpd"`.
            side: `"lower"` or `"upper"` for a one-sided bound. The other end is then that of the
                parameter's range.
            scale: Where a Wald interval is symmetric, if not on the scale that suits the range:
                `"linear"`, `"log"`, `"logit"`, `"probit"`, `"log-log"` for log(-log p), or
                `"cloglog"` for log(-log(1 - p)). The other methods are the same on every scale.
            reps, seed, resample: As for `bootstrap`.
        """
        ends = estimates.parameter_ends(
            self, self._asked(level, method, side, scale, reps, seed, resample)
        )
        return {name: (low, high) for name, (low, high) in zip(self.free, ends.tolist())}

    def interval(
        self,
        function: Callable[[Any], Any],
        level: float = 0.95,
        method: str = "wald",
        *,
        side: str = "both",
        scale: str | None = None,
        reps: int = 2000,
        seed: int = 0,
        resample: str | None = None,
    ) -> tuple[Any, Any]:
        """An interval (low, high) for `function(dist)`, with the options of `confint`.

        A function that returns an array gets pointwise limits of that shape. A probability is
        worked out from its log-tails, so it has its interval even if it rounds to 0 or 1. An end
        that the method cannot find is NaN, with a `FitWarning`.

        >>> fans = fit(jl.Weibull, jl.datasets.diesel_fans())
        >>> [round(end, 4) for end in fans.interval(lambda d: d.sf(8000), scale="log-log")]
        [0.6001, 0.8541]
        """
        asked = self._asked(level, method, side, scale, reps, seed, resample)
        low, high = estimates.shaped(
            self, function, *estimates.function_ends(self, function, asked).T
        )
        return low, high

    def estimate(
        self,
        function: Callable[[Any], Any],
        level: float = 0.95,
        method: str = "wald",
        *,
        side: str = "both",
        scale: str | None = None,
        reps: int = 2000,
        seed: int = 0,
        resample: str | None = None,
    ) -> Estimate:
        """The value of `function(dist)`, its standard error, and its `interval`.

        A failed fit has none, and raises `ValueError`. By `method="profile"` it may still have an
        interval, which is returned with a NaN value.

        >>> fit(jl.Weibull, jl.datasets.diesel_fans()).estimate(lambda d: d.quantile(0.1))
        Estimate(value=3137.24, stderr=993.79, low=1686.21, high=5836.93)
        """
        if method != "profile":
            require_estimate(self, "give")
        asked = self._asked(level, method, side, scale, reps, seed, resample)
        ends = estimates.function_ends(self, function, asked)
        columns = *estimates.values_and_errors(self, function), *ends.T
        return Estimate(*estimates.shaped(self, function, *columns))

    def life_table(
        self,
        percents: Any = USUAL_PERCENTS,
        times: Any = (),
        level: float = 0.95,
        method: str = "wald",
        *,
        side: str = "both",
        reps: int = 2000,
        seed: int = 0,
        resample: str | None = None,
    ) -> "DataFrame":
        """B-lives, the mean life (MTTF) and reliabilities, each as `estimate` gives it.

        The other options are those of `confint`. A `note` says why a figure is infinite or missing.

        Args:
            percents: The percentages failed: 10 gives the B10 life, by which 10% have failed.
            times: The ages at which to give the reliability, the share that still work.

        >>> table = fit(jl.Weibull, jl.datasets.diesel_fans()).life_table(10, times=8000)
        >>> table["estimate"].round(3).to_dict()
        {'B10 life': 3137.241, 'mean life (MTTF)': 25715.61, 'reliability at 8000': 0.753}
        """
        if method != "profile":
            require_estimate(self, "tabulate")
        asked = self._asked(level, method, side, None, reps, seed, resample)
        return display().life_report.table(life_rows(self, percents, times, asked), level, side)

    def profile(self, name: str, values: Any) -> np.ndarray:
        """The profile log-likelihood at these values of one parameter.

        If the likelihood is unbounded, it is NaN beyond where it leaves the fit's local maximum.
        """
        curve, points = intervals.parameter_profile(self, name), np.atleast_1d(values).astype(float)
        limits = self._problem.model.ranges[self.free.index(name)]
        limits.check(points, name)
        return self.loglik - curve.deviances(limits.unconstrain(points, np)) / 2

    def bootstrap(self, reps: int = 2000, seed: int = 0, resample: str | None = None) -> Fits:
        """Fit `reps` replicates of the sample in the same way.

        `resample="parametric"` simulates from the fit under the sample's own censoring scheme,
        and `"nonparametric"` redraws whole units. The default is the first, unless the sample is
        truncated or was inspected unit by unit.
        """
        require_estimate(self, "bootstrap")
        return Fits(self._problem, replicates(self.dist, self.sample, resample, reps, seed))

    def goodness_of_fit(self, reps: int = 1000, seed: int = 0) -> "DataFrame":
        """Kolmogorov-Smirnov, Cramer-von Mises and Anderson-Darling tests; W* and A* if complete.

        The p-values come from refitting `reps` simulated samples, and so allow for estimation.
        `failed` is the share of those with no estimate. `reps=0` gives the statistics alone.
        """
        require_estimate(self, "test")
        pattern = Pattern(int(self._batch.patterns[0]))
        if unranked := pattern & (Pattern.INTERVAL | Pattern.TRUNCATED):
            raise goodness.no_meaning_for(str(unranked))
        observed = goodness.statistics(self._problem, self._batch, self._solution)[0]
        columns = {"statistic": observed}
        if reps:
            fits = self.bootstrap(reps, seed, "parametric")
            simulated = fits._each(goodness.statistics)[fits.converged]
            columns["pvalue"] = (1 + (simulated >= observed).sum(0)) / (1 + len(simulated))
            columns["failed"] = np.full(len(observed), 1 - fits.converged.mean())
        table = display().tables().Table(columns, index=list(goodness.NAMES)).rename_axis("test")
        return table.iloc[:3] if pattern else table

    def plot(
        self,
        kind: str | None = None,
        ax: "Axes | None" = None,
        *,
        level: float | None = 0.95,
        method: str = "wald",
        paper: str | None = None,
    ) -> "Axes":
        """Draw the fit over the data, with the options of `jaxlife.plots.fitted`.

        `kind` is `"probability"` for probability paper, `"density"`, `"survival"`, `"cdf"`,
        `"hazard"`, `"cumulative-hazard"`, `"incidence"`, `"pp"`, `"qq"` or `"ttt"`.
        """
        return display().fitted(self, kind, ax, level=level, method=method, paper=paper)

    def summary(self) -> "DataFrame":
        """A row for each parameter: its estimate, standard error and 95% Wald interval."""
        return display().result_report.summary(self._report.grid(self))

    @property
    def _report(self) -> Any:
        return display().fit_report

    def _asked(self, *options: Any) -> estimates.Asked:
        asked = estimates.Asked(*options)
        if asked.method == "profile":
            self._warn_if_short_of_the_top("a profile interval", stacklevel=4)
        return asked

    def _warn_if_short_of_the_top(self, what: str, stacklevel: int = 3) -> bool:
        """Any other fit on a boundary has the supremum of its likelihood, near enough."""
        found = self._diagnosis
        is_short = bool(found.spikes or found.out_of_range or (found.drift == NO_MAXIMUM).any())
        if is_short:
            warnings.warn(
                f"{self.family.__name__} has no maximum to measure from, so {what} depends on "
                f"where the search stopped. Do not use it. {self.message}",
                FitWarning,
                stacklevel=stacklevel,
            )
        return is_short


def fit(
    family: type[Family],
    data: Any,
    method: Any = "mle",
    fixed: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    solver: Any = None,
) -> Fit:
    """Fit a family to one sample.

    Args:
        family: The class, such as `jl.Weibull`.
        data: A `Sample`, a sequence of failure times, or SciPy's `CensoredData`.
        method: A method's name, an estimator object, or an objective function.
        fixed: Parameters to hold at known values.
        start: Starting values for some or all parameters. None are needed.
        solver: A jaxopt solver or an optax optimiser, in place of the damped Newton.

    A fit with no estimate returns its best point, and issues a `FitWarning` that says why.

    >>> round(fit(jl.Weibull, jl.datasets.diesel_fans()).params["shape"], 4)
    1.0584
    """
    problem = problem_of(family, method, fixed, start, solver)
    result = Fit(problem, as_sample(data, signed=problem.model.support.low < 0))
    if not result.converged:
        warnings.warn(f"{family.__name__}: {result.message}", FitWarning, stacklevel=2)
    return result


def _checked_batch(problem: Problem, sample: Sample) -> Batch:
    batch = batch_of(problem, [sample], capacity=1, is_large=is_large(1, rows_of(sample).shape[1]))
    if not batch.failed.any() and problem.estimator.fewest_failures(problem.model):
        raise no_failure(
            sample,
            " If none did fail, a known shape gives a lower bound on life: use "
            "jl.zero_failure_bound, or on the command line `jaxlife bound`.",
        )
    return batch
