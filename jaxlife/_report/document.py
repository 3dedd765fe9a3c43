"""`Report`: a paper's tables and figures, and the files that they make."""

import warnings
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxlife._files import as_path, atomically
from jaxlife._report.render import deliver, html_block, latex_text, paragraph

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxlife._report.frame import Table

_PREAMBLE = r"""\documentclass[10pt]{article}
\usepackage[a4paper,landscape,margin=15mm]{geometry}
\usepackage{booktabs,longtable,graphicx}
\setlength{\LTcapwidth}{0.9\textwidth}
\setlength{\tabcolsep}{4pt}
"""


class Report:
    """Named tables, figures and studies, with their captions."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.tables: dict[str, Table] = {}
        self.figures: dict[str, Figure] = {}
        self.studies: dict[str, Any] = {}
        self.captions: dict[str, str] = {}

    def add_table(self, name: str, caption: str, table: Any) -> None:
        """Add a DataFrame, or a list of dicts with one for each row."""
        from jaxlife._report.frame import Table

        self.tables[name], self.captions[name] = Table(table), caption

    def add_figure(self, name: str, caption: str, rows: int = 1, columns: int = 1) -> Any:
        """Add an empty figure, and return its axes."""
        from matplotlib.figure import Figure

        size = max(6.0, (5.6 if columns < 3 else 4.2) * columns), max(4.0, 3.0 * rows)
        self.figures[name], self.captions[name] = Figure(size, layout="constrained"), caption
        return self.figures[name].subplots(rows, columns)

    def save(self, folder: Any) -> None:
        """Write each table as CSV, Markdown and LaTeX, each figure as PDF and PNG, each study as
        Parquet, and `report.tex`, which gathers the tables and figures.

        An earlier run of this report is replaced. Any other file that is in the way is renamed,
        with a warning.
        """
        folder = as_path(folder, "folder")
        body = [self._opening()]
        folder.mkdir(parents=True, exist_ok=True)
        self._make_way(folder)
        # The studies first, since they took longest to make.
        for name, study in self.studies.items():
            study.save(folder / f"{name}.parquet")
        for name, table in self.tables.items():
            table.to_csv(folder / f"{name}.csv")
            table.to_markdown(folder / f"{name}.md")
            table.to_latex(folder / f"{name}.tex", caption=self.captions[name])
            body.append(rf"\input{{{name}.tex}}")
        for name, figure in self.figures.items():
            for suffix, dpi in (("pdf", "figure"), ("png", 110)):
                with atomically(folder / f"{name}.{suffix}") as scratch:
                    figure.savefig(scratch, dpi=dpi)
            size = r"width=0.9\textwidth,height=0.8\textheight,keepaspectratio"
            body += [
                rf"\begin{{figure}}[p]\centering\includegraphics[{size}]{{{name}.pdf}}",
                rf"\caption{{{latex_text(self.captions[name])}}}\end{{figure}}",
            ]
        document = "\n".join([*body, r"\end{document}", ""])
        deliver(document, folder / "report.tex")

    def _make_way(self, folder: Path) -> None:
        main = folder / "report.tex"
        if main.is_file() and main.read_text("utf-8", "replace").startswith(self._opening()):
            return
        kinds = (self.tables, "csv md tex"), (self.figures, "pdf png"), (self.studies, "parquet")
        names = [f"{n}.{end}" for named, ends in kinds for n in named for end in ends.split()]
        moved = []
        for path in filter(Path.is_file, [main, *(folder / name for name in names)]):
            spare = (path.with_stem(f"{path.stem}-old{k}") for k in count(1))
            moved.append(path.rename(next(new for new in spare if not new.exists())).name)
        if moved:
            warnings.warn(
                f"{folder} held files of the same names as this report's. They are kept as "
                f"{', '.join(moved[:3])}{' and so on' * (len(moved) > 3)}.",
                stacklevel=3,
            )

    def _opening(self) -> str:
        title = rf"\section*{{{latex_text(self.title)}}}"
        return "\n".join([_PREAMBLE + r"\begin{document}", title, r"\footnotesize"])

    def __repr__(self) -> str:
        tables = (f"{self.captions[name]}\n\n{t._grid().text()}" for name, t in self.tables.items())
        return "\n\n".join([self.title, *tables])

    def _repr_html_(self) -> str:
        tables = (
            paragraph(self.captions[name]) + t._grid().html() for name, t in self.tables.items()
        )
        return html_block(paragraph(self.title), *tables)
