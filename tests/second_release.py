"""Describe what the second release added, and compute its seeded results and stored files.

`formats/version-3/second-release` is what this script wrote at commit 073206d, given that folder.
It is never rewritten.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import released

import jaxlife as jl

DESIGN = {"dose": [0.0, 0.5, 1.0, 2.0], "lot": ["a", "b", "b", "a"]}
COEFFICIENTS = {"dose": -0.4, "lot[T.b]": 0.3}
PRIOR = {"shape": jl.Gamma(2.0, 1.0), "scale": jl.LogNormal(4.0, 2.0)}
REMOVALS = [2, 0, 0, 1, 0, 0, 0, 1, 0, 2]
RISKS = jl.CompetingRisks(wear=jl.Weibull, shock=jl.Exponential)


class Staggered(jl.CustomScheme):
    length: float

    def observe(self, lifetimes, uniform):
        limits = self.length * uniform(len(lifetimes))
        return {"times": jnp.minimum(lifetimes, limits), "event": lifetimes <= limits}


SCHEMES = {
    "complete": None,
    "type I": jl.TypeI(time=2.0),
    "type I by share": jl.TypeI(fraction=0.7),
    "type II": jl.TypeII(failures=11),
    "type II by share": jl.TypeII(fraction=0.7),
    "doubly": jl.Doubly(0.2, 0.2),
    "progressive": jl.Progressive(REMOVALS),
    "hybrid I": jl.Hybrid(failures=10, time=1.5),
    "hybrid II": jl.Hybrid(failures=10, fraction=0.6, kind=2),
    "random": jl.RandomCensoring(jl.Exponential(0.2)),
    "inspections": jl.Inspections([0.5, 1, 2, 3]),
    "progressive hybrid I": jl.ProgressiveHybrid(REMOVALS, time=2.0),
    "progressive hybrid II": jl.ProgressiveHybrid(REMOVALS, time=3.0, kind=2),
    "adaptive": jl.AdaptiveProgressive(REMOVALS, time=1.0),
    "generalized hybrid": jl.GeneralizedHybrid(failures=(8, 12), time=1.5),
    "first failure": jl.FirstFailure([1, 0, 0, 0, 0, 1], size=2),
    "binomial": jl.BinomialRemovals(0.3, failures=11),
    "progressive interval": jl.ProgressiveInterval([0.5, 1, 2, 3], [1, 1, 1, 0]),
    "truncated": jl.Truncated(entry=jl.Exponential(3.0), follow_up=3.0),
    "doubly truncated": jl.Truncated(entry=0.2, until=6.0),
    "known causes": jl.KnownCauses(jl.TypeI(time=3.0)),
    "records": jl.Records(),
    "ranked set": jl.RankedSet(4),
    "custom": Staggered(6.0),
}
OF_ALIKE_UNITS = ("records", "ranked set", "custom")


def surface():
    """`released.surface`, with the members of results that only an instance has."""
    names, results = released.surface(), stored_results()
    for label in ("fit", "regression", "posterior", "study"):
        for name in (name for name in dir(results[label]) if not name.startswith("_")):
            member = getattr(type(results[label]), name, None)
            names[f"a {label}.{name}"] = released.arguments(member) if callable(member) else None
    return names


def scheme_study(name, is_regression, **options):
    family = RISKS if name == "known causes" else jl.Weibull
    truth = dict(zip(family.parameters, (1.5, 2.0, 0.2)))
    if is_regression:
        truth |= COEFFICIENTS
        options |= {"formula": "dose + lot", "covariates": DESIGN}
    return jl.study(family, truth, 16, censoring=SCHEMES[name], seed=7, **{"reps": 3} | options)


def drawn(name, is_regression):
    """One replication's sample, and the estimates of three."""
    study = scheme_study(name, is_regression)
    sample = study.sample(0, 2)
    columns = sample.lower, sample.upper, sample.counts, sample.entry, sample.until
    return {
        "sample": [column.tolist() for column in columns],
        "causes": sample.cause.tolist(),
        "estimates": study.estimates()["estimate"].tolist(),
    }


def b10(dist):
    return dist.quantile(0.1)


def motors(family=jl.Weibull, **options):
    return jl.regress(family, jl.datasets.motor_insulation(), "arrhenius(celsius)", **options)


