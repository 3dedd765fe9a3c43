"""`study`: run a Monte Carlo comparison of estimators."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from typing import Any

from jaxlife._families.family import Family
from jaxlife._inference.setup import warn_if_single_precision
from jaxlife._programs.notice import is_watched, waiting
from jaxlife._simulation.checkpoint import Checkpoint
from jaxlife._simulation.description import describe
from jaxlife._simulation.design import Design, design_of
from jaxlife._simulation.record import Record
from jaxlife._simulation.replicate import (
    Outcome,
    Replicator,
    Span,
    is_light,
    kept_fields,
    replicate_elsewhere,
    spans,
)
from jaxlife._simulation.result import Study
from jaxlife._solve.parallel import in_executor, in_threads

_REMOTE_WINDOW = 512
_BYTES_PER_UNIT = 400
_MOST_REPS = 2**32 - 2**16  # a replication's index is folded into its key as 32 bits


def study(
    family: type[Family],
    truth: Any,
    n: Any = None,
    methods: Any = "mle",
    known: Iterable[str] = (),
    censoring: Any = None,
    reps: int = 1000,
    seed: int = 0,
    *,
    targets: Mapping[str, Callable[[Any], Any]] | None = None,
    intervals: float | None = None,
    solver: Any = None,
    keep_estimates: bool = True,
    checkpoint: Any = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate samples, fit each by every method, and summarise the estimates.

    A replication's sample depends only on the seed, its cell's values and its index.

    Args:
        family: The class to draw from and to fit.
        truth: Every parameter's true value; lists form a grid. A list of dicts gives several.
        n: The number of units, or a list. A progressive scheme implies its own.
        methods: A method, a list of them, or a dict of them by label.
        known: Names of the parameters to hold at their true values.
        censoring: A scheme, or a list of them. None is a complete sample.
        reps: Replications in each cell.
        seed: A whole number.
        targets: Functions of the distribution to estimate as well, by label.
        intervals: A confidence level, to report the coverage and width of Wald intervals.
        solver: As for `fit`.
        keep_estimates: False keeps memory constant, but loses medians and `estimates()`.
        checkpoint: A folder in which finished work is kept, and from which a rerun resumes.
        executor: Where to run, such as a Dask client's `get_executor()`.
        workers: The number of threads without an executor. The default suits the work.
        progress: Show a progress bar. The default is to, in a terminal or a notebook.
    """
    options = {
        "targets": targets,
        "intervals": intervals,
        "solver": solver,
        "reps": reps,
        "seed": seed,
    }
    design = design_of(family, truth, n, methods, known, censoring, options)
    warn_if_single_precision()
    _require_room(design, keep_estimates)
    record = Record.empty(describe(design), keep_estimates)
    folder = None if checkpoint is None else Checkpoint(checkpoint, design, record.description)

    with (
        _progress_bar(design, progress) as bar,
        waiting("simulating", (lambda _: None) if bar.disable else bar.set_postfix_str),
    ):

        def unfinished() -> Iterator[Span]:
            for span in spans(design):
                if folder is None or (stored := folder.read(span)) is None:
                    yield span
                else:
                    record.add(span, stored)
                    bar.update(stored.status.size)

        with closing(_computed(design, unfinished(), executor, workers)) as outcomes:
            for span, outcome in outcomes:
                if folder is not None:
                    folder.write(span, outcome)
                record.add(span, outcome)
                bar.update(outcome.status.size)
    return Study(record, design.cells)


def _computed(design: Design, spans: Iterator[Span], executor: Any, workers: int | None) -> Any:
    run: Callable[[Span], Outcome] = Replicator(design)
    if executor is None:
        return in_threads(run, spans, 1 if workers is None and is_light(design) else workers)
    if not isinstance(executor, Executor):
        raise ValueError(
            f"`executor` must be a concurrent.futures.Executor, not {executor!r}. "
            "For Dask, pass client.get_executor()."
        )
    if not isinstance(executor, ThreadPoolExecutor):
        import cloudpickle

        # By value, so that a family or a lambda from a notebook reaches the workers.
        run = partial(replicate_elsewhere, cloudpickle.dumps(design))
    return in_executor(executor, run, spans, _REMOTE_WINDOW)


def _require_room(design: Design, keep: bool) -> None:
    import psutil

    available = psutil.virtual_memory().available
    per_fit = 1 + 8 * len(design.quantities) * len(kept_fields(design.level))
    # A median needs a copy of one column.
    kept = keep * design.reps * (len(design.cells) * len(design.methods) * per_fit + 10)
    working = _BYTES_PER_UNIT * max(cell.n for cell in design.cells)
    for size, what, remedy in (
        (working, "One sample", "Lower n"),
        (kept + working, "Keeping every estimate", "Pass keep_estimates=False, or lower reps"),
    ):
        if size > available:
            raise ValueError(
                f"{what} would take about {size / 1e9:,.1f} GB of memory, and "
                f"{available / 1e9:,.1f} GB is free. {remedy}."
            )
    if design.reps > _MOST_REPS:
        raise ValueError(f"`reps` can be at most {_MOST_REPS:,}. Run several seeds instead.")


def _progress_bar(design: Design, progress: bool | None) -> Any:
    from tqdm import tqdm

    return tqdm(
        total=design.reps * len(design.cells) * len(design.methods),
        unit=" fits",
        unit_scale=True,
        leave=bool(progress),
        disable=not (is_watched() if progress is None else progress),
    )
