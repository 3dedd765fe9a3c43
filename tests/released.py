"""Describe jaxlife's public surface, and compute a few seeded results.

`formats/version-1/released.json` is this script's output at commit 15a0ae0, and is never rewritten.
"""

import argparse
import enum
import inspect
import json
import warnings

import jax.numpy as jnp

import jaxlife as jl
from jaxlife._cli import parser


class PowerLindley(jl.Family):
    alpha: float = jl.positive()
    beta: float = jl.positive()

    def logpdf(self, x):
        a, b = self.alpha, self.beta
        return jnp.log(a * b**2 / (b + 1) * (1 + x**a) * x ** (a - 1) * jnp.exp(-b * x**a))


class OddLogLogistic(jl.Family):
    gamma: float = jl.positive()
    rate: float = jl.positive()

    def logcdf(self, x):
        G = 1 - jnp.exp(-self.rate * x)
        return jnp.log(G**self.gamma / (G**self.gamma + (1 - G) ** self.gamma))


def typed_study(**options):
    """The design of `formats/version-1/typed-checkpoint`, which has 10 replications."""
    return jl.study(OddLogLogistic, {"gamma": 0.7, "rate": 1.0}, 20, **options)


def arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def surface():
    """Every public name, with its arguments if it is called and None if it is not."""
    names = {}

    def add(path, value):
        is_ours = callable(value) and not isinstance(value, enum.EnumMeta)
        names[path] = arguments(value) if is_ours else None

    def add_members(path, owner):
        for name in dir(owner):
            if not name.startswith("_") and not any(
                hasattr(b, name) for b in (int, tuple, Warning)
            ):
                add(f"{path}.{name}", getattr(owner, name))

    for module in (jl, jl.plots, jl.special, jl.datasets, jl.papers):
        for name in module.__all__:
            value = getattr(module, name)
            add(f"{module.__name__}.{name}", value)
            # A catalogue family has the members of Family.
            if isinstance(value, type) and (value is jl.Family or not issubclass(value, jl.Family)):
                add_members(f"{module.__name__}.{name}", value)
    times = [1.0, 2.0, 4.0]
    add_members("fit", jl.fit(jl.Exponential, times))
    add_members("fits", jl.fit_many(jl.Exponential, [times]))
    add_members("curve", jl.kaplan_meier(times))
    return names


def flags():
    (commands,) = [a for a in parser.build()._actions if isinstance(a, argparse._SubParsersAction)]
    return {
        f"{command} {spelling}": [action.nargs, repr(action.default)]
        for command, sub in commands.choices.items()
        for action in sub._actions
        for spelling in action.option_strings or [action.dest]
    }


STUDIES = {
    "complete": (jl.GeneralizedRayleigh(2.0, 1.0), 10, None, ["mle", "wlse", "mps", "l-moments"]),
    "density only": (PowerLindley(1.5, 1.0), 25, None, ["mle", "lse", "ad"]),
    "long": (jl.Weibull(1.5, 2.0), 70, jl.TypeII(fraction=0.8), ["mle", "percentile"]),
    "random": (jl.Gamma(2.0, 1.0), 20, jl.RandomCensoring(jl.Exponential(0.2)), ["mle", "cvm"]),
    "progressive": (jl.Weibull(1.5, 2.0), 12, jl.Progressive([2, 0, 0, 1, 0, 3]), ["mle"]),
    "hybrid": (jl.Weibull(1.5, 2.0), 15, jl.Hybrid(failures=10, fraction=0.6), ["mle"]),
    "inspections": (jl.Weibull(1.5, 2.0), 30, jl.Inspections([1, 2, 3]), ["mle"]),
}


def seeded(name):
    """One replication's sample, and the estimates of three."""
    truth, n, scheme, methods = STUDIES[name]
    study = jl.study(type(truth), truth.params, n, methods, censoring=scheme, reps=3, seed=7)
    sample = study.sample(0, 2)
    return {
        "sample": [sample.lower.tolist(), sample.upper.tolist(), sample.counts.tolist()],
        "estimates": study.estimates()["estimate"].tolist(),
    }


def bootstraps():
    fit = jl.fit(jl.Weibull, jl.datasets.diesel_fans())
    with warnings.catch_warnings(action="ignore", category=jl.FitWarning):
        return [
            fit.bootstrap(5, seed=3, resample=how).params["shape"].tolist()
            for how in ("parametric", "nonparametric")
        ]


if __name__ == "__main__":
    studies = {name: seeded(name) for name in STUDIES}
    parts = {"names": surface(), "flags": flags(), "studies": studies, "bootstraps": bootstraps()}
    print(json.dumps(parts).replace(']], "', ']],\n"').replace('null, "', 'null,\n"'))
