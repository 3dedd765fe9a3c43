"""The manual as a site: `sphinx-build -W -c docs . site`, from the top of the project.

The source is the project's own folder, so that one set of links works in Markdown and on the site.
The README is the front page, and its table of pages gives the menu.
"""

import re
import shutil
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parent))
import reference  # noqa: E402

project = html_title = "jaxlife"
copyright = "The jaxlife developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/reference/*.rst", "notebooks/*.ipynb"]
html_theme = "furo"
html_copy_source = False
html_static_path, html_css_files = ["style"], ["site.css"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # they are stored with their outputs, and CI runs them
default_role = "py:obj"
autodoc_member_order, autodoc_typehints = "bysource", "none"
toc_object_entries_show_parents = "hide"


def _toctree(pages: list[str], caption: str = "") -> str:
    options = f":hidden:\n:caption: {caption}\n" if caption else ":maxdepth: 1\n"
    return "\n```{toctree}\n" + options + "\n" + "\n".join(pages) + "\n```\n"


def _add_menus(app: Any, page: str, source: list[str]) -> None:
    if page == root_doc:
        for caption, row in re.findall(r"^\| (\w[^|]*) \| (\[.*) \|$", source[0], re.MULTILINE):
            source[0] += _toctree(re.findall(r"\]\(([^)]+)\.(?:md|ipynb)\)", row), caption)
    elif page == "docs/api":
        source[0] += _toctree([f"reference/{name}" for name in reference.TOPICS])


def _add_front_page(app: Any, failure: Exception | None) -> None:
    if failure is None and app.builder.format == "html":
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Any) -> None:
    app.connect("builder-inited", lambda _: reference.write(Path(app.confdir, "reference")))
    app.connect("autodoc-process-docstring", reference.keep_formulas_plain)
    app.connect("source-read", _add_menus)
    app.connect("build-finished", _add_front_page)
