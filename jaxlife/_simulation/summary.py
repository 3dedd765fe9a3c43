"""Summaries of a study's record, as columns."""

from typing import Any

import numpy as np

from jaxlife._simulation.record import Record
from jaxlife._simulation.replicate import FIELDS, Outcome
from jaxlife._solve.status import Status

_STATISTICS = ("mean", "bias", "mse", "rel_mean", "rel_mse", "coverage", "mean_width")
_RESERVED = {
    *("cell", "n", "censoring", "method", "parameter", "truth", "median", "failed", "reps"),
    *("replication", "status", "no_interval", *FIELDS, *_STATISTICS),
    *(f"{name}_mcse" for name in _STATISTICS),
    *(status.name.lower() for status in Status),
}


def cell_columns(description: dict[str, Any]) -> dict[str, np.ndarray]:
    """What tells the cells apart. A parameter named like a summary column is prefixed `true_`."""
    cells = description["cells"]
    columns = {
        f"true_{name}" if name in _RESERVED else name: np.array([c["params"][name] for c in cells])
        for name in description["parameters"]
    }
    columns["n"] = np.array([cell["n"] for cell in cells])
    if any(cell["scheme"] for cell in cells):
        columns["censoring"] = np.array([cell["censoring"] for cell in cells], dtype=object)
    return columns


def require_kept(record: Record) -> Outcome:
    if record.kept is None:
        raise ValueError("This needs every estimate, but the study ran with keep_estimates=False.")
    return record.kept


def summary_columns(record: Record, common: bool) -> dict[str, np.ndarray]:
    """A value for each cell, method and quantity."""
    description, sums = record.description, record.sums
    medians = np.full(sums.shape[:3], np.nan)
    if record.kept is not None or common:
        sums = sums.copy()
        for index, (status, values) in enumerate(zip(*require_kept(record))):
            counted = status == Status.CONVERGED
            if common:
                counted = np.broadcast_to(counted.all(0), counted.shape)
                sums[index] = record.totals(index, values, counted)
            for i, j in np.ndindex(sums.shape[1:3]):
                if len(estimates := values[i, :, j, 0][counted[i]]):
                    medians[index, i, j] = np.median(estimates, overwrite_input=True)

    cell, method, quantity = np.indices(sums.shape[:3]).reshape(3, -1)
    truth = np.array([c["truths"] for c in description["cells"]], dtype=float)[cell, quantity]
    count, error, error2, error4, intervals, covered, width, width2 = sums[cell, method, quantity].T
    shares = record.statuses[cell, method] / description["reps"]
    columns = {name: values[cell] for name, values in cell_columns(description).items()}
    columns["method"] = np.array(description["method_order"], dtype=object)[method]
    columns["parameter"] = np.array(description["quantities"], dtype=object)[quantity]
    columns["truth"] = truth

    def report(name: str, mean: np.ndarray, mcse: np.ndarray) -> None:
        columns[name], columns[f"{name}_mcse"] = mean, mcse

    with np.errstate(all="ignore"):
        (bias, bias_mcse), (mse, mse_mcse) = (
            _mean(error, error2, count),
            _mean(error2, error4, count),
        )
        scale = np.where(truth == 0, np.nan, truth)
        report("mean", truth + bias, bias_mcse)
        columns["median"] = medians.ravel()
        report("bias", bias, bias_mcse)
        report("mse", mse, mse_mcse)
        report("rel_mean", 1 + bias / scale, bias_mcse / np.abs(scale))
        report("rel_mse", mse / scale**2, mse_mcse / scale**2)
        if description["level"]:
            report("coverage", *_mean(covered, covered, intervals))
            report("mean_width", *_mean(width, width2, intervals))
            columns["no_interval"] = (count - intervals) / description["reps"]
    columns["failed"] = record.statuses[cell, method, 1:].sum(1) / description["reps"]
    columns |= {status.name.lower(): shares[:, status] for status in list(Status)[1:]}
    return columns | {"reps": count.astype(int), "cell": cell}


def _mean(
    total: np.ndarray, squares: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A mean and its Monte Carlo standard error."""
    mean = total / count
    return mean, np.sqrt(np.maximum(squares / count - mean**2, 0.0) / (count - 1))
