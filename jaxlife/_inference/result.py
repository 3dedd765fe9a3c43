"""What a fit and a regression share: their criteria, their exports, and how they print."""

import warnings
from typing import Any

from jaxlife._display import display
from jaxlife._inference.criteria import penalty
from jaxlife._samples.sample import Sample
from jaxlife._solve.status import FitWarning


class Result:
    """Part of `Fit` and of `Regression`."""

    free: tuple[str, ...]
    sample: Sample
    converged: bool
    message: str
    cov_method: str
    loglik: float

    @property
    def _report(self) -> Any:
        """The module that gives its `grid`, `record` and `printout`."""
        raise NotImplementedError

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return penalty("aic", len(self.free), self.sample.n) - 2 * self.loglik

    @property
    def aicc(self) -> float:
        """AIC corrected for sample size; inf unless the units outnumber the parameters by two."""
        return penalty("aicc", len(self.free), self.sample.n) - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with n counting every unit."""
        return penalty("bic", len(self.free), self.sample.n) - 2 * self.loglik

    @property
    def hqic(self) -> float:
        """The Hannan-Quinn information criterion."""
        return penalty("hqic", len(self.free), self.sample.n) - 2 * self.loglik

    def to_csv(self, path: Any = None) -> str:
        """The summary as CSV. Each export is returned, and written to `path` if there is one."""
        return display().deliver(self._report.grid(self).csv(), path)

    def to_markdown(self, path: Any = None) -> str:
        """The summary as Markdown."""
        return display().deliver(self._report.grid(self).markdown(), path)

    def to_latex(self, path: Any = None, *, caption: str | None = None) -> str:
        """The summary for LaTeX's booktabs. With a caption it needs longtable too."""
        return display().deliver(self._report.grid(self).latex(caption), path)

    def to_json(self, path: Any = None) -> str:
        """As versioned JSON. With no estimate it has `best_point`, and null `params`."""
        return display().deliver(display().result_report.as_json(self._report.record(self)), path)

    def __repr__(self) -> str:
        return self._report.printout(self).text()

    def _repr_html_(self) -> str:
        return self._report.printout(self).html()


def require_estimate(result: Result, purpose: str) -> None:
    if not result.converged:
        raise ValueError(f"There is no estimate to {purpose}. {result.message}")


def warn_of_no_covariance(result: Result, stacklevel: int) -> None:
    warnings.warn(
        f"The {result.cov_method} gives no finite, positive definite covariance here, so "
        'the standard errors are NaN. Try confint(method="bootstrap").',
        FitWarning,
        stacklevel=stacklevel + 1,
    )
