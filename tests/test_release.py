"""What commit 15a0ae0 released keeps working: names, arguments, flags, samples and estimates."""

import json
import shutil

import pandas as pd
import pytest
import released
from support import ROOT, close

PINNED = json.loads((ROOT / "tests" / "formats" / "version-1" / "released.json").read_text())


def test_every_released_name_takes_its_released_arguments():
    assert_same_arguments(released.surface(), PINNED["names"])


def assert_same_arguments(now, pinned):
    assert sorted(pinned.keys() - now.keys()) == []
    for name, old in pinned.items():
        if old is None:
            continue
        # An argument that was required may since have been given a default.
        required = {argument for argument, _, default in old if default is None}
        now[name] = [[a, kind, None if a in required else d] for a, kind, d in now[name]]
        positional = [argument for argument in old if "POSITIONAL" in argument[1]]
        assert now[name][: len(positional)] == positional, name
        assert [argument for argument in old if argument not in now[name]] == [], name
        added = [argument for argument in now[name] if argument not in old]
        assert all(default or "VAR" in kind for _, kind, default in added), name


def test_every_released_flag_is_read_as_it_was():
    now = released.flags()
    assert {flag: now.get(flag) for flag in PINNED["flags"]} == PINNED["flags"]


@pytest.mark.parametrize("name", PINNED["studies"])
def test_a_seed_gives_the_released_samples_and_estimates(name):
    now, then = released.seeded(name), PINNED["studies"][name]
    close(now["sample"], then["sample"], 1e-11)
    close(now["estimates"], then["estimates"], 1e-7)


def test_a_seed_gives_the_released_bootstraps():
    close(released.bootstraps(), PINNED["bootstraps"], 1e-7)


def test_a_released_checkpoint_of_a_typed_formula_resumes(tmp_path):
    stored = ROOT / "tests" / "formats" / "version-1" / "typed-checkpoint"
    folder = shutil.copytree(stored, tmp_path / "copy")
    then = pd.read_parquet(next(stored.glob("*.parquet")))["estimate"]
    assert released.typed_study(reps=10, checkpoint=folder).estimates()["estimate"].equals(then)
    close(released.typed_study(reps=15, checkpoint=folder).estimates()["estimate"][:20], then, 1e-7)
