"""A report while it is being written: its findings in order of gravity, and parts that may fail."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum, auto

import numpy as np

import jaxlife as jl
from jaxlife._report.document import Report


class Gravity(IntEnum):
    """The worst comes first, so that good news never hides bad."""

    INCONSISTENT = auto()
    NO_ESTIMATE = auto()
    UNIDENTIFIED = auto()
    NOT_NEW = auto()
    BEATEN = auto()
    REJECTED = auto()
    DOUBTFUL = auto()
    NEUTRAL = auto()


class Draft:
    def __init__(self, report: Report) -> None:
        self.report = report
        self._findings: list[tuple[Gravity, str]] = []

    def find(self, gravity: Gravity, sentence: str) -> None:
        self._findings.append((gravity, sentence))
        self._findings.sort(key=lambda finding: finding[0])
        self.report.findings = [text for _, text in self._findings]

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """If the block fails, the report says so in its place, and among the findings."""
        figures, drawn = self.report.figures, set(self.report.figures)
        try:
            with quietly():
                yield
                for name in figures.keys() - drawn:
                    # A figure can fail as late as this. Once laid out, it is quicker to save.
                    figures[name].draw_without_rendering()
                    figures[name].set_layout_engine("none")
        except Exception as error:  # a user's formula can raise anything
            for name in figures.keys() - drawn:
                del figures[name]
            kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
            self.report.add_text(f"{what} could not be made. {kind}{error}")
            self.find(Gravity.DOUBTFUL, f"{what} could not be made; the reason is in its place.")


@contextmanager
def quietly() -> Iterator[None]:
    """What these warnings say, the report's own text and tables do."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        for category in (jl.FitWarning, jl.AccuracyWarning, RuntimeWarning):
            warnings.simplefilter("ignore", category)
        yield
