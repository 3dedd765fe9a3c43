"""Abu-Zinadah and Al-Oufi (2016): estimators of the exponentiated Gompertz distribution."""

import jaxlife as jl
from jaxlife.papers import Report

TITLE = "Abu-Zinadah and Al-Oufi (2016): three-parameter exponentiated Gompertz distribution"
REPS = 1000
TRUTH = {"power": 2.13668, "shape": 1.78059, "rate": 0.2968}
METHODS = {"ML": "mle", "LS": "lse", "WLS": "wlse", "PC": jl.Percentile(scale="log-cdf")}

# Table 2 as printed, with its columns put in the order power, shape, rate, AIC. Its PC and WLS
# rows are exchanged here: the row labelled WLS is the percentile estimate.
PRINTED = {
    "ML": (0.614046, 0.345465, 0.021004, 464.716),
    "LS": (1.20088, 0.541985, 0.018603, 487.938),
    "WLS": (0.328076, 0.010494, 0.055813, 452.28),
    "PC": (0.424109, 0.121182, 0.024557, 467.57),
}


def reproduce(report: Report, reps: int, seed: int) -> None:
    with report.section("Simulation"):
        simulation(report, reps, seed)
    with report.section("Aarset's devices"):
        devices(report)


def simulation(report: Report, reps: int, seed: int) -> None:
    study = jl.study(jl.ExponentiatedGompertz, TRUTH, [10, 30, 50], METHODS, reps=reps, seed=seed)
    report.studies["simulation"] = study
    columns = ["n", "method", "parameter", "truth", "median", "mean", "mse", "failed"]
    report.add_table(
        "table-1",
        "Table 1: the simulation. The last column is the share of samples with no estimate, which "
        "the paper does not mention. Estimates of shape can be huge, so read the medians.",
        study.summary()[columns],
    )


def devices(report: Report) -> None:
    fits, rows = [], []
    for label, method in METHODS.items():
        fit = jl.fit(jl.ExponentiatedGompertz, jl.datasets.aarset_devices(), method)
        criteria = {"AIC": fit.aic, "AICc": fit.aicc, "BIC": fit.bic, "HQIC": fit.hqic}
        printed = dict(zip([*fit.params, "AIC"], PRINTED[label]))
        differs = "*" if abs(fit.aic - printed["AIC"]) > 0.01 else ""
        rows.append({"method": label, "source": "jaxlife", **fit.params, **criteria, "differs": ""})
        rows.append({"method": label, "source": "printed", **printed, "differs": differs})
        fits.append(fit)
    report.add_table("table-2", "Table 2: Aarset's 50 devices. A * marks a disagreement.", rows)
    jl.plots.fitted(fits, "survival", report.add_figure("devices", "The four fits to the devices."))
