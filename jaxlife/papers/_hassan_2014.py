"""Hassan, Elsherpieny and El Haroun (2014): partial generalized probability weighted moments."""

from itertools import product

import jaxlife as jl
from jaxlife.papers import Report

TITLE = "Hassan, Elsherpieny and El Haroun (2014): the exponentiated exponential by PGPWM"
REPS = 1000
FAMILY = jl.ExponentiatedExponential
POWERS = [0.5, 0.6, 0.7]
SIZES = [15, 20, 25, 30, 35, 50]
METHODS = {f"u = {u}, {v}": jl.PWM((u, v)) for u, v in ((0.5, 1.5), (0.1, 0.4), (0, 1))}
FIGURE_ORDER = ["u = 0.1, 0.4", "u = 0.5, 1.5", "u = 0, 1"]
SCHEMES = [jl.Doubly(below=0.2, above=0.2), jl.Doubly(below=0.2), jl.Doubly(above=0.2)]


def reproduce(report: Report, reps: int, seed: int) -> None:
    studies, truth = {}, {"power": POWERS, "rate": 1.0}
    for place, (label, method) in enumerate(METHODS.items(), start=1):
        with report.section(f"Simulation with {label}"):
            study = jl.study(FAMILY, truth, SIZES, {label: method}, (), SCHEMES, reps, seed)
            studies[label] = report.studies[f"exponents-{place}"] = study
            for number, parameter in ((place, "power"), (place + len(METHODS), "rate")):
                report.add_table(
                    f"table-{number}",
                    f"Table {number}: mean (MSE) of {parameter}, with {label}. The printed means "
                    "are not this estimator's, and are not shown.",
                    study.table(parameter).drop(columns=["parameter", "method"]),
                )
    with report.section("Figures"):
        figures(report, studies)
    with report.section("The ball bearings"):
        bearings(report)


def figures(report: Report, studies: dict[str, jl.Study]) -> None:
    for first, parameter in ((1, "power"), (10, "rate")):
        name = f"figures-{first}-to-{first + 8}"
        grid = report.add_figure(name, f"Figures {first} to {first + 8}: MSE of {parameter}.", 3, 3)
        for ax, (label, power) in zip(grid.flat, product(FIGURE_ORDER, POWERS)):
            studies[label].plot("mse", parameter, ax, power=power)
            ax.set_title(f"{label}; power {power}")


def bearings(report: Report) -> None:
    times, rows = jl.datasets.ball_bearings().failures, []
    for (below, above), (label, method) in product(
        ((0, 0), (4, 4), (4, 0), (0, 4)), METHODS.items()
    ):
        sample = jl.Sample.doubly(times[below : len(times) - above], below, above)
        fit = jl.fit(FAMILY, sample, method)
        errors = {f"{name} stderr": value for name, value in fit.stderr.items()}
        rows.append({"below": below, "above": above, "method": label, **fit.params, **errors})
    likelihood = jl.fit(FAMILY, times)
    errors = {f"{name} stderr": value for name, value in likelihood.stderr.items()}
    rows.append({"below": 0, "above": 0, "method": "mle", **likelihood.params, **errors})
    report.add_table(
        "tables-7-and-8", "Tables 7 and 8: the ball bearings, with units censored.", rows
    )
