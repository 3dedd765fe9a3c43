"""Run the code in the manual, a page at a time."""

import re
import shlex

import matplotlib.pyplot as plt
import pytest
from support import ROOT

import jaxlife as jl
from jaxlife._cli import parser
from jaxlife._families.lookup import FAMILIES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)
    plt.close("all")


def test_the_readme_shows_its_example_and_what_that_prints(capsys):
    example = (ROOT / "docs" / "power_lindley.py").read_text("utf-8")
    assert blocks(PAGES[0], "python")[0] == example
    exec(example, {"__name__": "__main__"})
    assert blocks(PAGES[0], "text")[0].split() == capsys.readouterr().out.split()


def test_the_commands_parse():
    scripts = "".join(code for page in PAGES for code in blocks(page, "sh")).replace("\\\n", "")
    commands = re.findall(r"\bjaxlife ((?:fit|compare|study|reproduce|families).*)", scripts)
    assert len(commands) > 8
    for command in commands:
        parser.build().parse_args(shlex.split(command, comments=True))


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_public_name_is_in_the_reference():
    api, families = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "families.md")
    )
    classes = jl.Family, jl.Sample, jl.Fit, jl.Fits, jl.Study, jl.SurvivalCurve, jl.papers.Report
    members = [name for kind in classes for name in dir(kind) if not name.startswith("_")]
    for name in (*jl.__all__, *jl.plots.__all__, *jl.special.__all__, *members):
        assert re.search(rf"[`.]{name}\b", families if name in FAMILIES else api), name
