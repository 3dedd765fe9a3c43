"""Run the manual's examples, and write what each prints or draws beneath it.

python docs/examples.py [PAGE.md ...]

A page's Python blocks share their names. A `text` block straight after one is its output, and a
picture after that is its last figure. The tests check that the outputs are current.
"""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?P<figure>\n!\[[^\]]*\]\((?P<picture>[^)]+\.png)\)\n)?",
    re.DOTALL | re.MULTILINE,
)


def run(page: Path) -> Iterator[tuple[re.Match[str], str]]:
    """Each example, with what it prints. Its figures are open until the next is run."""
    names = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for example in EXAMPLE.finditer(page.read_text("utf-8")):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(example["code"], page.name, "exec"), names)
            yield example, "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
            plt.close("all")


def refresh(page: Path) -> None:
    written = {}
    for example, printed in run(page):
        if example["picture"] and plt.get_fignums():
            plt.savefig(page.parent / example["picture"], dpi=90, bbox_inches="tight")
        output = printed and f"\n```text\n{printed}```\n"
        written[example.start()] = f"```python\n{example['code']}```\n{output}"
        written[example.start()] += example["figure"] or ""
    page.write_text(EXAMPLE.sub(lambda old: written[old.start()], page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
    for chosen in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(chosen)
