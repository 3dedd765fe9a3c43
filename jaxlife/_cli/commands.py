"""One function for each command. Each prints its result and returns an exit code."""

import json
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jaxlife as jl
from jaxlife._cli import outputs, regressions, values
from jaxlife._cli.groups import GroupFits
from jaxlife._cli.study_file import study_options
from jaxlife._families.lookup import COMPOSITIONS, FAMILIES, GENERATORS
from jaxlife._families.model import support_of
from jaxlife._regression.regress import regression_of
from jaxlife._regression.result import Regression
from jaxlife._report import fit_report, regression_report, study_report
from jaxlife._report.render import Grid, bullet, plain
from jaxlife._simulation.findings import rejection_columns, selection_columns
from jaxlife._simulation.result import record_of
from jaxlife._simulation.summary import summary_columns

NO_ESTIMATE = 3
_PLOT_DPI = 150
_ONLY_IN_FILES = ["loglik", "w_star_pvalue", "a_star_pvalue"]
_WRITERS = {".csv": "to_csv", ".md": "to_markdown", ".tex": "to_latex", ".json": None}


def fit(arguments: Namespace) -> int:
    inputs = [values.data_file(arguments)]
    family, method = values.family(arguments.family, inputs), values.method(arguments.method)
    outputs.check_files(arguments.out, _WRITERS, inputs, arguments.plot)
    fixed, start = values.assignments(arguments.fixed), values.assignments(arguments.start)
    formula = regressions.requested(arguments, family)
    sample = values.sample(arguments, signed=support_of(family).low < 0, by=arguments.by)
    if formula is not None:
        options = arguments.model or "aft", fixed, start, arguments.robust, arguments.cluster
        return _emit_regression(arguments, regression_of(family, sample, formula, None, *options))

    def fitted(sample: jl.Sample) -> jl.Fit:
        with warnings.catch_warnings():
            # The printout says the same.
            warnings.filterwarnings("ignore", f"{re.escape(family.__name__)}: ", jl.FitWarning)
            return jl.fit(family, sample, method, fixed, start)

    if arguments.by is not None:
        return _emit_groups(
            arguments, GroupFits(sample, arguments.by, fitted, bool(arguments.plot))
        )
    result = fitted(sample)
    _emit(arguments, result, str(result), fit_report.record(result), _WRITERS)
    if arguments.plot:
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        result.plot(ax=figure.subplots())
        figure.savefig(arguments.plot, dpi=_PLOT_DPI)
    return 0 if result.converged else NO_ESTIMATE


def compare(arguments: Namespace) -> int:
    inputs = [values.data_file(arguments)]
    families = [values.family(name, inputs) for name in arguments.families or ()]
    outputs.check_files(arguments.out, _WRITERS, inputs)
    methods = {text: values.method(text) for text in arguments.methods or ["mle"]}
    sample = values.sample(arguments, signed=any(support_of(f).low < 0 for f in families))
    fixed, tests = values.assignments(arguments.fixed), values.given(arguments, "reps", "seed")
    if tests and not arguments.full:
        raise ValueError("--reps and --seed are for the p-values of --full. Give that too.")
    table = jl.compare(families or None, sample, methods, fixed, full=arguments.full, **tests)
    if (table["status"] == "REFUSED").all():
        raise ValueError(table["message"].iloc[0])
    notes = [
        f"{row.family} by {row.method}: {row.message}" for row in table.itertuples() if row.message
    ]
    shown = [table.drop(columns="message")]
    if arguments.full:  # which is too wide for one table
        shown = [table.drop(columns=["message", "estimates", *_ONLY_IN_FILES])]
        shown.append(table[["family", "method", "estimates"]])
    text = "\n\n".join([*(_grid(part).text() for part in shown), *notes])
    _emit(arguments, table, text, _document("comparison", rows=_rows(table)), _WRITERS)
    return 0 if (table["status"] == "CONVERGED").any() else NO_ESTIMATE


def study(arguments: Namespace) -> int:
    writers = _WRITERS | {".parquet": "save"}
    inputs: list[Path] = []
    options = study_options(arguments, inputs)
    outputs.check_apart_from_checkpoint(arguments.out, options.get("checkpoint"))
    outputs.check_files(arguments.out, writers, inputs)
    with _executor(arguments.scheduler) as executor:
        result = jl.study(**options, executor=executor)
    found = record_of(result)
    summary = summary_columns(found, common=False)
    record = _document("summary", design=found.description, rows=_records(summary))
    if "tests" in found.description:
        record["tests"] = _records(rejection_columns(found))
    if "candidates" in found.description:
        record["selections"] = _records(selection_columns(found))
    _emit(arguments, result, study_report.text(result, most=None), record, writers)
    return 0 if (summary["failed"] < 1).any() else NO_ESTIMATE


