"""A regression study's units: their covariates, and the lifetimes that true coefficients give them.

The formulas have been worked out into columns of numbers. So a stored study draws its samples
again without running one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlife._families.family import Family
from jaxlife._families.law import FamilyLaw
from jaxlife._families.model import Model
from jaxlife._numerics.logspace import log, log_failure
from jaxlife._programs.circuit import Circuit, trace
from jaxlife._programs.interpreter import interpret
from jaxlife._programs.jets import number
from jaxlife._programs.memo import lazy, shared
from jaxlife._programs.routines import canonical
from jaxlife._regression.covariates import Covariates, Factor
from jaxlife._regression.effects import EFFECTS, AffectedModel
from jaxlife._regression.formulas import Matrix
from jaxlife._regression.layout import INTERCEPT, Layout


class Columns(NamedTuple):
    """What one formula adds to an unconstrained parameter, or to the effect."""

    on: str
    """The parameter's name, or `INTERCEPT` for the effect."""
    names: list[str]
    values: Any
    """By coefficient and row."""
    offset: Any


@dataclass(frozen=True, eq=False)
class Rig:
    family: type[Family]
    formula: Any
    kind: str | None
    covariates: Covariates
    columns: list[Columns]

    @classmethod
    def of(cls, layout: Layout, kind: str, covariates: Covariates, matrices: list[Matrix]) -> "Rig":
        columns, first = [], len(layout.constants)
        for j, (axis, matrix) in enumerate(zip(layout.axes, matrices)):
            if axis.encoding is not None:
                names = list(layout.names[first : first + len(axis.centre)])
                offset, first = axis.offset(matrix), first + len(names)
                offset = np.zeros(covariates.length) if offset is None else offset / axis.gain
                on = INTERCEPT if layout.kind else layout.base.free[j]
                columns.append(Columns(on, names, matrix.columns, offset))
        return cls(
            layout.base.family, layout.formula, kind if layout.kind else None, covariates, columns
        )

    def described(self) -> dict[str, Any]:
        """In plain JSON terms."""
        covariates = {
            name: {"levels": list(map(plain_level, c.levels)), "codes": c.codes.tolist()}
            if isinstance(c, Factor)
            else c.tolist()
            for name, c in self.covariates.columns.items()
        }
        columns = [
            c._asdict() | {"values": c.values.tolist(), "offset": c.offset.tolist()}
            for c in self.columns
        ]
        about = {"formula": self.formula, "model": self.kind, "rows": self.covariates.length}
        return about | {"covariates": covariates, "columns": columns}

    @classmethod
    def rebuilt(cls, family: type[Family], stored: Mapping[str, Any]) -> "Rig":
        rows = stored["rows"]
        covariates = {
            name: Factor(np.array(c["codes"]), tuple(c["levels"]))
            if isinstance(c, dict)
            else np.array(c)
            for name, c in stored["covariates"].items()
        }
        columns = [
            Columns(c["on"], c["names"], np.reshape(c["values"], (-1, rows)), np.array(c["offset"]))
            for c in stored["columns"]
        ]
        return cls(
            family, stored["formula"], stored["model"], Covariates(covariates, rows), columns
        )

    @lazy
    def model(self) -> Model:
        whole = Model(self.family, self.family.parameters)
        return whole if self.kind is None else AffectedModel.around(whole, EFFECTS[self.kind])

    def baseline(self, truth: Mapping[str, float]) -> Family:
        """The distribution at covariates 0. A parameter with no intercept is at its middle."""
        middles = self.model.values(np.zeros(len(self.model.free))).tolist()
        return self.family(*(truth.get(n, x) for n, x in zip(self.family.parameters, middles)))

    def units(self, truth: Mapping[str, float], n: int) -> "Units":
        """The rows, repeated in turn until there are n."""
        names = (*self.family.parameters, INTERCEPT)[: len(self.model.free)]
        values = [*self.baseline(truth).params.values(), truth.get(INTERCEPT, 0.0)]
        u = list(self.model.unconstrained(np.array(values[: len(names)])).reshape(-1, 1))
        for on, own, columns, offset in self.columns:
            moves = np.array([truth[name] for name in own]) @ columns + offset
            u[names.index(on)] = u[names.index(on)] + np.resize(moves, n)
        return Units(self.model, u)


def plain_level(level: Any) -> Any:
    return level if isinstance(level, str | int | float) else str(level)


class Units(NamedTuple):
    model: Model
    u: list[np.ndarray]
    """Each unconstrained parameter, for every unit or for all."""

    @classmethod
    def alike(cls, dist: Family) -> "Units":
        model = Model(type(dist), dist.parameters)
        u = model.unconstrained(np.array(list(dist.params.values())))
        return cls(model, list(u.reshape(-1, 1)))

    def lifetimes(self, hazards: np.ndarray) -> np.ndarray:
        """By sample and unit, the times at which they reach these cumulative hazards."""
        times, support = self._run(_inverse, hazards)[0], self.model.support
        if support.has_atom or support.low != 0:
            return times
        return np.maximum(times, np.finfo(times.dtype).tiny)  # which underflow would take to 0

    def share_failed(self, time: float) -> float:
        if not self.model.support.contains(time):
            return float(time > self.model.support.low)
        return float(np.exp(self._run(_log_cdf, np.full((1, 1), time))[0]).mean())

    def hazards(self, times: np.ndarray) -> np.ndarray:
        """By sample and unit, the cumulative hazards at these times."""
        support = self.model.support
        is_inside = support.contains(times)
        found = -self._run(_log_sf, np.where(is_inside, times, support.constrain(0.0, np)))[0]
        return np.where(is_inside, found, np.where(times > support.low, np.inf, 0.0))

    def shares(self, times: np.ndarray) -> np.ndarray:
        """By cause, sample and unit, the chances that failures at these times are its own."""
        return np.exp(np.broadcast_arrays(*self._run(_log_shares, times)))

    def _run(self, function: Any, values: np.ndarray) -> list[np.ndarray]:
        inputs = [*(row[None] for row in self.u), values]
        return interpret(_circuit(function, self.model), list(map(canonical, inputs)))


def _inverse(law: FamilyLaw, hazard: Array) -> Array:
    return law.inverse(log_failure(hazard, log(hazard)), -hazard)


def _log_cdf(law: FamilyLaw, x: Array) -> Array:
    return law.tails(x)[0]


def _log_sf(law: FamilyLaw, x: Array) -> Array:
    return law.tails(x)[1]


def _log_shares(law: FamilyLaw, x: Array) -> list[Array]:
    return law.log_shares(x)


@shared
def _circuit(function: Any, model: Model) -> Circuit:
    point = (number(),) * len(model.free)
    return trace(lambda u, value: function(model.law(u, ()), value), point, number())
