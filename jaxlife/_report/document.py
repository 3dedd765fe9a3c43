"""`Report`: a paper's tables and figures, and the files that they make."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxlife._report.render import html_block, latex_text, paragraph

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
        Parquet, and `report.tex`, which gathers the tables and figures."""
        folder, body = Path(folder), [rf"\section*{{{latex_text(self.title)}}}", r"\footnotesize"]
        folder.mkdir(parents=True, exist_ok=True)
        for name, table in self.tables.items():
            table.to_csv(folder / f"{name}.csv")
            table.to_markdown(folder / f"{name}.md")
            table.to_latex(folder / f"{name}.tex", caption=self.captions[name])
            body.append(rf"\input{{{name}.tex}}")
        for name, figure in self.figures.items():
            figure.savefig(folder / f"{name}.pdf")
            figure.savefig(folder / f"{name}.png", dpi=110)
            size = r"width=0.9\textwidth,height=0.8\textheight,keepaspectratio"
            body += [
                rf"\begin{{figure}}[p]\centering\includegraphics[{size}]{{{name}.pdf}}",
                rf"\caption{{{latex_text(self.captions[name])}}}\end{{figure}}",
            ]
        for name, study in self.studies.items():
            study.save(folder / f"{name}.parquet")
        document = "\n".join([_PREAMBLE + r"\begin{document}", *body, r"\end{document}", ""])
        (folder / "report.tex").write_text(document, encoding="utf-8")

    def __repr__(self) -> str:
        tables = (f"{self.captions[name]}\n\n{t._grid().text()}" for name, t in self.tables.items())
        return "\n\n".join([self.title, *tables])

    def _repr_html_(self) -> str:
        tables = (
            paragraph(self.captions[name]) + t._grid().html() for name, t in self.tables.items()
        )
        return html_block(paragraph(self.title), *tables)
