"""Old output survives a failed write, and work that is far too large is refused at once."""

import errno
import io
import os
import sys
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import cases

import jaxlife as jl
from jaxlife._cli.main import main
from jaxlife._programs import memory
from jaxlife._report.folder import RECORD, RERUN

BEARINGS, TRUTH = jl.datasets.ball_bearings(), {"shape": 2.0, "scale": 1.0}


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)


def report(folder, value):
    with jl.papers.Report("Title", out=folder) as made:
        for name in ("one", "two"):
            with made.section(name):
                made.add_table(name, "A table.", [{"x": value}])


def contents(folder):
    return {p.name: p.read_bytes() for p in folder.iterdir() if p.name not in (RECORD, RERUN)}


@contextmanager
def failing(owner, name, call, error, after=False):
    """The function raises on that call of it, before or after it has done its work."""
    function, calls = getattr(owner, name), count()

    def stand_in(*arguments):
        if next(calls) != call:
            return function(*arguments)
        if after:
            function(*arguments)
        raise error

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, stand_in)
        yield


def disk_full(call=0):
    return failing(os, "fsync", call, OSError(errno.ENOSPC, "No space left on device"))


def test_a_finished_report_survives_wherever_the_disk_fills(tmp_path):
    report(tmp_path / "new", 2)
    for call in count():
        report(folder := tmp_path / str(call), 1)
        old = contents(folder)
        try:
            with disk_full(call):
                report(folder, 2)
            break
        except OSError as error:
            assert error.errno == errno.ENOSPC and Path(error.filename).is_relative_to(folder)
            assert ".partial" not in str(error)
        assert contents(folder) in (old, contents(tmp_path / "new"))
    assert call > 10 and contents(folder) == contents(tmp_path / "new")


@pytest.mark.parametrize(
    ("is_rerun", "step"),
    cases([(False, "replace"), (True, "replace"), (True, "rename")], quick=lambda c: not c[0]),
)
def test_a_rerun_replaces_its_own_files_wherever_it_was_interrupted(tmp_path, is_rerun, step):
    report(tmp_path / "new", 3)
    for call in count():
        folder = tmp_path / str(call)
        if is_rerun:
            report(folder, 1)
        try:
            with failing(os, step, call, KeyboardInterrupt(), after=True):
                report(folder, 2)
            break
        except KeyboardInterrupt:
            report(folder, 3)
        assert contents(folder) == contents(tmp_path / "new") and not (folder / RERUN).exists()
    assert call > 5


def test_an_unfinished_rerun_keeps_its_sections_beside_the_finished_report(tmp_path):
    report(tmp_path, 1)
    with pytest.raises(KeyboardInterrupt), jl.papers.Report("Title", out=tmp_path) as made:
        with made.section("one"):
            made.add_table("one", "A table.", [{"x": 2}])
        raise KeyboardInterrupt
    assert "unfinished" not in (tmp_path / "report.html").read_text("utf-8")
    assert [(p / "one.csv").read_text() for p in (tmp_path, tmp_path / RERUN)] == [
        "x\n1\n",
        "x\n2\n",
    ]


@pytest.mark.parametrize(
    ("flag", "name"), [("--out", "a.json"), ("--out", "a.csv"), ("--plot", "a.png")]
)
def test_a_commands_old_output_survives_a_full_disk(run, flag, name):
    Path(name).write_text("old")
    with disk_full():
        code, out, err = run("fit", "Weibull", "ball_bearings", flag, name)
    assert code == 2 and name in err and "shape" in out and Path(name).read_text() == "old"


def test_a_saved_study_survives_a_full_disk(tmp_path):
    study, path = jl.study(jl.Weibull, TRUTH, n=10, reps=3), tmp_path / "old"
    path.write_text("old")
    for write in (study.save, study.to_csv, study.to_latex):
        with disk_full(), pytest.raises(OSError, match=f"No space.*{path.name}"):
            write(path)
    assert contents(tmp_path) == {"old": b"old"}


def test_a_name_that_the_pipe_cannot_encode_is_escaped(tmp_path, monkeypatch):
    frame = pd.DataFrame({"time": BEARINGS.upper, "Δt": np.arange(23) % 3})
    frame.to_csv(path := tmp_path / "data.csv", index=False)
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["fit", "Weibull", str(path), "--formula", "Δt"]) == 0
    pipe.flush()
    assert rb"\u0394t" in pipe.buffer.getvalue()


def fit(family=jl.Weibull):
    return jl.fit(family, BEARINGS)


def study(**options):
    return jl.study(jl.Weibull, TRUTH, n=10, **options)


def regress(formula, levels, each=1):
    ids = np.arange(levels * each) % levels
    table = {"id": ids.astype(str).astype(object) + "x", "n": ids, "a": ids % 90, "b": ids % 89}
    return jl.regress(jl.Weibull, ids + 1.0, formula, table)


def nuts(**options):
    return jl.posterior(jl.Weibull, BEARINGS, "reciprocal", method="nuts", **options)


TOO_MUCH = {
    "`draws` is 1,000,000,000": lambda: nuts(draws=10**9),
    "1,000,000,000 `chains`": lambda: nuts(chains=10**9),
    "4 chains of 20,000,000 draws would take": lambda: nuts(draws=2 * 10**7),
    "`bootstrap` is 1,000,000,000": lambda: study(intervals=["bootstrap"], bootstrap=10**9),
    "`bootstrap` is 2,000,000,000": lambda: study(tests=["ks"], bootstrap=2 * 10**9),
    "`bootstrap` is 3,000,000,000": lambda: jl.report(jl.Weibull, BEARINGS, bootstrap=3 * 10**9),
    "resamples of one replication": lambda: jl.study(
        jl.Weibull, TRUTH, n=10**4, tests=["ks"], bootstrap=10**6
    ),
    "Keeping every estimate": lambda: study(reps=10**9),
    "`reps` is 1,000,000,000": lambda: fit().bootstrap(10**9),
    "`reps` is 2,000,000,000": lambda: jl.report(jl.Weibull, reps=2 * 10**9),
    "`reps` is 3,000,000,000": lambda: jl.compare([jl.Weibull], BEARINGS, reps=3 * 10**9),
    "`reps` is 4,000,000,000": lambda: jl.stress_strength(
        jl.Exponential(1.0), fit(), method="bootstrap", reps=4 * 10**9
    ),
    "id has 228 levels among 228 units": lambda: regress("id", 228),
    r"C\(n\) has 20,000 levels among": lambda: regress("C(n)", 20_000),
    r"C\(n \+ 1\) has 300 levels": lambda: regress("C(n + 1)", 300),
    "limit of 5,000. Merge the 20,000 levels of id": lambda: regress("id", 20_000, each=3),
    r"8,010 levels of C\(a\):C\(b\)": lambda: regress("C(a):C(b)", 20_000),
    "design matrix of 100,000 rows": lambda: regress("id + log(a + 1)", 4000, each=25),
}


@pytest.mark.parametrize("words", TOO_MUCH)
def test_too_much_work_is_refused_before_it_starts(words, monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 6 << 30)
    with pytest.raises(ValueError, match=words):
        TOO_MUCH[words]()
