"""Run jaxlife beside its peers, and print the figures as Markdown.

python benchmarks/run.py [SECTION...]

The sections are studies, formulas, startup, hard, loops, limit, device, batches, design, single
and scale. Each measurement has a fresh process and an empty cache. A peer that is not installed is
left out. With a GPU, JAX uses it for jaxlife and for jaxopt alike.
"""

import os
import platform
import shutil
import subprocess
import sys
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from hard_cases import FANS, interval_censored
from harness import (
    HERE,
    has,
    has_fitdistrplus,
    header,
    measure,
    new_folder,
    python,
    released_source,
    row,
)
from typed import TYPED
from workloads import SAMPLES, WORKLOADS

SHARED = HERE.parent.parent / "shared"
TURNBULL_DATA = SHARED / "data" / "reports" / "turnbull_large.csv"
BY_HAND = SHARED / "prototypes" / "limit.c"
STUDY_COMMAND = (
    "study GeneralizedRayleigh --truth power=0.5,2 rate=1 --n 20 50 "
    "--methods mle lse wlse --reps 10000"
)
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


def studies() -> None:
    """Each density with an empty cache, and the first also after the second has run."""
    header("Study from a density alone", "jaxlife, s", "SciPy loop, s", "Ratio", "No estimate")
    (first, second, *others), cache = TYPED, new_folder()
    work = [(first, None, "cold"), (second, cache, "cold"), (first, cache, "as a second density")]
    for name, folder, state in work + [(name, None, "cold") for name in others]:
        before, ours = measure("study_by_scipy", name), measure("study", name, cache=folder)
        loop = (before["seconds"] + measure("study_by_scipy", name)["seconds"]) / 2
        ratio, failed = f"{loop / ours['wait']:.1f}", f"{ours['failed']:.1%}"
        row(f"{name}, {state}", f"{ours['wait']:.1f}", f"{loop:.0f}", ratio, failed)


def formulas() -> None:
    header(
        "Compiled, n = 50",
        "Given",
        "µs a fit",
        "With both tails, µs",
        "Multiple",
        "Difference",
        "Other verdict",
    )
    for name in TYPED:
        squares, tails = measure("least_squares", name), measure("one_tail", name)
        for method, given, figures, full in (
            ("lse", "density", squares, squares["twin"]),
            ("ad", "cdf", tails, tails["both"]),
            ("ad", "sf", tails, tails["both"]),
        ):
            times = f"{figures[given]:.1f}", f"{full:.1f}", f"{figures[given] / full:.1f}"
            row(
                f"{name}, {method}",
                given,
                *times,
                f"{figures['gap']:.0e}",
                f"{figures['disputed']:.2%}",
            )


def startup() -> None:
    header("From a new process", "Seconds", "Peer", "Its seconds", "Multiple")

    def report(title: str, ours: list[float], peer: str, theirs: list[float]) -> None:
        own, other = np.median(ours), np.median(theirs)
        row(title, f"{own:.1f}", peer, f"{other:.1f}", f"{own / other:.2f}")

    if has("lifelines"):
        command = "-m", "jaxlife", "fit", "Weibull", "diesel_fans"
        rounds = [
            [python("-c", LIFELINES_FIT, FANS)[0], python(*command)[0]]
            + [measure("first_fit", name)["wait"] for name in TYPED]
            for _ in range(2)
        ]
        theirs, *ours = np.transpose(rounds)
        for title, seconds in zip(["Weibull", *(f"{name}'s density" for name in TYPED)], ours):
            report(f"First fit to the fans: {title}", seconds, "lifelines' Weibull", theirs)
    if has("surpyval"):
        tools, rounds = ("surpyval", "jaxlife", "jaxlife"), []
        for cache in (new_folder() for _ in range(2)):
            rounds.append([measure("compare", tool, cache=cache)["wait"] for tool in tools])
        theirs, cold, again = np.transpose(rounds)
        report("`compare` of eight families, cold", cold, "surpyval", theirs)
        report("The same, in a second process", again, "surpyval", theirs)
        theirs, ours = (measure("compare", tool, 2)["seconds"] for tool in tools[:2])
        report("The same, again in one process", [ours], "surpyval", [theirs])
    if source := released_source():
        command = "-m", "jaxlife", *STUDY_COMMAND.split()
        rounds = [[python(*command, source=s)[0] for s in (None, source)] for _ in range(2)]
        ours, theirs = np.transpose(rounds)
        report("A study of 120,000 fits", ours, "the first release", theirs)


