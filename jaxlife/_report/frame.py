"""`Table`: a DataFrame that exports for a paper. Importing this module imports pandas."""

from typing import Any

import numpy as np
import pandas as pd

from jaxlife._report.render import Grid, deliver, html_block, inert
from jaxlife._solve.status import Status


class Table(pd.DataFrame):
    """A pandas DataFrame whose exports need no other package and keep labels as text."""

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def to_markdown(self, path: Any = None, *, digits: int = 6) -> str:  # type: ignore[override]
        """The table in Markdown, also written to `path` if given."""
        return deliver(self._grid(digits).markdown(), path)

    def to_latex(  # type: ignore[override]
        self, path: Any = None, *, digits: int = 6, caption: str | None = None
    ) -> str:
        """The table for LaTeX's booktabs. With a caption it needs longtable too."""
        return deliver(self._grid(digits).latex(caption), path)

    def to_csv(self, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        """As pandas does, but with no label that a spreadsheet would run, and no bare index."""
        frame = pd.DataFrame(self).rename(columns=inert, index=inert)
        for position, dtype in enumerate(frame.dtypes):
            if not pd.api.types.is_numeric_dtype(dtype):
                frame.isetitem(position, frame.iloc[:, position].map(inert))
        return frame.to_csv(*args, **{"index": any(self.index.names), **options})

    def _grid(self, digits: int = 6) -> Grid:
        frame = pd.DataFrame(self.reset_index() if any(self.index.names) else self).astype(object)
        return Grid(list(frame.columns), frame.where(frame.notna(), None).values.tolist(), digits)

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()  # type: ignore[misc]
        return table and html_block(table)


def status_column(codes: np.ndarray) -> Any:
    return pd.Categorical.from_codes(codes, pd.Index([status.name for status in Status]))


def grid_of(frame: pd.DataFrame) -> Grid:
    return Table(frame)._grid()
