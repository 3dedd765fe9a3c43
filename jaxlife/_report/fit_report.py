"""How a fit prints and exports."""

import json
import textwrap
from typing import TYPE_CHECKING, Any, cast

from jaxlife._report.render import Grid, deliver, html_block, paragraph, plain

if TYPE_CHECKING:
    from jaxlife._inference.fit import Fit
    from jaxlife._report.frame import Table

FORMAT_VERSION = 1
_CRITERIA = {"loglik": "log-likelihood", "aic": "AIC", "aicc": "AICc", "bic": "BIC", "hqic": "HQIC"}


class FitReport:
    """The printing and exporting half of `Fit`. Each export is returned, and written to `path`."""

    @property
    def _fit(self) -> "Fit":
        return cast("Fit", self)

    def summary(self) -> "Table":
        """A row for each parameter: its estimate, standard error and 95% Wald interval."""
        from jaxlife._report.frame import Table

        header, rows, _ = self._grid()
        return Table(list(rows), columns=list(header))

    def to_csv(self, path: Any = None) -> str:
        """The summary as CSV."""
        return deliver(self._grid().csv(), path)

    def to_markdown(self, path: Any = None) -> str:
        """The summary as Markdown."""
        return deliver(self._grid().markdown(), path)

    def to_latex(self, path: Any = None, *, caption: str | None = None) -> str:
        """The summary for LaTeX's booktabs. With a caption it needs longtable too."""
        return deliver(self._grid().latex(caption), path)

    def to_json(self, path: Any = None) -> str:
        """The fit as versioned JSON. A failed fit has `best_point`, and null `params`."""
        return deliver(json.dumps(self._record(), indent=2, allow_nan=False) + "\n", path)

    def _record(self) -> dict[str, Any]:
        fit = self._fit
        record = {
            "format": "jaxlife-fit",
            "version": FORMAT_VERSION,
            "family": fit.family.__name__,
            "method": fit.method,
            "status": fit.status.name,
            "converged": fit.converged,
            "message": fit.message,
            "sample": {"n": fit.sample.n, **fit.sample._tally()},
            "params": fit.params if fit.converged else None,
            "best_point": fit.params,
            "free": fit.free,
            "stderr": fit.stderr,
            "cov": fit.cov,
            "cov_method": fit.cov_method,
        }
        return plain(record | {name: getattr(fit, name) for name in _CRITERIA})

    def _grid(self) -> Grid:
        fit = self._fit
        stderr, ends = fit.stderr, fit.confint()
        rows = [
            [name, value, stderr[name], *ends[name], "" if fit.converged else fit.status.name]
            if name in fit.free
            else [name, value, None, None, None, "fixed"]
            for name, value in fit.params.items()
        ]
        value = "estimate" if fit.converged else "best point"
        header = ["parameter", value, "stderr", "95% low", "95% high", "note"]
        width = 6 if any(row[-1] for row in rows) else 5
        return Grid(header[:width], [row[:width] for row in rows], digits=7)

    def _words(self) -> tuple[list[str], list[str]]:
        fit = self._fit
        head = [f"{fit.family.__name__} by {fit.method}: {fit.status.name}", str(fit.sample)]
        criteria = ", ".join(
            f"{label} {getattr(fit, name):.4f}" for name, label in _CRITERIA.items()
        )
        note = f"Standard errors: {fit.cov_method}." if fit.converged else fit.message
        return head, [criteria, note]

    def __repr__(self) -> str:
        head, foot = self._words()
        return "\n".join(
            [*head, "", self._grid().text(), "", *(textwrap.fill(f, 100) for f in foot)]
        )

    def _repr_html_(self) -> str:
        head, foot = self._words()
        return html_block(*map(paragraph, head), self._grid().html(), *map(paragraph, foot))
