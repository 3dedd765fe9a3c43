"""A folder of finished spans, from which an interrupted study resumes."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxlife._simulation import storage
from jaxlife._simulation.design import Design
from jaxlife._simulation.replicate import Outcome, Replicator, Span, kept_fields, stored_spans

_KIND, _SPAN_KIND = "jaxlife-checkpoint", "jaxlife-checkpoint-span"
_SHARES = np.array([1e-6, 1e-3, 0.05, 0.3, 0.5, 0.7, 0.95, 0.999, 1 - 1e-6])
_BULK = slice(2, -2)


class Checkpoint:
    """Opening one refuses a folder that another design, or another formula, has written to."""

    def __init__(self, path: Any, design: Design, description: dict[str, Any]) -> None:
        self.folder, self.design, self.description = Path(path), design, description
        manifest = self.folder / "design.json"
        content = {"design": description, "formula": _fingerprint(design), "exact_tails": True}
        ours = storage.stamped(_KIND, content)
        if manifest.exists():
            theirs = storage.unstamped(_KIND, manifest.read_bytes(), manifest)
            self._compare(theirs, storage.unstamped(_KIND, ours, manifest))
            self._recompute_one(design)
            return
        if self.folder.is_file() or any(p.suffix != ".partial" for p in self.folder.glob("*")):
            raise ValueError(f"{self.folder} is not a checkpoint. Give a new or empty folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        with storage.atomically(manifest) as scratch:
            scratch.write_text(ours, encoding="utf-8")

    def read(self, span: Span) -> Outcome | None:
        """The stored outcome, or None if any of it is absent or damaged and must be computed."""
        parts = [self._read_file(piece) for piece in stored_spans(self.design, span)]
        if any(part is None for part in parts):
            return None
        return Outcome(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts)))

    def write(self, span: Span, outcome: Outcome) -> None:
        for piece in stored_spans(self.design, span):
            first = piece.first - span.first
            self._write_file(piece, Outcome(*(a[:, first : first + piece.size] for a in outcome)))

    def _read_file(self, span: Span) -> Outcome | None:
        path, described = self._path(span), self.description
        if not path.exists():
            return None
        status = np.empty((1, len(described["methods"]), span.size), np.int8)
        shape = *status.shape, len(described["quantities"]), len(kept_fields(described["level"]))
        outcome = Outcome(status, np.empty(shape))
        try:
            storage.fill(outcome, described, storage.read_rows(path, _SPAN_KIND)[1], path, span)
        except (ValueError, OSError):
            return None
        return Outcome(outcome.status[0], outcome.values[0])

    def _write_file(self, span: Span, outcome: Outcome) -> None:
        try:
            metadata = storage.stamped(_SPAN_KIND, span._asdict())
            storage.write_rows(
                self._path(span), self.description, metadata, iter([(span, outcome)])
            )
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not write to the checkpoint {self.folder} ({error}). What had finished is "
                "safe: make room, and run the study again to resume",
            ) from error

    def _path(self, span: Span) -> Path:
        return self.folder / f"cell{span.cell}-from{span.first}-size{span.size}.parquet"

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.folder} {reason}. Give another path, or delete it."
        )

    def _compare(self, theirs: dict[str, Any], ours: dict[str, Any]) -> None:
        def settings(content: dict[str, Any]) -> dict[str, Any]:
            # More replications only add spans. Truths are computed, so they may differ by rounding.
            cells = [cell | {"truths": None} for cell in content["design"]["cells"]]
            return content["design"] | {"reps": None, "cells": cells}

        stored = settings(theirs)
        if changed := [key for key, value in settings(ours).items() if stored.get(key) != value]:
            raise self._refusal(f"is from another design: it differs in {', '.join(changed)}")
        # The first release lost digits in the tails of some typed formulas, such as 1 - G.
        shares = slice(None) if theirs.get("exact_tails") else _BULK
        then, now = (np.array(side["formula"], float)[..., shares] for side in (theirs, ours))
        if not _same(then, now, 1e-9):
            raise self._refusal(
                f"was written when {self.description['family']} had another formula"
            )

    def _recompute_one(self, design: Design) -> None:
        """Objectives, transforms and targets are code too: only their results can be compared."""
        for path in sorted(self.folder.glob("cell*-from*-size*.parquet")):
            span = Span(*map(int, re.findall(r"\d+", path.stem)))
            if (stored := self._read_file(span)) is None:
                continue
            again = Replicator(design)(span._replace(size=min(span.size, 64)))
            status, values = (array[:, : again.status.shape[1]] for array in stored)
            both = (status == 0) & (again.status == 0)
            if (status != again.status).mean() > 0.1 or not _same(
                values[both], again.values[both], 1e-5
            ):
                raise self._refusal(
                    "holds other estimates: a method, target or formula has changed"
                )
            return


def _fingerprint(design: Design) -> list[Any]:
    """Values of the formulas, which unlike their text stay the same from one JAX to the next."""
    prints = []
    for dist in dict.fromkeys(cell.dist for cell in design.cells):
        x = dist.quantile(_SHARES)
        prints.append(np.stack([x, dist.pdf(x), dist.logsf(x)]).tolist())
    return prints


def _same(first: Any, second: Any, tolerance: float) -> bool:
    first, second = np.array(first, dtype=float), np.array(second, dtype=float)
    return np.allclose(first, second, rtol=tolerance, atol=0.0, equal_nan=True)
