"""How often each kind of interval covers a reliability far beyond the data.

A fleet of 1,575 units has been in service for 5 to 88 days, and about five have failed. The
question is the share that will last 720 days. With so few failures the estimate of that share is
often 0 in floating point.

    python benchmarks/interval_coverage.py --samples 2000
"""

import argparse
import warnings
from collections import defaultdict
from typing import Any

import numpy as np

import jaxlife as jl

TRUTH, HORIZON = jl.Weibull(shape=1.94, scale=1350.0), 720.0
# A few recent units, and most of the fleet.
AGES = np.concatenate([np.linspace(5, 60, 45), np.linspace(61, 77, 1500), np.linspace(78, 88, 30)])
METHODS = {
    "wald": {},
    "log-log": {"scale": "log-log"},
    "wald-plain": {"method": "wald-plain"},
    "profile": {"method": "profile"},
    "bootstrap": {"method": "bootstrap"},
}


def reliability(dist: jl.Family) -> Any:
    return dist.sf(HORIZON)


def fleet(seed: int, index: int) -> jl.Sample:
    """Ages are in whole days, and a failure's time is exact."""
    lives = TRUTH.scale * np.random.default_rng([seed, index]).weibull(TRUTH.shape, len(AGES))
    ages = AGES.round()
    survivors, counts = np.unique(ages[lives > ages], return_counts=True)
    failures = lives[lives <= ages]
    event = np.arange(len(failures) + len(survivors)) < len(failures)
    counts = np.append(np.ones(len(failures), int), counts)
    return jl.Sample(np.append(failures, survivors), event=event, counts=counts)


def intervals(samples: int, methods: list[str], reps: int, seed: int) -> dict[str, np.ndarray]:
    """Each method's ends, for the samples that have an estimate."""
    ends = defaultdict(list)
    for index in range(samples):
        sample = fleet(seed, index)
        if len(sample.failures) and (fit := jl.fit(jl.Weibull, sample)).converged:
            for name in methods:
                ends[name].append(fit.interval(reliability, reps=reps, seed=index, **METHODS[name]))
    return {name: np.array(found).T for name, found in ends.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--reps", type=int, default=200, help="refits in each bootstrap")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with warnings.catch_warnings(action="ignore", category=jl.FitWarning):
        ends = intervals(options.samples, options.methods, options.reps, options.seed)
    truth = float(reliability(TRUTH))
    print(f"R({HORIZON:g}) = {truth:.4f}")
    print("method      no estimate  covers  too low  too high  median width  no width  NaN")
    for name, (low, high) in ends.items():
        print(
            f"{name:<12}{options.samples - len(low):>11}"
            f"{np.mean((low <= truth) & (truth <= high)):>8.1%}{np.mean(high < truth):>9.1%}"
            f"{np.mean(low > truth):>10.1%}{np.nanmedian(high - low):>14.3f}"
            f"{np.sum(low == high):>10}{np.isnan(low + high).sum():>5}"
        )


if __name__ == "__main__":
    main()
