"""Rerun the reference Monte Carlo tables, and compare every row within Monte Carlo error.

python benchmarks/agreement.py [--reps N]
"""

import argparse
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxlife as jl

REFERENCE = Path(__file__).parent.parent / "tests" / "reference"
KNOWN = {"power": ["rate"], "rate": ["power"], "both": []}
SHARED = {"MLE": "mle", "UBE": "unbiased", "LSE": "lse", "WLSE": "wlse", "LME": "l-moments"}
METHODS = {
    "GeneralizedRayleigh": {
        "MME": jl.Moments(transform=jnp.square),
        "MLME": jl.LMoments(transform=jnp.square),
        "PCE": jl.Percentile(transform=jnp.square),
    },
    "ExponentiatedGamma": {"MME": jl.Moments(ddof=1), "PCE": jl.Percentile(scale="base-hazard")},
}
SCHEMES = {
    "double": jl.Doubly(below=0.2, above=0.2),
    "left": jl.Doubly(below=0.2),
    "right": jl.Doubly(above=0.2),
}
LIMIT = 4.0  # joint standard errors: one row in 16,000 exceeds it by chance


def estimators(rows: pd.DataFrame, reps: int | None = None) -> pd.DataFrame:
    """Rows of monte_carlo.csv, with our figures and their distances in joint standard errors."""
    results = []
    for (family, unknown), group in rows.groupby(["family", "unknown"]):
        methods: dict[str, Any] = SHARED | METHODS[family]
        if unknown == "power":
            methods["PCE"] = jl.Percentile(scale="log-cdf")
        summary = jl.study(
            getattr(jl, family),
            truth={"power": group["power"].unique(), "rate": 1.0},
            n=group["n"].unique(),
            methods={label: methods[label] for label in group["method"].unique()},
            known=KNOWN[unknown],
            reps=reps or int(group["reps"].iloc[0]),
        ).summary()
        keys = ["parameter", "method", "n", "power"]
        results.append(group.merge(summary, on=keys, suffixes=("", "_ours")))
    both = pd.concat(results)
    for name in ("rel_mean", "rel_mse"):
        joint = np.hypot(both[f"{name}_mcse"], both[f"{name}_mcse_ours"])
        both[f"z_{name}"] = (both[f"{name}_ours"] - both[name]) / joint
    return both


def weighted_moments(rows: pd.DataFrame, reps: int = 40_000) -> pd.DataFrame:
    """Rows of pwm_monte_carlo.csv. It gives no errors of its own, so they are scaled from ours."""
    results = []
    for (censoring, u1, u2), group in rows.groupby(["censoring", "u1", "u2"]):
        truth = {"power": group["power"].unique(), "rate": 1.0}
        study = jl.study(
            jl.ExponentiatedExponential, truth, group["n"].unique(), jl.PWM((u1, u2)),
            censoring=SCHEMES[censoring], reps=reps,
        )  # fmt: skip
        for (power, n, name), drawn in study.estimates().groupby(
            ["power", "n", "parameter"], observed=True
        ):
            row = group[(group["power"] == power) & (group["n"] == n)].iloc[0]
            values, joint = drawn["estimate"].dropna(), np.sqrt(1 / reps + 1 / 40_000)
            z_mean = (values.mean() - row[f"{name}_mean"]) / (values.std() * joint)
            z_median = ((values < row[f"{name}_median"]).mean() - 0.5) / (0.5 * joint)
            failed = 1 - len(values) / reps
            results.append({**row, "z_mean": z_mean, "z_median": z_median, "failed_ours": failed})
    return pd.DataFrame(results)


def report(title: str, table: pd.DataFrame) -> bool:
    z = table.filter(regex="^z_").abs()
    outside = table[~(z <= LIMIT).all(axis=1)]
    print(
        f"{title}: {len(table) - len(outside)} of {len(table)} within {LIMIT:g} joint standard "
        f"errors; largest {z.max().max():.2f}, root mean square "
        f"{np.sqrt((z**2).mean().mean()):.2f}; "
        f"most failed {table['failed_ours'].max():.4%}"
    )
    if len(outside):
        print(
            outside.filter(
                regex="^(family|unknown|parameter|method|censoring|n|power|z_.*)$"
            ).to_string()
        )
    return outside.empty


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, help="the default is the reference's own number")
    reps = parser.parse_args().reps
    table = estimators(pd.read_csv(REFERENCE / "monte_carlo.csv"), reps)
    searched = table["failed"] > 0
    # Where the two searches fail on different shares, their means are over different samples.
    error = np.sqrt(
        table["failed"] * (1 - table["failed"]) * (1 / table["reps"] + 1 / table["reps_ours"])
    )
    unlike = searched & ((table["failed_ours"] - table["failed"]).abs() > 3 * error)
    verdicts = [
        report("monte_carlo.csv, rows with no failures", table[~searched]),
        report("monte_carlo.csv, base-hazard percentile with both free", table[searched & ~unlike]),
        report(
            "pwm_monte_carlo.csv",
            weighted_moments(pd.read_csv(REFERENCE / "pwm_monte_carlo.csv"), reps or 40_000),
        ),
    ]
    if unlike.any():
        report("not comparable, as the share with no estimate differs", table[unlike])
    print("\nShare with no estimate, base-hazard percentile with both parameters free:")
    shares = table[searched & (table["parameter"] == "power")]
    print(shares[["n", "power", "failed", "failed_ours"]].to_string(index=False))
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    raise SystemExit(main())
