"""A family's field on one data set: its own fit, and those of its sub-models and rivals."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jaxlife as jl
from jaxlife._comparison.entries import Candidate, Entry
from jaxlife._comparison.rivals import rivals_of
from jaxlife._families.parameters import ParameterMap
from jaxlife._family_report.namesakes import parts_of
from jaxlife._family_report.request import DataSet, distinct
from jaxlife._family_report.subject import Subject
from jaxlife._family_report.submodels import SubModel
from jaxlife._inference.likelihood_ratio import what_is_explained

_SAME = 1e-6  # in a log-likelihood: two names for one model


class Nested(NamedTuple):
    """The likelihood-ratio test of a sub-model."""

    entry: Entry
    statistic: float = math.nan
    df: int | None = None
    pvalue: float = math.nan
    note: str = ""
    is_valid: bool = False


@dataclass
class Field:
    own: Entry
    unrestricted: Entry | None
    """Its fit with nothing held for the sake of identification, if anything is."""
    submodels: list[tuple[SubModel, Entry]]
    rivals: list[Entry]
    unlike: list[str]
    """Models that were left out, as their likelihoods are not of the same things."""

    @property
    def others(self) -> list[Entry]:
        entries = [*(entry for _, entry in self.submodels), *self.rivals]
        return sorted(entries, key=lambda entry: entry.place)

    @property
    def entries(self) -> list[Entry]:
        entries = [self.own, *filter(None, [self.unrestricted]), *self.others]
        return sorted(entries, key=lambda entry: entry.place)

    def role(self, entry: Entry) -> str:
        if entry is self.own or entry is self.unrestricted:
            return "family"
        return "rival" if any(entry is rival for rival in self.rivals) else "sub-model"

    def nested_tests(self) -> list[Nested]:
        return [_test(self.own, *pair) for pair in self.submodels]


def field_of(subject: Subject, data: DataSet, submodels: list[SubModel]) -> Field:
    family, request, sample = subject.family, subject.request, data.sample
    field = Field(subject.entry(data), None, [], [], [])
    if subject.fixed != request.fixed:
        whole = Candidate(f"{subject.name}, all free", family, request.fixed)
        field.unrestricted = Entry.of(whole, sample)

    def fitted(candidate: Candidate) -> Entry | None:
        if what_is_explained(candidate.family, sample) == what_is_explained(family, sample):
            return Entry.of(candidate, sample)
        field.unlike.append(candidate.label)
        return None

    field.submodels = [(sub, entry) for sub in submodels if (entry := fitted(sub.candidate))]
    rivals = request.rivals
    if rivals is None:
        parts = [part for part in parts_of(family) if _is_alike(part, family, sample)]
        taken = [sub.namesake for sub in submodels] + [family] * (not request.fixed)
        usual = dict.fromkeys([*parts, *rivals_of(family, sample)])
        rivals = [(rival.__name__, rival) for rival in usual if rival not in taken]
    for label, rival in rivals:
        if (entry := fitted(Candidate(label, rival, {}))) is None:
            continue
        twin = next((pair for pair in field.submodels if _are_one(entry, pair[1])), None)
        if twin is not None and twin[0].namesake is None:
            twin[1].label = f"{label} ({twin[0].condition})"
        elif twin is None and (request.rivals or not _are_one(entry, field.own)):
            field.rivals.append(entry)
    named = [field.own, *field.others]
    for entry, label in zip(named, distinct(entry.label for entry in named)):
        entry.label = label
    return field


def size_of(entry: Entry) -> int:
    return len(entry.fit.free) if entry.fit else 0


def _is_alike(part: type[jl.Family], family: type[jl.Family], sample: jl.Sample) -> bool:
    return what_is_explained(part, sample) == what_is_explained(family, sample)


def _are_one(first: Entry, second: Entry) -> bool:
    if not (first.estimates and second.estimates and size_of(first) == size_of(second)):
        return False
    return abs(first.criteria["loglik"] - second.criteria["loglik"]) < _SAME


def _test(own: Entry, submodel: SubModel, entry: Entry) -> Nested:
    if own.fit is None or entry.fit is None:
        return Nested(entry, note="one of the two could not be fitted")
    if entry.criteria["loglik"] > own.criteria["loglik"] + 1e-4:
        return Nested(entry, note="the sub-model's likelihood is the higher")
    try:
        test = jl.lr_test(entry.fit, own.fit)
    except ValueError as error:
        return Nested(entry, note=str(error))
    has_estimates = bool(own.estimates and entry.estimates)
    edges = sum(hold.is_edge for hold in submodel.holds)
    is_single = ParameterMap(own.fit.family, ()).components == 1
    if has_estimates and edges == test.df == len(submodel.holds) == 1 and is_single:
        # Half of all samples have their maximum on the edge itself (Self and Liang, 1987).
        pvalue = test.pvalue / 2 if test.statistic > 0 else 1.0
        return Nested(entry, *test[:2], pvalue, "on an edge, so chi-squared's p is halved", True)
    if not has_estimates:
        return Nested(entry, *test, "only a guide: a likelihood has no maximum")
    if caution := test.caution or "the sub-model is on an edge of the family" * bool(edges):
        return Nested(entry, *test, f"only a guide: {caution}")
    return Nested(entry, *test, "", True)
