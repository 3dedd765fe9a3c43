"""A study that bootstraps every replication, beside `fit_many` on as many samples.

python benchmarks/study_bootstrap.py [--reps N] [--refits N] [--n N]

Each runs in a fresh process with an empty cache, so its first call includes all compiling. The
study draws its resamples too, while `fit_many` is handed its samples.
"""

import argparse
import json
import time

import numpy as np
from harness import header, python, row

TRUTH = {"shape": 1.5, "scale": 1.0}
PAIRS = {"fit_many": "bootstrap", "fit_many with stderr": "bootstrap-t"}


def seconds(what: str, reps: int, refits: int, n: int) -> list[list[float]]:
    """On the clock and on the CPU, for a first call and a second."""
    import jaxlife as jl

    study, fit_many, found = jl.study, jl.fit_many, []
    if what in PAIRS:
        samples = np.random.default_rng(0).weibull(TRUTH["shape"], (reps * refits, n))
    for _ in range(2):
        began = time.perf_counter(), time.process_time()
        if what in PAIRS:
            getattr(fit_many(jl.Weibull, samples), "params" if what == "fit_many" else "stderr")
        else:
            study(jl.Weibull, TRUTH, n, reps=reps, intervals=what, bootstrap=refits).summary()
        found.append([time.perf_counter() - began[0], time.process_time() - began[1]])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--refits", type=int, default=1000)
    parser.add_argument("--n", type=int, default=30)
    parser.add_argument("--only", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.only:
        print(json.dumps(seconds(given.only, given.reps, given.refits, given.n)))
        return
    sizes = "--reps", given.reps, "--refits", given.refits, "--n", given.n
    print(f"{given.reps:,} replications with {given.refits:,} refits each, of n = {given.n}")
    header(
        "interval", "call", "study (s)", "beside", "its time (s)", "share of its speed", "by CPU"
    )
    for pair in PAIRS.items():
        plain, study = (
            np.array(json.loads(python(__file__, *sizes, "--only", x)[1])) for x in pair
        )
        for call, theirs, ours in zip(("first", "second"), plain, study):
            shares = (f"{share:.2f}" for share in theirs / ours)
            row(pair[1], call, f"{ours[0]:.2f}", pair[0], f"{theirs[0]:.2f}", *shares)


if __name__ == "__main__":
    main()