def hard() -> None:
    header("Work", "Seconds", "Peer", "Its seconds", "Ratio", "Log-likelihoods")

    def report(title: str, ours: float, peer: str, theirs: float, *results: Any) -> None:
        shown = "; ".join(r if isinstance(r, str) else f"{r:.6f}" for r in results)
        row(title, f"{ours:.3g}", peer, f"{theirs:.3g}", f"{theirs / ours:.1f}", shown)

    ours, theirs = (measure("generalized_gamma", tool) for tool in ("jaxlife", "scipy"))
    title, results = "Censored generalized gamma, 100,000 units", (ours["result"], theirs["result"])
    report(title, ours["seconds"], "SciPy's Nelder–Mead", theirs["seconds"], *results)
    ours = measure("beta_spacings", "jaxlife")
    for tool, peer in (("quad", "Nelder–Mead on the density"), ("scipy", "the same on the CDF")):
        theirs = measure("beta_spacings", tool)
        times = ours["seconds"], peer, theirs["seconds"]
        report("A beta with free ends, by spacings", *times, ours["result"], theirs["result"])
    ours = measure("discounted_life")
    report("An average of a beta-geometric", ours["seconds"], "its first fit", ours["fit"])
    if source := released_source():
        ours, theirs = measure("mcdonald", 7), measure("mcdonald", 2, source=source)
        for state, own, other in (("first call", 0, 0), ("second call", 1, 1), ("compiled", -1, 1)):
            times = ours["seconds"][own], "the first release", theirs["seconds"][other]
            report(
                f"`McDonald(Weibull)` on the fans, {state}",
                *times,
                ours["result"],
                theirs["result"],
            )
    if has_fitdistrplus():
        path = TURNBULL_DATA
        if not path.exists():
            path = Path(new_folder(), "simulated.csv")
            np.savetxt(path, interval_censored(), delimiter=",", header="lower,upper", comments="")
        ours, printed = (
            measure("turnbull", path),
            subprocess.check_output(["Rscript", HERE / "turnbull.R", path]),
        )
        seconds, loglik = map(float, printed.split())
        report(
            f"`turnbull` on `{path.name}`",
            ours["seconds"],
            "fitdistrplus",
            seconds,
            ours["result"],
            loglik,
        )


def loops() -> None:
    header("Compiled, 20,000 samples", "µs a fit", "SciPy loop, µs", "Ratio")
    for name, work in WORKLOADS.items():
        figures = measure("beside_the_loop", name)
        ours, loop = 1e6 * figures["jaxlife"], 1e6 * figures["loop"]
        row(work.title, f"{ours:.1f}", f"{loop:,.0f}", f"{loop / ours:,.0f}")
        if "short" in figures:
            share = f"{figures['short'] / figures['jaxlife']:.2f} of the time at n = 50"
            row("The same at n = 10", f"{1e6 * figures['short']:.1f}", "", share)


def limit() -> None:
    """Beside Newton's method in C, with its derivatives worked out by hand."""
    if not (BY_HAND.exists() and shutil.which("cc")):
        return
    program = Path(new_folder(), "limit")
    flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp-simd"]
    subprocess.run(["cc", *flags, BY_HAND, "-o", program, "-lmvec", "-lm"], check=True)
    printed = (subprocess.check_output([program], text=True) for _ in range(15))
    theirs = min(float(line.partition("us/fit")[0].split()[-1]) for line in printed)
    ours = 1e6 * measure("processor_time")["each"]
    header("Generalized Rayleigh MLE, processor µs a fit", "By hand in C", "Multiple")
    row(f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}")


def device() -> None:
    header(
        "Study on one thread", "µs a replication", "Outside compiled code", "Bytes a replication"
    )
    for method, censoring in product(("mle", "wlse"), ("complete", "random")):
        figures = measure("residence", method, censoring)
        shown = f"{figures['each']:.1f}", f"{figures['outside']:.1%}", f"{figures['bytes']:.0f}"
        row(f"{method}, {censoring}", *shown)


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
    if not has_fitdistrplus():
        return None
    given, found = Path(new_folder(), "samples.csv"), Path(new_folder(), "estimates.csv")
    np.savetxt(given, samples, delimiter=",")
    seconds = float(subprocess.check_output(["Rscript", HERE / "fitdistrplus.R", given, found]))
    return {"seconds": seconds, "result": np.loadtxt(found, delimiter=",")}


def design() -> None:
    ours = measure("design", "jaxlife")
    seconds, loop = ours["wait"], measure("design", "scipy")["seconds"]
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
    (fit, their_fit), (refits, their_refits) = (
        [measure(name, tool) for tool in ("jaxlife", "surpyval")]
        for name in ("one_fit", "bootstrap")
    )
    for title, ours, theirs in (
        ("One censored fit, at first", fit["early"] / 100, their_fit["seconds"] / 100),
        ("The same, compiled", fit["seconds"] / 100, their_fit["seconds"] / 100),
        ("A fit and 2,000 bootstrap refits", refits["seconds"], their_refits["seconds"]),
    ):
        row(title, f"{1e3 * ours:.1f}", f"{1e3 * theirs:,.0f}", f"{theirs / ours:,.0f}")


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
    every = studies, formulas, startup, hard, loops, limit, device, batches, design, single, scale
    sections = {section.__name__: section for section in every}
    if not set(sys.argv[1:]) <= set(sections):
        raise SystemExit(__doc__)
    machine = "import jax; print(f'JAX {jax.__version__} on {jax.devices()[0].device_kind}')"
    described = subprocess.check_output([sys.executable, "-c", machine], text=True).strip()
    print(f"Python {platform.python_version()}, {described}, {os.cpu_count()} cores")
    for name in sys.argv[1:] or sections:
        sections[name]()
