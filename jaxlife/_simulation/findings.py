"""Summaries of a study's tests, and of its choices between families, as columns."""

import numpy as np

from jaxlife._simulation.lines import CRITERIA, FITTED, Line, lines_of
from jaxlife._simulation.record import SUMS, Record
from jaxlife._simulation.summary import cell_columns, mean_and_mcse

OWN_COLUMNS = ("test", "rejection", "criterion", "family", "share", "no_fit")


def rejection_columns(record: Record) -> dict[str, np.ndarray]:
    if not (tests := record.description.get("test_order")):
        raise ValueError('This study has no tests. Run it with tests=, such as tests=["ks"].')
    lines = [Line(test, None, "rejected") for test in tests]
    return _shares(record, "rejection", lines, test=tests)


def selection_columns(record: Record) -> dict[str, np.ndarray]:
    if not (families := record.description.get("candidates")):
        raise ValueError("This study chose between no families. Run it with candidates=.")
    lines = [Line(criterion, None, family) for criterion in CRITERIA for family in families]
    criteria, _, names = zip(*lines)
    columns = _shares(record, "share", lines, criterion=criteria, family=names)
    fits = _shares(record, "", [line._replace(method=FITTED) for line in lines])
    ending = {name: columns.pop(name) for name in ("failed", "reps", "cell")}
    return columns | {"no_fit": fits["failed"]} | ending


def _shares(
    record: Record, name: str, wanted: list[Line], **labels: object
) -> dict[str, np.ndarray]:
    """How often each of these lines is 1, among the replications in which it has a value."""
    description, every = record.description, lines_of(record.description)
    cell, place = np.indices((len(record.sums), len(wanted))).reshape(2, -1)
    line = np.array([every.index(each) for each in wanted])[place]
    count, ones = (record.sums[cell, line, SUMS.index(key)] for key in ("count", "error"))
    columns = {key: values[cell] for key, values in cell_columns(description, OWN_COLUMNS).items()}
    columns |= {key: np.array(values, dtype=object)[place] for key, values in labels.items()}
    columns[name], columns[f"{name}_mcse"] = mean_and_mcse(ones, ones, count)
    failed = (description["reps"] - count) / description["reps"]
    return columns | {"failed": failed, "reps": count.astype(int), "cell": cell}
