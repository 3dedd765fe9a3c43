"""What a study has found: running totals always, and every estimate if they are kept."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxlife._simulation.replicate import Outcome, Span, kept_fields
from jaxlife._solve.status import Status

SUMS = ("count", "error", "error2", "error4", "intervals", "covered", "width", "width2")


def kept_bytes(description: dict[str, Any]) -> int:
    """The memory that every estimate takes, with the copy of one column that a median needs."""
    per_fit = 1 + 8 * len(description["quantities"]) * len(kept_fields(description["level"]))
    fits = len(description["cells"]) * len(description["methods"])
    return description["reps"] * (fits * per_fit + 10)


@dataclass
class Record:
    """Arrays are indexed by cell, then method."""

    description: dict[str, Any]
    statuses: np.ndarray
    """How many replications ended with each status."""
    sums: np.ndarray
    """`SUMS`, for each quantity."""
    kept: Outcome | None

    @classmethod
    def empty(cls, description: dict[str, Any], keep: bool) -> "Record":
        shape = len(description["cells"]), len(description["methods"])
        quantities, fields = len(description["quantities"]), len(kept_fields(description["level"]))
        kept = None
        if keep:
            status = np.empty((*shape, description["reps"]), np.int8)
            kept = Outcome(status, np.empty((*status.shape, quantities, fields)))
        statuses = np.zeros((*shape, len(Status)), np.int64)
        return cls(description, statuses, np.zeros((*shape, quantities, len(SUMS))), kept)

    def add(self, span: Span, outcome: Outcome) -> None:
        self.statuses[span.cell] += [np.bincount(s, minlength=len(Status)) for s in outcome.status]
        counted = outcome.status == Status.CONVERGED
        self.sums[span.cell] += self.totals(span.cell, outcome.values, counted)
        for whole, part in zip(self.kept or (), outcome):
            whole[span.cell, :, span.first : span.first + span.size] = part

    def totals(self, cell: int, values: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """`SUMS` over the counted replications of each method."""
        truths = np.array(self.description["cells"][cell]["truths"], dtype=float)[:, None]
        estimate, *interval = np.ascontiguousarray(values.transpose(3, 0, 2, 1))
        counted = np.broadcast_to(counted[:, None], estimate.shape)
        with np.errstate(all="ignore"):
            error = np.where(counted, estimate - truths, 0.0)
            square = error * error
            terms = [counted, error, square, square * square]
            if interval:
                _, lower, upper = interval
                given = counted & ~np.isnan(lower + upper)
                width = np.where(given, upper - lower, 0.0)
                terms += [
                    given,
                    given & (lower <= truths) & (truths <= upper),
                    width,
                    width * width,
                ]
            totals = np.stack([term.sum(2) for term in terms], axis=2)
        return np.pad(totals, ((0, 0), (0, 0), (0, len(SUMS) - len(terms))))
