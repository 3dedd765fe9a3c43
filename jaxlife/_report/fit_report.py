"""How a fit prints and exports."""

import json
import textwrap
from typing import Any

from jaxlife._data.sample import tally
from jaxlife._inference.fit import Fit
from jaxlife._inference.wording import CONVERGED
from jaxlife._report.life_report import headline
from jaxlife._report.render import Grid, deliver, html_block, paragraph, plain

FORMAT_VERSION = 1
_CRITERIA = {"loglik": "log-likelihood", "aic": "AIC", "aicc": "AICc", "bic": "BIC", "hqic": "HQIC"}


def summary(fit: Fit) -> Any:
    from jaxlife._report.frame import Table

    header, rows, _ = _grid(fit)
    return Table(list(rows), columns=list(header))


def to_csv(fit: Fit, path: Any) -> str:
    return deliver(_grid(fit).csv(), path)


def to_markdown(fit: Fit, path: Any) -> str:
    return deliver(_grid(fit).markdown(), path)


def to_latex(fit: Fit, path: Any, caption: str | None) -> str:
    return deliver(_grid(fit).latex(caption), path)


def to_json(fit: Fit, path: Any) -> str:
    return deliver(json.dumps(record(fit), indent=2, allow_nan=False) + "\n", path)


def record(fit: Fit) -> dict[str, Any]:
    content = {
        "format": "jaxlife-fit",
        "version": FORMAT_VERSION,
        "family": fit.family.__name__,
        "method": fit.method,
        "status": fit.status.name,
        "converged": fit.converged,
        "message": fit.message,
        "sample": {"n": fit.sample.n, **tally(fit.sample)},
        "params": fit.params if fit.converged else None,
        "best_point": fit.params,
        "free": fit.free,
        "stderr": fit.stderr,
        "cov": fit.cov,
        "cov_method": fit.cov_method,
    }
    return plain(content | {name: getattr(fit, name) for name in _CRITERIA})


def _grid(fit: Fit) -> Grid:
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


def _words(fit: Fit, leads_on: bool = False) -> tuple[list[str], list[str]]:
    head = [f"{fit.family.__name__} by {fit.method}: {fit.status.name}", str(fit.sample)]
    criteria = ", ".join(f"{label} {getattr(fit, name):.4f}" for name, label in _CRITERIA.items())
    notes = [f"Standard errors: {fit.cov_method}."] * fit.converged
    notes += [fit.message] * (fit.message != CONVERGED)
    return head, [criteria, *notes, *([headline(fit)] if leads_on and fit.converged else [])]


def text(fit: Fit, leads_on: bool = True) -> str:
    head, foot = _words(fit, leads_on)
    return "\n".join([*head, "", _grid(fit).text(), "", *(textwrap.fill(f, 100) for f in foot)])


def html(fit: Fit) -> str:
    head, foot = _words(fit, leads_on=True)
    return html_block(*map(paragraph, head), _grid(fit).html(), *map(paragraph, foot))
