"""The whole wait for a report on a density-only power Lindley, beside a SciPy loop's for the
simulation alone. The report starts Python with an empty cache, and writes every file.

    python benchmarks/family_report.py [REPS]
"""

import resource
import sys
from pathlib import Path

from harness import header, measure, new_folder, python, row
from new_density import REPS

_FAMILY = """
from jax.numpy import exp

import jaxlife as jl


class PowerLindley(jl.Family):
    alpha: float = jl.positive()
    beta: float = jl.positive()

    def pdf(self, x):
        a, b = self.alpha, self.beta
        return a * b**2 / (b + 1) * (1 + x**a) * x ** (a - 1) * exp(-b * x**a)
"""


def _cpu_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def main(reps: int) -> None:
    folder = Path(new_folder())
    (folder / "family.py").write_text(_FAMILY)
    command = "-m", "jaxlife", "report", f"{folder}/family.py:PowerLindley", "glass_fibres"
    # The loop runs before and after, which cancels the machine's drift.
    before, began = measure("study_by_scipy", "Power Lindley")["seconds"], _cpu_seconds()
    wait, _ = python(*command, "--out", folder / "paper", "--reps", reps, "--quiet")
    cpu = _cpu_seconds() - began
    loop = (before + measure("study_by_scipy", "Power Lindley")["seconds"]) / 2 * reps / REPS
    if "could not be made" in (folder / "paper" / "report.html").read_text("utf-8"):
        raise RuntimeError("A part of the report failed, so its time means nothing.")
    header("The whole report, s", "Its CPU time, s", "SciPy's simulation alone, s", "Ratio")
    row(f"{wait:.0f}", f"{cpu:.0f}", f"{loop:.0f}", f"{wait / loop:.2f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else REPS)
