"""The stored form of a study: Parquet rows, with the design and the totals as JSON metadata."""

import json
import math
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxlife._simulation.record import SUMS, Record
from jaxlife._simulation.replicate import FIELDS, Outcome, Span, kept_fields
from jaxlife._solve.status import Status

VERSION = 1
_ROWS = 1 << 18
_STATUS_NAMES = [status.name for status in Status]


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A scratch path that replaces `path` only once it is whole and on disk."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def stamped(kind: str, content: dict[str, Any]) -> str:
    """Strict JSON: a number that is not finite is written as a string, such as "inf"."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list):
            return [strict(item) for item in value]
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps({"format": kind, "version": VERSION, **strict(content)}, allow_nan=False)


def unstamped(kind: str, text: str | bytes, path: Path) -> dict[str, Any]:
    try:
        content = json.loads(text)
    except ValueError:
        content = None
    if not isinstance(content, dict) or content.get("format") != kind:
        raise ValueError(f"{path} is not a {kind.replace('-', ' ')}.")
    if content["version"] > VERSION:
        raise ValueError(
            f"{path} is in format version {content['version']}, and this jaxlife reads up to "
            f"{VERSION}. Upgrade jaxlife."
        )
    return content


def save(record: Record, path: Path) -> None:
    totals = {
        "sums": list(SUMS),
        "values": record.sums.tolist(),
        "statuses": record.statuses.tolist(),
    }
    content = {"design": record.description, "totals": totals, "kept": record.kept is not None}

    def pieces() -> Iterator[tuple[Span, Outcome]]:
        reps = record.description["reps"]
        for cell, outcome in enumerate(zip(*record.kept or ())):
            for first in range(0, reps, _ROWS):
                part = Outcome(*(array[:, first : first + _ROWS] for array in outcome))
                yield Span(cell, first, part.status.shape[1]), part

    write_rows(path, record.description, stamped("jaxlife-study", content), pieces())


def load(path: Path) -> Record:
    content, rows = read_rows(path, "jaxlife-study")
    record = Record.empty(content["design"], content["kept"])
    record.sums[:] = np.array(content["totals"]["values"], dtype=float)
    record.statuses[:] = content["totals"]["statuses"]
    if record.kept is not None:
        fill(record.kept, record.description, rows, path)
    return record


def write_rows(
    path: Path, description: dict[str, Any], metadata: str, pieces: Iterator[tuple[Span, Outcome]]
) -> None:
    """A row for each cell, method, replication and quantity."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    label, fields = (
        pa.dictionary(pa.int32(), pa.string()),
        kept_fields(description["level"]),
    )
    types = {"cell": pa.int32(), "method": label, "replication": pa.int64(), "parameter": label}
    types |= {"status": label} | dict.fromkeys(fields, pa.float64())
    schema = pa.schema(types, metadata={"jaxlife": metadata})

    def labels(codes: np.ndarray, names: list[str]) -> Any:
        return pa.DictionaryArray.from_arrays(codes.astype(np.int32), names)

    with atomically(path) as scratch, pq.ParquetWriter(scratch, schema) as writer:
        for span, outcome in pieces:
            method, replication, quantity = np.indices(outcome.values.shape[:3]).reshape(3, -1)
            columns = [
                np.full(len(method), span.cell, np.int32),
                labels(method, description["method_order"]),
                replication + span.first,
                labels(quantity, description["quantities"]),
                labels(outcome.status[method, replication], _STATUS_NAMES),
                *outcome.values.reshape(-1, len(fields)).T,
            ]
            writer.write_table(pa.Table.from_arrays(columns, schema=schema))


def read_rows(path: Path, kind: str) -> tuple[dict[str, Any], Any]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(path)
    except pa.ArrowInvalid:
        raise ValueError(f"{path} is not a Parquet file, or is cut short.") from None
    return unstamped(kind, (file.schema_arrow.metadata or {}).get(b"jaxlife", b""), path), file


def fill(
    into: Outcome, description: dict[str, Any], file: Any, path: Path, origin: Any = (0, 0)
) -> None:
    """Put a file's rows in their places. `origin` is the cell and replication at index 0."""

    def codes(column: Any, names: list[str]) -> np.ndarray:
        known = np.array([names.index(name) for name in column.dictionary.to_pylist()])
        return known[column.indices.to_numpy()]

    with file:
        if file.metadata.num_rows != math.prod(into.values.shape[:-1]):
            raise ValueError(f"{path} does not hold the number of rows that its design calls for.")
        for rows in file.iter_batches(_ROWS):
            place = (
                rows["cell"].to_numpy() - origin[0],
                codes(rows["method"], description["method_order"]),
                rows["replication"].to_numpy() - origin[1],
            )
            into.status[place] = codes(rows["status"], _STATUS_NAMES)
            values = np.column_stack([rows[name] for name in FIELDS[: into.values.shape[-1]]])
            into.values[(*place, codes(rows["parameter"], description["quantities"]))] = values
