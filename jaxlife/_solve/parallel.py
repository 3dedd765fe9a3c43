"""Spread work over threads and devices, or over any executor, with a bounded amount in flight."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from itertools import count, islice
from typing import Any, TypeVar

import jax

from jaxlife._data.columns import whole

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int | None = None
) -> Iterator[tuple[Item, Result]]:
    """Each item with its result, as it finishes. XLA does not spread this work over cores."""
    devices = jax.local_devices()
    if workers is None:
        # One to spare keeps the cores busy while another thread is between programs.
        workers = (
            max(_cores() + 1, len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
        )
    turns, thread = count(), threading.local()

    def run(item: Item) -> Result:
        if len(devices) == 1:
            return function(item)
        if not hasattr(thread, "device"):
            thread.device = devices[next(turns) % len(devices)]
        with jax.default_device(thread.device):
            return function(item)

    with ThreadPoolExecutor(whole(workers, "workers", 1)) as pool:
        yield from in_executor(pool, run, items, window=2 * workers)


def in_order(function: Callable[[int], Result], length: int) -> list[Result]:
    if length == 1:
        return [function(0)]
    results = dict(in_threads(function, range(length)))
    return [results[index] for index in range(length)]


def in_executor(
    executor: Executor, function: Callable[[Item], Result], items: Iterable[Item], window: int
) -> Iterator[tuple[Item, Result]]:
    waiting = iter(items)
    running: dict[Future[Any], Item] = {}
    try:
        while True:
            for item in islice(waiting, window - len(running)):
                running[executor.submit(function, item)] = item
            if not running:
                return
            finished, _ = wait(running, return_when=FIRST_COMPLETED)
            # Hand over what succeeded before raising what did not.
            for future in sorted(finished, key=lambda done: done.exception() is not None):
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
