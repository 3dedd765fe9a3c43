"""Run jaxlife beside its peers, and print the figures as Markdown.

python benchmarks/run.py [batches] [design] [single] [startup] [families] [scale]

Each measurement has a fresh process. A peer that is not installed is left out. With a GPU, JAX
uses it for jaxlife and for jaxopt alike.
"""

import importlib.util
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from workloads import SAMPLES, WORKLOADS

HERE = Path(__file__).parent
NO_CACHE = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
# A label, the module that it needs, the samples that it is given, and its workloads.
PEERS = {
    "scipy_optimize": ("`scipy.optimize` loop", "scipy", 400, list(WORKLOADS)),
    "scipy_gradient": ("the same, gradient by hand", "scipy", 400, ["rayleigh-mle"]),
    "scipy_stats": ("`scipy.stats`", "scipy", 30, ["rayleigh-mle", "weibull-type2"]),
    "jaxopt": (
        "`vmap` of `jaxopt.BFGS`",
        "jaxopt",
        SAMPLES,
        ["rayleigh-mle", "rayleigh-wlse", "weibull-type2"],
    ),
    "surpyval": ("surpyval", "surpyval", 30, ["rayleigh-mle", "weibull-type2"]),
    "lifelines": ("lifelines", "lifelines", 30, ["weibull-type2"]),
}
LIFELINES_FIT = """
import sys, pandas, lifelines
data = pandas.read_csv(sys.argv[1])
print(lifelines.WeibullFitter().fit(data["time"], data["event"]).summary)
"""


def measure(*arguments: Any) -> dict[str, Any]:
    command = [sys.executable, str(HERE / "measure.py"), *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=NO_CACHE).splitlines()[-1])


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def has(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def batches() -> None:
    header("Work", "Tool", "µs a fit", "Ratio", "Compile, s", "Peak MB", "Converged", "Difference")
    for name, work in WORKLOADS.items():
        results = {"jaxlife": measure("batch", "jaxlife", name, SAMPLES)}
        for peer, (label, module, count, names) in PEERS.items():
            if name in names and has(module):
                results[label] = measure("batch", peer, name, count)
        if name == "rayleigh-mle" and (in_r := fitdistrplus(work.samples()[:400])):
            results["R's fitdistrplus"] = in_r
        ours = np.array(results["jaxlife"]["result"])
        for label, figures in results.items():
            estimates, own = np.array(figures["result"]), label == "jaxlife"
            each = figures["seconds"] / len(estimates)
            gap = np.nanquantile(np.abs(estimates / ours[: len(estimates)] - 1).max(1), 0.95)
            row(
                work.title if own else "",
                label,
                f"{each * 1e6:,.1f}" if each < 1e-4 else f"{each * 1e6:,.0f}",
                "" if own else f"{each * SAMPLES / results['jaxlife']['seconds']:,.1f}",
                f"{figures['compile']:.1f}" if "jax" in label else "",
                f"{figures['megabytes']:,.0f}" if "megabytes" in figures else "",
                f"{np.isfinite(estimates).all(1).mean():.2%}",
                "" if own else f"{gap:.0e}",
            )


def fitdistrplus(samples: np.ndarray) -> dict[str, Any] | None:
    probe = ["Rscript", "-e", "library(fitdistrplus)"]
    if shutil.which("Rscript") is None or subprocess.run(probe, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "samples.csv"), Path(folder, "estimates.csv")
        np.savetxt(given, samples, delimiter=",")
        seconds = float(
            subprocess.check_output(["Rscript", str(HERE / "fitdistrplus.R"), given, found])
        )
        return {"seconds": seconds, "result": np.loadtxt(found, delimiter=",")}


def design() -> None:
    began = time.perf_counter()
    ours = measure("design", "jaxlife")
    seconds, loop = time.perf_counter() - began, measure("design", "scipy")["seconds"]
    header("Kundu and Raqab's design", "jaxlife, cold", "SciPy loop", "Ratio", "Peak MB")
    work = f"{ours['fits']:,.0f} fits, {ours['failed']:,.0f} failed"
    row(
        work,
        f"{seconds:.0f} s",
        f"{loop:,.0f} s",
        f"{loop / seconds:.0f}",
        f"{ours['megabytes']:,.0f}",
    )


def single() -> None:
    if not has("surpyval"):
        return
    header("Work", "jaxlife, ms", "surpyval, ms", "Ratio")
    for title, name, count in (("One fit", "one_fit", 100), ("Fit and bootstrap", "bootstrap", 1)):
        ours, theirs = (
            1e3 * measure(name, tool)["seconds"] / count for tool in ("jaxlife", "surpyval")
        )
        row(title, f"{ours:.2f}", f"{theirs:,.1f}", f"{theirs / ours:,.0f}")


def startup() -> None:
    if not has("lifelines"):
        return
    fans = str(HERE.parent / "jaxlife" / "datasets" / "diesel_fans.csv")

    def seconds(command: list[str], cache: str) -> float:
        environment, began = NO_CACHE | {"JAX_COMPILATION_CACHE_DIR": cache}, time.perf_counter()
        with subprocess.Popen(
            [sys.executable, "-u", *command],
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        ) as process:
            process.stdout.readline()
            printed = time.perf_counter()
            process.communicate()
        if process.returncode:
            raise RuntimeError(f"{command} failed")
        return printed - began

    ours, rounds = ["-m", "jaxlife", "fit", "Weibull", fans], []
    for _ in range(7):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append(
                [seconds(command, cache) for command in (["-c", LIFELINES_FIT, fans], ours, ours)]
            )
    theirs, cold, cached = np.median(rounds, axis=0)
    header("Start to first printed fit", "Seconds", "Multiple of lifelines' time")
    for title, value in (
        ("lifelines", theirs),
        ("jaxlife, no cache", cold),
        ("jaxlife, cached", cached),
    ):
        row(title, f"{value:.2f}", f"{value / theirs:.2f}")


def families() -> None:
    header("Weibull MLE", "Closed form, µs", "Density only, µs", "Multiple", "Difference")
    for title, kind in (("Complete", "complete"), ("Type II", "type2")):
        figures = measure("density_only", kind)
        twin, bare = (1e6 * figures[name] / SAMPLES for name in ("twin", "bare"))
        row(title, f"{twin:.1f}", f"{bare:.1f}", f"{bare / twin:.1f}", f"{figures['gap']:.0e}")


def scale() -> None:
    header("Work", "Seconds", "Peak MB")
    for reps, keep in ((10**5, "drop"), (10**7, "drop"), (10**7, "keep")):
        figures = measure("long_study", reps, keep)
        title = (
            f"Study, {reps:,} replications, estimates {'kept' if keep == 'keep' else 'not kept'}"
        )
        row(title, f"{figures['seconds']:.1f}", f"{figures['megabytes']:,.0f}")
    for rows in (10**6, 10**7):
        figures = measure("long_fit", rows)
        row(
            f"One censored fit, {rows:,} rows, compiled",
            f"{figures['seconds']:.2f}",
            f"{figures['megabytes']:,.0f}",
        )


if __name__ == "__main__":
    sections = {f.__name__: f for f in (batches, design, single, startup, families, scale)}
    if not set(sys.argv[1:]) <= set(sections):
        raise SystemExit(__doc__)
    machine = "import jax; print(f'JAX {jax.__version__} on {jax.devices()[0].device_kind}')"
    described = subprocess.check_output([sys.executable, "-c", machine], text=True).strip()
    print(f"Python {platform.python_version()}, {described}, {os.cpu_count()} cores")
    for name in sys.argv[1:] or sections:
        sections[name]()
