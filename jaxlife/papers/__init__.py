"""Five published studies, rerun through jaxlife's public API.

Each module here is a short declaration, meant to be copied for a paper of your own.
"""

from importlib import import_module as _import_module
from tempfile import TemporaryFile as _TemporaryFile
from typing import Any

from jaxlife._families.parametric import unknown_name as _unknown_name
from jaxlife._files import as_path as _as_path
from jaxlife._report.document import Report

__all__ = ["NAMES", "Report", "reproduce"]

NAMES = (
    "kundu-raqab-2005",
    "shawky-bakoban-2012",
    "abu-zinadah-al-oufi-2016",
    "hassan-2014",
    "al-babtain-2015",
)


def reproduce(name: str, reps: int | None = None, out: Any = None, seed: int = 0) -> Report:
    """Rerun a paper's numerical work.

    Args:
        name: One of `NAMES`.
        reps: Replications in each cell. The default is the paper's own number.
        out: A folder for the tables, figures and studies.
        seed: The studies' seed.
    """
    if name not in NAMES:
        raise _unknown_name("paper", name, NAMES)
    paper = _import_module(f"{__name__}._{name.replace('-', '_')}")
    report = Report(paper.TITLE)
    if out is not None:
        # Before the work, so that a folder that cannot be written wastes none of it.
        folder = _as_path(out, "out")
        folder.mkdir(parents=True, exist_ok=True)
        _TemporaryFile(dir=folder).close()
    paper.reproduce(report, paper.REPS if reps is None else reps, seed)
    if out is not None:
        report.save(out)
    return report
