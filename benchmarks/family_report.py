"""The whole wait for a report on a family of two or of three parameters, beside a SciPy loop's
for the simulation alone. The report starts Python with an empty cache, and writes every file.

    python benchmarks/family_report.py [REPS]
"""

import resource
import sys
from pathlib import Path

from harness import header, measure, new_folder, python, row
from new_density import REPS

_FAMILIES = """
from jax.numpy import cos, exp, pi, sin

import jaxlife as jl


class PowerLindley(jl.Family):
    alpha: float = jl.positive()
    beta: float = jl.positive()

    def pdf(self, x):
        a, b = self.alpha, self.beta
        return a * b**2 / (b + 1) * (1 + x**a) * x ** (a - 1) * exp(-b * x**a)


class SineWeibull(jl.Family):
    a: float = jl.positive()
    b: float = jl.positive()
    c: float = jl.positive()

    def cdf(self, x):
        return sin(pi / 2 * (1 - exp(-((x / self.b) ** self.a))) ** self.c)

    def pdf(self, x):
        a, b, c = self.a, self.b, self.c
        G, g = 1 - exp(-((x / b) ** a)), a / b * (x / b) ** (a - 1) * exp(-((x / b) ** a))
        return pi / 2 * c * g * G ** (c - 1) * cos(pi / 2 * G**c)
"""
_CLASSES = {"Power Lindley": "PowerLindley", "Sine exponentiated Weibull": "SineWeibull"}


def _cpu_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def compare(name: str, reps: int) -> None:
    folder = Path(new_folder())
    (folder / "family.py").write_text(_FAMILIES)
    command = "-m", "jaxlife", "report", f"{folder}/family.py:{_CLASSES[name]}", "glass_fibres"
    # The loop runs before and after, which cancels the machine's drift.
    before, began = measure("study_by_scipy", name)["seconds"], _cpu_seconds()
    wait, _ = python(*command, "--out", folder / "paper", "--reps", reps, "--quiet")
    cpu = _cpu_seconds() - began
    loop = (before + measure("study_by_scipy", name)["seconds"]) / 2 * reps / REPS
    if "could not be made" in (folder / "paper" / "report.html").read_text("utf-8"):
        raise RuntimeError("A part of the report failed, so its time means nothing.")
    row(name, f"{wait:.0f}", f"{cpu:.0f}", f"{loop:.0f}", f"{wait / loop:.2f}")


if __name__ == "__main__":
    header("Family", "The report, s", "Its CPU time, s", "SciPy's simulation alone, s", "Multiple")
    for name in _CLASSES:
        compare(name, int(sys.argv[1]) if len(sys.argv) > 1 else REPS)
