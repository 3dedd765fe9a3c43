"""The design of a regression study: covariates that stay the same, and true coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from jaxlife._data.columns import RowError
from jaxlife._estimators.likelihood import MaximumLikelihood
from jaxlife._estimators.registry import labelled
from jaxlife._families.family import require_family
from jaxlife._families.model import Model, check_names
from jaxlife._inference.quantities import Quantity
from jaxlife._messages import brief, shortlist, unknown_name
from jaxlife._programs.memory import require_memory
from jaxlife._regression.covariates import Covariates, as_table, covariates_of, located
from jaxlife._regression.flow import probes
from jaxlife._regression.layout import Layout, Place
from jaxlife._regression.setting import formula_variables, one_row, place_at
from jaxlife._regression.specification import checked_formulas, layout_of
from jaxlife._regression.wording import collinear_names
from jaxlife._schemes.grouped import ProgressiveInterval
from jaxlife._schemes.independent import Inspections
from jaxlife._schemes.scheme import Scheme, rule_of
from jaxlife._simulation.design import (
    Cell,
    Design,
    checked_options,
    known_names,
    require_distinct,
    tests_of,
    truth_grids,
    truth_points,
)
from jaxlife._simulation.lines import WALD
from jaxlife._simulation.rig import Rig, plain_level
from jaxlife._simulation.row_censoring import objection
from jaxlife._simulation.row_draws import RowSource

_BYTES_PER_UNIT, _BYTES_PER_ENTRY = 200, 32  # an entry of the design has several copies
_EARLY_AND_LATE = np.array([[0.05], [3.0]])  # cumulative hazards, between which most units fail


@dataclass(frozen=True)
class RegressionCell(Cell):
    """Its `dist` is that at covariates 0."""

    truth: tuple[tuple[str, float], ...]
    rig: Rig

    @classmethod
    def of(cls, rig: Rig, truth: Mapping[str, float], n: int, scheme: Scheme) -> "RegressionCell":
        return cls(rig.baseline(truth), n, scheme, tuple(truth.items()), rig)

    @property
    def params(self) -> dict[str, float]:
        return dict(self.truth)

    @property
    def covariates(self) -> Covariates:
        return self.rig.covariates.take(np.arange(self.n) % self.rig.covariates.length)

    @property
    def working_bytes(self) -> int:
        return self.n * (_BYTES_PER_UNIT + _BYTES_PER_ENTRY * len(self.truth))

    def source(self, seed: int, is_large: bool = False, length: int = 0) -> Any:
        units = self.rig.units(self.params, self.n)
        return RowSource(units, self.covariates, self.dist, self.scheme, self.key(seed))

    def sample(self, seed: int, index: int) -> Any:
        return self.source(seed).sample(index)


@dataclass(frozen=True)
class RegressionDesign(Design):
    layouts: dict[tuple[float, ...], Layout]
    """By the values of the known parameters."""
    at: Any
    """The covariates at which the targets are."""

    @property
    def rig(self) -> Rig:
        return self.cells[0].rig  # type: ignore[attr-defined]

    @property
    def quantities(self) -> list[str]:
        return [*next(iter(self.layouts.values())).names, *self.targets]

    def layout(self, cell: Cell) -> Layout:
        layout = self.layouts[tuple(self.fixed(cell))]
        if layout.flow is None:
            return layout
        times = self.rig.units(cell.params, self.rig.covariates.length).lifetimes(_EARLY_AND_LATE)
        return replace(layout, times=probes(self.model.support, times))

    def place(self, layout: Layout) -> Place:
        return place_at(layout, self.at)[0]

    def target_quantities(self, cell: Cell, is_large: bool = False) -> list[Quantity]:
        shown, fixed = self.layouts[tuple(self.fixed(cell))].shown, self.fixed(cell)
        return [Quantity(target, shown, fixed, is_large) for target in self.targets.values()]

    def is_misspecified(self, cell: Cell) -> bool:
        return False

    def true_point(self, cell: Cell) -> np.ndarray:
        """Of the distribution that the targets see."""
        layout = self.layout(cell)
        point = layout.coordinates(layout.unconstrained([cell.params[n] for n in layout.names]))
        return layout.local(self.place(layout), point[None])[0][0, 0]

    def more_description(self) -> dict[str, Any]:
        at = self.at and {name: plain_level(value) for name, value in self.at.items()}
        return {"regression": self.rig.described() | {"at": at}}


def regression_design_of(
    family: Any,
    truth: Any,
    n: Any,
    methods: Any,
    known: Any,
    censoring: Any,
    options: dict[str, Any],
    regression: dict[str, Any],
) -> RegressionDesign:
    family, known, estimators = require_family(family), known_names(known), labelled(methods)
    check_names(family, known)
    if others := [label for label, e in estimators.items() if e != MaximumLikelihood()]:
        raise ValueError(f'A regression is fitted by "mle" alone, so leave out {others[0]!r}.')
    if options["solver"] is not None:
        raise ValueError(
            "A regression is fitted by the default solver alone, so leave out solver=."
        )
    if regression["covariates"] is None:
        raise ValueError("A formula needs its design. Give covariates=, with a row for each unit.")
    table, kind = as_table(regression["covariates"], "covariates"), regression["model"]
    grids = truth_grids(truth, family)
    held = [point for grid in grids for point in truth_points(grid, known, 0)]
    bases = {tuple(fixed): model for model, fixed in (Model.of(family, point) for point in held)}
    model = next(iter(bases.values()))
    formula = checked_formulas(model, regression["formula"], kind)
    covariates = covariates_of(table, formula_variables(formula, table), "covariates")
    try:
        mass = np.ones(covariates.length)
        found = {f: layout_of(model, np.array(f), formula, kind, covariates, mass) for f in bases}
    except RowError as error:
        raise located(error, table, "covariates") from None
    layout, matrices = next(iter(found.values()))
    _require_estimable([layout for layout, _ in found.values()])
    rig, truths = Rig.of(layout, kind, covariates, matrices), _truths(grids, layout)

    is_implied = n is None and isinstance(censoring, Scheme) and rule_of(censoring).own_n
    tests = tests_of(
        covariates.length if n is None and not is_implied else n, censoring, len(truths)
    )
    cells = tuple(RegressionCell.of(rig, point, *test) for point, test in product(truths, tests))
    require_distinct(cells)
    for cell in cells:
        _require_meaning(cell, model)
    if options["tests"] is not None or options["candidates"] is not None:
        raise ValueError("A regression study takes no tests= or candidates=. Leave them out.")
    checked = checked_options(options, layout.shown, estimators, layout.names)
    if unmet := [k for kinds in checked["inquiry"].kinds.values() for k in kinds if k not in WALD]:
        raise ValueError(
            f"A regression study has no {unmet[0]} intervals. Use {shortlist(list(WALD))}."
        )
    at = _checked_at(layout, regression["at"], bool(checked["targets"]))
    layouts = {fixed: layout for fixed, (layout, _) in found.items()}
    return RegressionDesign(model, cells, estimators, **checked, layouts=layouts, at=at)


def _require_estimable(layouts: list[Layout]) -> None:
    if names := collinear_names(layouts[0]):
        raise ValueError(
            f"No sample from this design could identify {shortlist(names)}: the columns are "
            "constant or collinear. Change the covariates, or drop a term."
        )
    if len({layout.names for layout in layouts}) > 1:
        raise ValueError("The known values give different coefficients. Run a study for each.")


def _truths(grids: list[Mapping[str, Any]], layout: Layout) -> list[dict[str, float]]:
    given = (*layout.base.known, *layout.names)
    own = [name for name in layout.base.family.parameters if name in given]
    names = list(dict.fromkeys([*own, *given]))
    points: list[dict[str, float]] = []
    for grid in grids:
        for name in grid:
            if name not in names:
                raise unknown_name("parameter or coefficient", name, names)
        points += truth_points(grid, names, len(points))
    for point, (name, limits) in product(points, zip(layout.names, layout.ranges)):
        limits.check(point[name], f"The true {name}")
    return points


def _require_meaning(cell: RegressionCell, model: Model) -> None:
    rows, scheme = cell.rig.covariates.length, cell.scheme
    if cell.n % rows:
        raise ValueError(
            f"n is {cell.n:,}, but the covariates have {rows:,} rows. A larger test repeats them "
            f"all, so give a multiple of {rows:,}, or leave n out."
        )
    if reason := objection(scheme, model.support):
        raise ValueError(
            f"A regression study of {model.family.__name__} cannot be {brief(scheme)}: {reason}. "
            "Choose another scheme, such as jl.TypeI(time=...)."
        )
    rule_of(scheme).pattern(cell.n)  # which refuses a count of failures that n cannot give
    if isinstance(scheme, Inspections | ProgressiveInterval):
        model.support.check(scheme.times, "An inspection time")
    require_memory(cell.working_bytes, f"A sample of {cell.n:,} units", "Lower n")
    cell.source(0).rows(0, 1)  # which refuses a time or a truth that gives no sample


def _checked_at(layout: Layout, at: Any, has_targets: bool) -> Any:
    if has_targets != (at is not None):
        raise ValueError(
            "A regression's targets are at one row of covariates. Give both, as in "
            'targets={"B10": lambda d: d.quantile(0.1)}, at={"celsius": 130}.'
        )
    return None if at is None else one_row(layout, at, "at")
