"""`fit --by`: one fit for each group of a sample."""

import math
from collections.abc import Callable
from typing import Any

import jaxlife as jl
from jaxlife._reading import names, statuses
from jaxlife._samples.sample import reading_of

MOST_GROUPS = 1000
MOST_PANELS = 36
_PANEL_INCHES = 4.8, 3.6
_NEEDED_ROLES = ("count", "entry")
_STATUS_ROLES = ("event", "failed", "survived", "flag")


class GroupFits:
    """Each group's fit, or the reason why it has none. One such group does not stop the others."""

    def __init__(
        self, sample: jl.Sample, by: str, fit: Callable[[jl.Sample], jl.Fit], plotted: bool
    ) -> None:
        self.by = _covariate(sample, by)
        groups = sample.groups(self.by)
        if len(groups) > (most := MOST_PANELS if plotted else MOST_GROUPS):
            raise ValueError(
                f"--by {by} makes {len(groups):,} groups, over the limit of {most:,}"
                f"{' for a plot' * plotted}. Choose a column with fewer values."
            )
        self.results: dict[Any, jl.Fit | str] = {}
        for value, group in groups.items():
            try:
                self.results[value] = fit(group)
            except ValueError as error:
                self.results[value] = str(error)
        self.fits = {v: result for v, result in self.results.items() if isinstance(result, jl.Fit)}
        if not self.fits:
            raise ValueError(next(iter(self.results.values())))

    @property
    def converged(self) -> bool:
        return any(fit.converged for fit in self.fits.values())

    def text(self, texts: dict[Any, str]) -> str:
        """From each fit's own, by group."""
        parts = (f"{self._title(v)}\n{texts.get(v, result)}" for v, result in self.results.items())
        return "\n\n".join(parts)

    def records(self, records: dict[Any, Any]) -> list[dict[str, Any]]:
        """From each fit's own, by group."""
        return [
            {
                "group": _plain(value),
                "fit": records.get(value),
                "message": result if isinstance(result, str) else result.message,
            }
            for value, result in self.results.items()
        ]

    def stacked(self, tables: dict[Any, Any]) -> Any:
        """One table, from one for each of some groups."""
        from jaxlife._report.frame import Table

        rows = ((v, row) for v, t in tables.items() for row in t.reset_index().to_dict("records"))
        return Table([{"group": value, **row} for value, row in rows])

    def table(self) -> Any:
        """A row for each group and parameter."""
        from jaxlife._report.frame import Table

        rows = []
        for value, result in self.results.items():
            if isinstance(result, str):
                rows.append({"group": value, "status": "REFUSED"})
                continue
            summary = result.summary().rename(columns={"best point": "estimate"})
            if not result.converged:
                summary["estimate"] = math.nan
            for row in summary.drop(columns="note", errors="ignore").to_dict("records"):
                rows.append({"group": value, "status": result.status.name, **row})
        return Table(rows)

    def figure(self, draw: Callable[[jl.Fit, Any], Any]) -> Any:
        from matplotlib.figure import Figure

        columns = math.ceil(math.sqrt(len(self.fits)))
        rows, (width, height) = math.ceil(len(self.fits) / columns), _PANEL_INCHES
        figure = Figure((width * columns, height * rows), layout="constrained")
        for place, (value, fit) in enumerate(self.fits.items(), start=1):
            axes = figure.add_subplot(rows, columns, place)
            draw(fit, axes).set_title(self._title(value), parse_math=False)
        return figure

    def _title(self, value: Any) -> str:
        return f"{self.by} = {'(blank)' if value is None else value}"


def _plain(value: Any) -> Any:
    """A Parquet file's groups may be dates, which JSON does not have."""
    return value if isinstance(value, str | int | float | None) else str(value)


def _covariate(sample: jl.Sample, by: str) -> str:
    """The name under which the column was kept. Grouping must not take it from the sample."""
    covariates, reading = sample.covariates, reading_of(sample)
    found = [name for name in covariates if names.same_name(by, name)]
    found = found or [name for name, outcome in reading if outcome == "ignored" and by.isdigit()]
    if len(found) != 1:
        raise ValueError(f"--by {by} must be the name of a column that the sample does not use.")
    name, used = found[0], {outcome for _, outcome in reading}
    codes = {str(value).lower() for value in covariates[name].dropna().unique()}
    is_status = names.role_of(name) in _STATUS_ROLES and statuses.are_flags(codes)
    is_status = is_status or any(map(statuses.speaks_of_survivors, codes))
    lacks_status = not used & {"event", "censored", "upper", "n_failed", "survivor_times"}
    if is_status and lacks_status or names.role_of(name) in set(_NEEDED_ROLES) - used:
        raise ValueError(
            f"--by {by} would take from the sample a column that it needs. Choose another, or copy "
            "that column under a new name."
        )
    return name