def report(arguments: Namespace) -> int:
    from jaxlife._cli.family_report import report_options

    options = report_options(arguments)
    with _plain_warnings():
        made = jl.report(**options, out=arguments.out, progress=not arguments.quiet)
    tables = {name: _rows(table) for name, table in made.tables.items()}
    record = _document("report", title=made.title, findings=made.findings, tables=tables)
    where = f"Open {Path(arguments.out) / 'report.html'}. The LaTeX, CSVs and script are beside it."
    text = "\n".join([made.title, "", *map(bullet, made.findings), "", where])
    print(_json(record) if arguments.json else text)
    return 0


def reproduce(arguments: Namespace) -> int:
    outputs.check_folder(arguments.out)
    options = arguments.reps, arguments.out, arguments.seed or 0
    with _plain_warnings():
        report = jl.papers.reproduce(arguments.name, *options, progress=not arguments.quiet)
    tables = {name: _rows(table) for name, table in report.tables.items()}
    where = (
        f"Everything is in {arguments.out}." if arguments.out else "For the figures, add --out DIR."
    )
    record = _document("reproduction", title=report.title, tables=tables)
    print(_json(record) if arguments.json else f"{report}\n\n{where}")
    return 0


def families(arguments: Namespace) -> int:
    def cdf(family: Any) -> str:
        """Or, for one that is simpler in other terms, the first line of its description."""
        found = re.findall(r"F\(x\) = (.*)\.", family.__doc__)
        return found[0] if found else family.__doc__.splitlines()[0].rstrip(".")

    rows = [
        {"family": name, "parameters": f.parameters, "cdf": cdf(f)} for name, f in FAMILIES.items()
    ]
    if arguments.json:
        print(
            _json(
                _document(
                    "families",
                    families=rows,
                    generators=list(GENERATORS),
                    compositions=list(COMPOSITIONS),
                )
            )
        )
        return 0
    lines = [[row["family"], ", ".join(row["parameters"]), row["cdf"]] for row in rows]
    print(Grid(["family", "parameters", "CDF"], lines).text())
    print(f"\nGenerators, used as in 'Exponentiated(Weibull)': {', '.join(GENERATORS)}.")
    print(f"Compositions, used in the same way: {', '.join(COMPOSITIONS)}.")
    print("They nest, and take your own classes and further arguments, as in:")
    print("".join(f"  '{example}'\n" for example in values.FAMILY_EXAMPLES), end="")
    return 0


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Without the line of source that Python would show."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda text, *_: print(f"jaxlife: warning: {text}", file=sys.stderr)
        yield


@contextmanager
def _executor(scheduler: str | None) -> Iterator[Any]:
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError('--scheduler needs Dask: in the project, pip install ".[dask]".') from None
    with Client(scheduler) as client:
        yield client.get_executor()


def _emit_regression(arguments: Namespace, result: Regression) -> int:
    text, record = str(result), regression_report.record(result)
    if (at := regressions.conditions_for(arguments, result.sample)) is not None:
        table = regressions.predictions(result, arguments.predict, at)
        text, record["predictions"] = f"{text}\n\n{_grid(table).text()}", _rows(table)
    _emit(arguments, result, text, record, _WRITERS)
    if arguments.plot:
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        regressions.plot(result, arguments.plot_kind, at, figure.subplots())
        figure.savefig(arguments.plot, dpi=_PLOT_DPI)
    return 0 if result.converged else NO_ESTIMATE


def _emit_groups(arguments: Namespace, fits: GroupFits) -> int:
    record = _document("groups", by=fits.by, groups=fits.records())
    _emit(arguments, arguments.out and fits.table(), str(fits), record, _WRITERS)
    if arguments.plot:
        fits.figure().savefig(arguments.plot, dpi=_PLOT_DPI)
    return 0 if fits.converged else NO_ESTIMATE


def _emit(
    arguments: Namespace, result: Any, text: str, record: Any, writers: dict[str, Any]
) -> None:
    try:
        if arguments.out and (writer := writers[Path(arguments.out).suffix.lower()]):
            getattr(result, writer)(arguments.out)
        elif arguments.out:
            Path(arguments.out).write_text(_json(record) + "\n", encoding="utf-8")
    finally:
        print(_json(record) if arguments.json else text)


def _document(kind: str, **content: Any) -> dict[str, Any]:
    return {"format": f"jaxlife-{kind}", "version": 1, **content}


def _grid(table: Any) -> Grid:
    from jaxlife._report.frame import grid_of

    return grid_of(table)


def _rows(table: Any) -> list[dict[str, Any]]:
    header, rows, _ = _grid(table)
    return [dict(zip(header, row)) for row in rows]


def _records(columns: dict[str, Any]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row)) for row in zip(*(c.tolist() for c in columns.values()))]


def _json(record: Any) -> str:
    return json.dumps(plain(record), indent=2, allow_nan=False)
