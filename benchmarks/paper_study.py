"""A typical paper's study, from a new process with an empty cache, beside its author's SciPy loop.

    python benchmarks/paper_study.py [WORD...] [--designs global local short]

It has six estimators, four sample sizes and 1,000 replications, or 100 if it is short. The words
choose the families whose names have one of them. All six take about an hour on two cores.
"""

import argparse

from harness import header, measure, row
from new_density import REPS
from printed import PRINTED

DESIGNS = {"global": (REPS, "global"), "local": (REPS, "local"), "short": (REPS // 10, "global")}


def main(words: list[str], designs: list[str]) -> None:
    header("Family", "Parameters", "Design", "jaxlife, s", "SciPy loop, s", "Ratio", "No estimate")
    for name, typed in PRINTED.items():
        if words and not any(word.lower() in name.lower() for word in words):
            continue
        # The loop runs before and after, which cancels the machine's drift.
        before = measure("study_by_scipy", name)["seconds"]
        found = {design: measure("study", name, *DESIGNS[design]) for design in designs}
        whole = (before + measure("study_by_scipy", name)["seconds"]) / 2
        for design, ours in found.items():
            wait, loop = ours["wait"], whole * DESIGNS[design][0] / REPS
            figures = f"{wait:.0f}", f"{loop:.0f}", f"{loop / wait:.1f}", f"{ours['failed']:.1%}"
            row(name, len(typed.truth), design, *figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    main(**vars(parser.parse_args()))
