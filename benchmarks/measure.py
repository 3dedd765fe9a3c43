"""One measurement, in a process of its own: `python measure.py NAME [ARGUMENT...]` prints JSON."""

import json
import sys
import time
import warnings
from typing import Any

import contenders
import hard_cases
import kundu_raqab
import new_density
import numpy as np
import residence
from harness import in_turns, peak_megabytes, timed
from workloads import FAILURES, UNITS, WORKLOADS


def batch(contender: str, workload: str, count: str) -> dict[str, Any]:
    samples = WORKLOADS[workload].samples()[: int(count)]
    return timed(getattr(contenders, contender)(workload, samples))


def beside_the_loop(workload: str) -> dict[str, float]:
    """Seconds a fit, for jaxlife and for the SciPy loop, turn about."""
    samples, looped = WORKLOADS[workload].samples(), 60
    runs = {
        "jaxlife": contenders.jaxlife(workload, samples),
        "loop": contenders.scipy_optimize(workload, samples[:looped]),
    }
    if workload == "rayleigh-mle":
        runs["short"] = contenders.jaxlife(workload, WORKLOADS[workload].samples(10))
    seconds = in_turns(runs, 5 if workload == "gompertz-mle" else 15)
    return {
        name: value / (looped if name == "loop" else len(samples))
        for name, value in seconds.items()
    }


def processor_time() -> dict[str, float]:
    """The least processor seconds for a compiled generalized Rayleigh fit, over both cores."""
    samples = WORKLOADS["rayleigh-mle"].samples()
    run, seconds = contenders.jaxlife("rayleigh-mle", samples), []
    for _ in range(15):
        began = time.process_time()
        run()
        seconds.append(time.process_time() - began)
    return {"each": min(seconds) / len(samples)}


def _censored_samples(count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    censored = (np.arange(UNITS) >= FAILURES).astype(int)
    samples = WORKLOADS["weibull-type2"].samples()[:count]
    return [(np.pad(x, (0, UNITS - FAILURES), mode="edge"), censored) for x in samples]


def one_fit(tool: str) -> dict[str, Any]:
    """From arrays to estimates and standard errors, on new censored data each time."""
    samples = _censored_samples(100)
    if tool == "jaxlife":
        import jaxlife as jl

        def fits() -> list[float]:
            return [
                jl.fit(jl.Weibull, jl.Sample(x, censored=c)).stderr["shape"] for x, c in samples
            ]

        # A few hundred fits of one kind are interpreted, and then it is compiled.
        early = timed(fits, 1)["seconds"]
        timed(fits, 4, patience=60)
        return timed(fits) | {"early": early}
    from surpyval import Weibull

    return timed(lambda: [Weibull.fit(x, c=c).hess_inv[1, 1] ** 0.5 for x, c in samples])


def bootstrap(tool: str) -> dict[str, Any]:
    """A fit and its parametric interval. The loop does a tenth of the 2,000, and is scaled up."""
    (x, censored), *_ = _censored_samples(1)
    if tool == "jaxlife":
        import jaxlife as jl

        return timed(
            lambda: jl.fit(jl.Weibull, jl.Sample(x, censored=censored)).confint(method="bootstrap")[
                "shape"
            ]
        )
    from surpyval import Weibull

    def loop() -> Any:
        scale, shape = Weibull.fit(x, c=censored).params
        drawn = np.sort(scale * np.random.default_rng(0).weibull(shape, (200, UNITS)), axis=1)
        shapes = [Weibull.fit(np.minimum(t, t[FAILURES - 1]), c=censored).params[1] for t in drawn]
        return np.quantile(shapes, [0.025, 0.975])

    measured = timed(loop, 3)
    return measured | {"seconds": 10 * measured["seconds"]}


def long_study(reps: str, keep: str) -> dict[str, Any]:
    import jaxlife as jl

    began, truth = time.perf_counter(), {"power": 2.0, "rate": 1.0}
    study = jl.study(
        jl.GeneralizedRayleigh, truth, UNITS, reps=int(reps), keep_estimates=keep == "keep"
    )
    return {"failed": study.summary()["failed"].max(), "seconds": time.perf_counter() - began}


def long_fit(rows: str) -> dict[str, Any]:
    import jaxlife as jl

    lives, limits = np.random.default_rng(0).weibull(1.5, (2, int(rows))) * [[1.0], [2.0]]
    sample = jl.Sample(np.minimum(lives, limits), event=lives <= limits)
    return timed(lambda: jl.fit(jl.Weibull, sample).params["shape"], 3)


def design(tool: str) -> dict[str, float]:
    return kundu_raqab.with_jaxlife() if tool == "jaxlife" else kundu_raqab.with_scipy()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    functions = vars(hard_cases) | vars(new_density) | globals() | vars(residence)
    figures = functions[sys.argv[1]](*sys.argv[2:])
    figures["megabytes"] = peak_megabytes()
    print(json.dumps(figures, default=lambda array: array.tolist()))
