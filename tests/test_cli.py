import io
import json
import subprocess
import sys

import pytest
from support import ROOT, close

import jaxlife as jl
from jaxlife._cli import main as entry


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return lambda *words: (entry.main([str(word) for word in words]), *capsys.readouterr())


def test_fit_says_how_it_read_the_file(run, tmp_path):
    fans = ROOT / "jaxlife" / "datasets" / "diesel_fans.csv"
    code, out, err = run("fit", "weibull", fans, "--json", "--out", "fit.tex", "--plot", "fit.png")
    assert code == 0
    assert "12 failures, 58 right-censored ('time' as time, 'event' as event)" in err
    close(json.loads(out)["params"]["shape"], 1.058446, 1e-6)
    assert "1.058446" in (tmp_path / "fit.tex").read_text()
    assert (tmp_path / "fit.png").stat().st_size


def test_a_users_family_on_standard_input(run, monkeypatch, tmp_path):
    source = (
        "import jaxlife as jl\nclass Mine(jl.Family):\n  rate: float = jl.positive()\n"
        "  def logsf(self, x):\n    return -self.rate * x\n"
    )
    (tmp_path / "mine.py").write_text(source)
    monkeypatch.setattr(sys, "stdin", io.StringIO("1, 2, 3"))
    close(json.loads(run("fit", "mine.py:Mine", "-", "--json")[1])["params"]["rate"], 0.5, 1e-8)
    (tmp_path / "mine.py").write_text(source.replace("self.rate * x", "self.rat * x"))
    code, _, err = run("fit", "mine.py:Mine", "ball_bearings")
    assert (code, "line 5" in err) == (2, True)


def test_a_failed_fit_has_its_own_exit_code(run):
    code, out, _ = run("fit", "Gompertz", "diesel_fans")
    assert (code, "no finite optimum" in out) == (3, True)
    code, out, _ = run("compare", "diesel_fans", "--families", "Gompertz", "Weibull", "--json")
    assert (code, [row["family"] for row in json.loads(out)["rows"]]) == (
        0,
        ["Weibull", "Gompertz"],
    )


def test_a_study_from_flags_and_from_a_file(run, tmp_path):
    expected = jl.study(
        jl.Exponential, {"rate": [1, 2]}, 10, censoring=jl.TypeII(fraction=0.8), reps=50
    )
    flags = "study Exponential --truth rate=1,2 --n 10 --censoring TypeII(fraction=0.8) --reps 50"
    assert run(*flags.split(), "--out", "a.parquet")[:2] == (0, f"{expected}\n")
    assert jl.load_study(tmp_path / "a.parquet").summary().equals(expected.summary())
    rows = json.loads(
        run(
            "study", ROOT / "tests" / "formats" / "version-1" / "study.toml", "--reps", 50, "--json"
        )[1]
    )["rows"]
    close(
        [row["mean"] for row in rows if row["parameter"] == "rate"],
        expected.summary()["mean"],
        1e-12,
    )
    close(rows[1]["truth"], 0.6065306597, 1e-9)


def test_a_study_on_a_dask_scheduler(run):
    from distributed import LocalCluster

    words = "study Exponential --truth rate=1 --n 10 --reps 50".split()  # noqa: SIM905
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert run(*words, "--scheduler", cluster.scheduler_address)[:2] == run(*words)[:2]


@pytest.mark.parametrize(
    "command, words",
    [
        ("fit Weibul diesel_fans", "Did you mean 'Weibull'"),
        ("fit Weibull nowhere.csv", "no file"),
        ("fit Weibull diesel_fans --fixed shape", "name and a number"),
        ("fit Weibull diesel_fans --method moments", "would work"),
        ("fit Weibull diesel_fans --out fit.doc", "must end in"),
        ("fit missing.py:Mine diesel_fans", "no file"),
        ("study Weibull --n 10", "needs its truth"),
        ("study Exponential --truth rate=1 --n ten", "whole number"),
        (
            "study Exponential --truth rate=1 --n 9 --censoring TypeII(share=1)",
            "Cannot read the scheme",
        ),
        ("study Exponential --truth rate=1 --n 9 --censoring print(1)", "Unknown scheme"),
        ("study missing.toml", "No such file"),
        ("reproduce kundu", "Unknown paper"),
    ],
)
def test_mistakes_print_one_message(run, command, words):
    code, out, err = run(*command.split())
    assert (code, out) == (2, "")
    assert words in err


def test_families(run):
    listed = {row["family"]: row for row in json.loads(run("families", "--json")[1])["families"]}
    assert listed["Weibull"]["parameters"] == ["shape", "scale"]
    assert "1 - exp(-rate x)" in run("families")[1]


def test_help_does_not_load_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxlife", "study", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "examples:" in result.stdout
    assert "numpy" not in result.stderr


def test_importing_sets_float64_and_loads_nothing_heavy():
    heavy = "{'pandas', 'matplotlib'} & set(sys.modules)"
    code = f"import sys, jax, jaxlife; print(jax.config.jax_enable_x64, {heavy})"
    assert (
        subprocess.check_output([sys.executable, "-W", "error", "-c", code], text=True)
        == "True set()\n"
    )


def test_float32_is_respected_and_warned_of(monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", "0")
    code = (
        "import jaxlife as jl; print(jl.fit(jl.Weibull, jl.datasets.diesel_fans()).params['shape'])"
    )
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "float32" in result.stderr
    close(float(result.stdout), 1.058446, 1e-3)
