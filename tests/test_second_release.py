"""What commit 073206d released keeps working: names, flags, seeded results and stored files."""

import json
import pickle
import shutil

import numpy as np
import pytest
import released
import second_release
from support import ROOT, cases, close
from test_release import assert_same_arguments

import jaxlife as jl

FOLDER = ROOT / "tests" / "formats" / "version-3" / "second-release"
PINNED = json.loads((FOLDER / "released.json").read_text())


@pytest.fixture(scope="module")
def unpickled():
    return pickle.loads((FOLDER / "results.pkl").read_bytes())


@pytest.fixture(scope="module")
def results():
    return second_release.stored_results()


def test_every_released_name_takes_its_released_arguments():
    assert_same_arguments(second_release.surface(), PINNED["names"])


def test_every_released_flag_is_read_as_it_was():
    now = released.flags()
    assert {flag: now.get(flag) for flag in PINNED["flags"]} == PINNED["flags"]


@pytest.mark.parametrize(
    ("kind", "name"),
    [(kind, name) for kind in ("families", "regressions") for name in PINNED[kind]],
)
def test_a_seed_gives_the_released_samples_under_each_scheme(kind, name):
    now, then = second_release.drawn(name, kind == "regressions"), PINNED[kind][name]
    close(now["sample"], then["sample"], 1e-11)
    assert now["causes"] == then["causes"]
    close(now["estimates"], then["estimates"], 1e-6)


@pytest.mark.parametrize("name", PINNED["figures"])
@pytest.mark.parametrize("source", ["results", "unpickled"])
def test_a_regression_has_the_released_intervals(name, source, request):
    now = second_release.regression_figures(request.getfixturevalue(source)[name])
    for figure, then in PINNED["figures"][name].items():
        close(now[figure], then, 1e-6)


def test_a_posterior_has_the_released_summaries(results, unpickled):
    for posterior in results["posterior"], unpickled["posterior"]:
        for now, then in zip(second_release.posterior_figures(posterior), PINNED["posterior"]):
            close(now, then, 1e-7)


@pytest.mark.parametrize("source", cases(["pickle", "data"], lambda source: source == "pickle"))
def test_a_regressions_chains_agree_with_the_released_ones(source):
    if source == "pickle":
        posterior = pickle.loads((FOLDER / "regression-posterior.pkl").read_bytes())
    else:
        posterior = second_release.regression_posterior()
    # A chain magnifies rounding, so two runs agree only to their Monte Carlo errors.
    mean, std, *_ = np.array(PINNED["regression posterior"][:2])
    error = std * np.sqrt(2 / np.array(list(posterior.ess.values())))
    assert posterior.method == "nuts"
    assert (np.abs(list(posterior.mean.values()) - mean) < 4 * error).all()


def test_a_seed_gives_the_released_intervals_and_tests_in_a_study():
    now = second_release.inference_study().estimates().select_dtypes(float)
    close(now, PINNED["inference study"], 1e-6)


def test_released_pickles_give_what_new_results_do(results, unpickled):
    for name in ("fit", "weighted fit", "bayes fit"):
        then, now = unpickled[name], results[name]
        close(then.estimate(second_release.b10), now.estimate(second_release.b10), 1e-7)
        assert repr(then) == repr(now)
    options = {"method": "bootstrap", "reps": 5, "resample": "parametric", "seed": 1}
    close(*(list(r["fit"].confint(**options).values()) for r in (unpickled, results)), 1e-7)
    for name in ("fits", "resamples"):
        close(*(list(r[name].stderr.values()) for r in (unpickled, results)), 1e-7)
    assert unpickled["study"].sample(0, 3) == results["study"].sample(0, 3)
    assert unpickled["sample"] == results["sample"]
    close(unpickled["test"], results["test"], 1e-9)
    close(unpickled["curve"].sf(5000.0), results["curve"].sf(5000.0), 1e-12)


def test_a_regression_exports_the_released_json(results):
    then, now = json.loads((FOLDER / "regression.json").read_text()), results["regression"]
    now = json.loads(now.to_json())
    assert now.keys() >= then.keys()
    close(list(now["params"].values()), list(then["params"].values()), 1e-7)


def test_a_released_regression_study_opens_and_draws_its_samples(results):
    stored = jl.load_study(FOLDER / "study.parquet")
    close(stored.estimates()["upper"], results["study"].estimates()["upper"], 1e-6)
    close(stored.sample(0, 3).lower, results["study"].sample(0, 3).lower, 1e-11)


@pytest.mark.parametrize("name", ["regression", "inference"])
def test_a_released_checkpoint_resumes(name, tmp_path):
    folder = shutil.copytree(FOLDER / f"{name}-checkpoint", tmp_path / "copy")
    study = getattr(second_release, f"{name}_study")
    resumed, fresh = study(checkpoint=folder, reps=8), study(reps=8)
    close(resumed.estimates()["estimate"], fresh.estimates()["estimate"], 1e-6)
