"""Check a request to fit, and turn it into a problem and its batches."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxlife._data.batch import Batch, Pattern
from jaxlife._data.columns import RowError
from jaxlife._data.observations import pack
from jaxlife._data.sample import Sample, rows_of
from jaxlife._estimators.registry import as_estimator, require_meaning
from jaxlife._families.model import Model, checked_values
from jaxlife._schemes.recognise import scheme_of
from jaxlife._solve.engine import Problem
from jaxlife._solve.external import as_solver
from jaxlife._solve.status import FitWarning


def problem_of(family: Any, method: Any, fixed: Any, start: Any, solver: Any) -> Problem:
    model, values = Model.of(family, fixed)
    start = checked_values(family, start, "start")
    warn_if_single_precision()
    return Problem(model, values, as_estimator(method), as_solver(solver), start)


def warn_if_single_precision() -> None:
    if not jax.config.read("jax_enable_x64"):
        warnings.warn(
            "JAX is in float32, so estimates have about three digits and verdicts are unreliable. "
            "Unset JAX_ENABLE_X64, or set it to 1.",
            FitWarning,
            stacklevel=4,
        )


def batch_of(
    problem: Problem,
    samples: Sequence[Sample],
    labels: Sequence[int] | None = None,
    **layout: Any,
) -> Batch:
    """Pack samples, refusing any that the problem cannot take. `labels` number them in errors."""
    lengths = [rows_of(sample).shape[1] for sample in samples]
    owner = np.repeat(np.arange(len(samples)), lengths)
    rows = (
        rows_of(samples[0]) if len(samples) == 1 else np.concatenate(list(map(rows_of, samples)), 1)
    )

    def name(index: int) -> str:
        return "this sample" if labels is None else f"sample {labels[index]}"

    try:
        packed = pack(rows, owner, len(samples), problem.model.support, labels is None)
    except RowError as error:
        index = int(owner[error.position])
        place = f"at position {error.position - sum(lengths[:index])} of {name(index)}"
        raise ValueError(error.worded(place)) from None
    batch, estimator = (
        Batch.of(packed, len(samples), **layout),
        problem.estimator,
    )

    if estimator.takes != Pattern.ANY:
        for pattern, index in zip(*np.unique(batch.patterns, return_index=True)):
            require_meaning(estimator, problem.model, Pattern(int(pattern)), name(index))
    if estimator.minimised is not estimator:
        batch.schemes = [scheme_of(sample) for sample in samples]
        if None in batch.schemes:
            raise ValueError(
                f"Method {repr(estimator)!r} needs to know the censoring scheme, but "
                f"{name(batch.schemes.index(None))} follows none of jaxlife's. "
                "Methods that would work: 'mle'."
            )
    return batch
