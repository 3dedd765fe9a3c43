"""A two-parameter Bayes study, beside a Metropolis chain in NumPy for each replication.

python benchmarks/bayes.py [--reps N] [--chains N] [--n N]

Both find the posterior means of a Weibull's shape and scale under gamma priors. The study's time
includes drawing its samples and all compiling, with an empty cache. The chains are run on the
study's first few samples, where both are held against a dense grid.
"""

import argparse
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from harness import header, new_folder, row

os.environ["JAXLIFE_CACHE"] = new_folder()

import jaxlife as jl  # noqa: E402

TRUTH = {"shape": 1.5, "scale": 1.0}
PRIOR_SHAPE, PRIOR_RATE = 2.0, 1.0
DRAWS, BURN_IN = 10_000, 1000


def log_posterior(log_shape: Any, log_scale: Any, logs: np.ndarray) -> Any:
    """Of the parameters' logs, given the logs of the times."""
    shape, z = np.exp(log_shape), logs - log_scale
    likelihood = len(logs) * log_shape + (shape * z - np.exp(shape * z)).sum(0)
    prior = PRIOR_SHAPE * (log_shape + log_scale) - PRIOR_RATE * (shape + np.exp(log_scale))
    return likelihood + prior


def metropolis(times: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """A random walk with well-tuned steps, whose random numbers are all drawn beforehand."""
    logs = np.log(times)
    shape = 1.28 / logs.std()
    steps = 1.7 * np.array([0.78, 1.05 / shape]) / np.sqrt(len(logs))
    moves, hurdles = steps * generator.normal(size=(DRAWS, 2)), np.log(generator.random(DRAWS))
    point, draws = np.array([np.log(shape), logs.mean() + 0.577 / shape]), np.empty((DRAWS, 2))
    height = log_posterior(*point, logs)
    for index in range(DRAWS):
        proposed = point + moves[index]
        there = log_posterior(proposed[0], proposed[1], logs)
        if there - height > hurdles[index]:
            point, height = proposed, there
        draws[index] = point
    return np.exp(draws[BURN_IN:]).mean(0)


def dense_grid(times: np.ndarray) -> np.ndarray:
    axes = np.meshgrid(np.linspace(-2, 2.5, 300), np.linspace(-2.5, 2.5, 300))
    heights = log_posterior(*axes, np.log(times)[:, None, None])
    return np.array([np.average(np.exp(x), weights=np.exp(heights - heights.max())) for x in axes])


def clocked(run: Callable[[], Any]) -> tuple[Any, np.ndarray]:
    """Its result, and its seconds on the clock and on the CPU."""
    began = np.array([time.perf_counter(), time.process_time()])
    return run(), np.array([time.perf_counter(), time.process_time()]) - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=10_000)
    parser.add_argument("--chains", type=int, default=100)
    parser.add_argument("--n", type=int, default=30)
    given = parser.parse_args()
    method = jl.Bayes(dict.fromkeys(TRUTH, jl.Gamma(PRIOR_SHAPE, PRIOR_RATE)))

    def study() -> Any:
        return jl.study(jl.Weibull, TRUTH, given.n, method, reps=given.reps, progress=False)

    (result, first), (_, again) = clocked(study), clocked(study)
    samples = [result.sample(0, index).lower for index in range(given.chains)]
    generator = np.random.default_rng(0)
    theirs, seconds = clocked(lambda: [metropolis(times, generator) for times in samples])
    ours = result.estimates()["estimate"].to_numpy().reshape(-1, 2)[: given.chains]
    exact, each = np.array([dense_grid(times) for times in samples]), seconds / given.chains

    failed = result.summary()["failed"].max()
    print(f"{given.reps:,} replications of n = {given.n}, of which {failed:.2%} failed")
    header("", "ms a replication", "CPU ms", "times faster", "by CPU", "median error", "worst")
    for name, cost, found in [
        (f"Metropolis, {DRAWS:,} draws", each, theirs),
        ("jaxlife, first call", first / given.reps, ours),
        ("jaxlife, second call", again / given.reps, ours),
    ]:
        errors = np.abs(found / exact - 1)
        times, ratios = (f"{1000 * x:.3g}" for x in cost), (f"{x:.0f}" for x in each / cost)
        row(name, *times, *ratios, f"{np.median(errors):.1e}", f"{errors.max():.1e}")


if __name__ == "__main__":
    main()
