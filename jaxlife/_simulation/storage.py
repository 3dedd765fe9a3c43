"""A saved study: Parquet rows, with the design and the totals in the header."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxlife._programs.memory import require_memory
from jaxlife._simulation.header import Damaged, stamped
from jaxlife._simulation.record import SUMS, Record, kept_bytes
from jaxlife._simulation.replicate import Outcome, Span
from jaxlife._simulation.rows import ROWS_AT_ONCE, StoredRows, decoding, rows_checksum, write_rows

_KIND = "jaxlife-study"
_ROUNDING = 1e-8  # of a sum that was added up in another order


def save(record: Record, path: Path) -> None:
    totals = {
        "sums": list(SUMS),
        "values": record.sums.tolist(),
        "statuses": record.statuses.tolist(),
    }
    content = {"design": record.description, "totals": totals, "kept": record.kept is not None}
    content["rows_checksum"] = record.kept and rows_checksum(record.kept)
    write_rows(path, record.description, stamped(_KIND, content), _pieces(record))


def load(path: Path) -> Record:
    with path.open("rb") as source:
        rows = StoredRows(source, path, _KIND)
        with decoding(path):
            design, totals, is_kept = (rows.header[key] for key in ("design", "totals", "kept"))
            counts = [len(design[key]) for key in ("cells", "methods", "quantities")]
            rows.require_count(is_kept * design["reps"] * math.prod(counts))
            size = is_kept * kept_bytes(design)
        require_memory(size, f"The estimates in {path}", "Read parts of it with pyarrow instead")
        with decoding(path):
            record = Record.empty(design, is_kept)
            record.sums[:] = np.array(totals["values"], dtype=float)
            record.statuses[:] = totals["statuses"]
            if record.kept is not None:
                rows.fill(record.kept, design)
                if rows.header["version"] == 1 and not _adds_up(record):
                    raise Damaged(path, "its estimates do not add up to its totals")
    return record


def _pieces(record: Record) -> Iterator[tuple[Span, Outcome]]:
    for cell, outcome in enumerate(zip(*record.kept or ())):
        for first in range(0, record.description["reps"], ROWS_AT_ONCE):
            part = Outcome(*(array[:, first : first + ROWS_AT_ONCE] for array in outcome))
            yield Span(cell, first, part.status.shape[1]), part


def _adds_up(record: Record) -> bool:
    """In version 1 the totals stand in for a checksum."""
    again = Record.empty(record.description, keep=False)
    for span, outcome in _pieces(record):
        again.add(span, outcome)
    with np.errstate(all="ignore"):
        # Errors of both signs cancel, so their sum is judged beside their size.
        size = np.abs(again.sums)
        count, squares = size[..., SUMS.index("count")], size[..., SUMS.index("error2")]
        size[..., SUMS.index("error")] += np.sqrt(count * squares)
        differs = np.abs(again.sums - record.sums) > _ROUNDING * size
    differs |= np.isfinite(again.sums) != np.isfinite(record.sums)
    return not differs.any() and np.array_equal(again.statuses, record.statuses)