def regression_figures(regression):
    at, methods = {"celsius": 150}, ("wald", "profile", "bootstrap")
    figures = {"params": list(regression.params.values()), "cov": regression.cov.tolist()}
    with warnings.catch_warnings(action="ignore", category=jl.FitWarning):
        for method in methods[:: 2 if "sandwich" in regression.cov_method else 1]:
            options = {"method": method, "reps": 40, "seed": 3}
            figures[method] = list(regression.confint(**options).values())
            figures[f"B10 by {method}"] = list(regression.estimate(b10, at=at, **options))
    return figures


def posterior_figures(posterior):
    found = posterior.mean, posterior.std, posterior.median, posterior.credible()
    return [np.ravel(list(figures.values())).tolist() for figures in found]


def regression_posterior():
    prior = {"mu": "flat", "sigma": jl.Gamma(2.0, 2.0), "arrhenius(celsius)": jl.Normal(1.0, 1.0)}
    data = jl.datasets.motor_insulation()
    return jl.posterior(jl.LogNormal, data, prior, formula="arrhenius(celsius)", seed=3)


def inference_study(**options):
    kinds = ["wald", "profile", "bootstrap", "bootstrap-t", "credible"]
    return jl.study(
        *(jl.Weibull, {"shape": 1.5, "scale": 50.0}, 20, ["mle", jl.Bayes(PRIOR)]),
        **{"censoring": jl.TypeII(failures=15), "targets": {"B10": b10}, "intervals": kinds},
        **{"bootstrap": 30, "tests": ["ks", {"shape": 1.0}], "reps": 4, "seed": 7} | options,
    )


def regression_study(**options):
    wanted = {"intervals": 0.9, "targets": {"B10": b10}, "at": {"dose": 0.2, "lot": "a"}}
    return scheme_study("type I", True, **wanted | {"reps": 6} | options)


def stored_results():
    bearings = jl.datasets.ball_bearings()
    fit = jl.fit(jl.Weibull, jl.datasets.diesel_fans())
    fit.confint(method="bootstrap", reps=5, resample="parametric", seed=1)
    return {
        "fit": fit,
        "weighted fit": jl.fit(jl.Weibull, jl.Sample(bearings, weights=np.arange(1.0, 24))),
        "bayes fit": jl.fit(jl.Weibull, bearings, jl.Bayes(PRIOR)),
        "fits": jl.fit_many(jl.Gamma, np.reshape(np.asarray(bearings)[:22], (2, 11))),
        "resamples": jl.fit(jl.Weibull, bearings).bootstrap(5, resample="nonparametric"),
        "regression": motors(),
        "clustered": motors(jl.LogLogistic, model="po", cluster=np.arange(40) % 13),
        "by parameter": jl.regress(
            jl.Gompertz, jl.datasets.motor_insulation(), "I(celsius / 100)", model="aft"
        ),
        "posterior": jl.posterior(jl.Weibull, bearings, PRIOR),
        "study": regression_study(),
        "test": jl.lr_test(jl.fit(jl.Exponential, bearings), jl.fit(jl.Weibull, bearings)),
        "curve": jl.kaplan_meier(jl.datasets.diesel_fans()),
        "sample": jl.Sample.hybrid([1.0, 2.0, 3.0], 8, failures=3, time=5.0),
    }


def write(folder):
    results, by_nuts = stored_results(), regression_posterior()
    pinned = {
        "names": surface(),
        "flags": released.flags(),
        "families": {name: drawn(name, False) for name in SCHEMES},
        "regressions": {name: drawn(name, True) for name in SCHEMES if name not in OF_ALIKE_UNITS},
        "figures": {
            name: regression_figures(results[name])
            for name in ("regression", "clustered", "by parameter")
        },
        "posterior": posterior_figures(results["posterior"]),
        "regression posterior": posterior_figures(by_nuts),
        "inference study": inference_study().estimates().select_dtypes(float).values.tolist(),
    }
    folder.mkdir()
    text = json.dumps(pinned).replace(']], "', ']],\n"').replace('null, "', 'null,\n"')
    (folder / "released.json").write_text(text + "\n")
    (folder / "results.pkl").write_bytes(pickle.dumps(results))
    (folder / "regression-posterior.pkl").write_bytes(pickle.dumps(by_nuts))
    results["regression"].to_json(folder / "regression.json")
    regression_study(checkpoint=folder / "regression-checkpoint").save(folder / "study.parquet")
    inference_study(checkpoint=folder / "inference-checkpoint")


if __name__ == "__main__":
    import second_release  # so that pickles name this module, and not __main__

    second_release.write(Path(sys.argv[1]))
