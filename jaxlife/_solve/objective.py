"""What the host and the device share of an objective: its parts, its panels and its cost."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax

from jaxlife._estimators.base import Estimator, Sum
from jaxlife._families.derived import to_line
from jaxlife._families.model import Model
from jaxlife._numerics import panels
from jaxlife._programs.interpreter import cost_of
from jaxlife._solve.terms import Form, Traced, line_density, quick_term, whole_objective


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Part:
    """A `Sum` over a batch, as a pytree. Estimators whose parts have one form share a program."""

    row: tuple[Any, ...]
    """The times, and then the columns."""
    weight: Any
    form: Form = field(metadata={"static": True})

    @classmethod
    def of(cls, part: Sum) -> "Part":
        form = Form(part.term, len(part.times), len(part.columns))
        return cls((*part.times, *part.columns), part.weight, form)

    @property
    def times(self) -> tuple[Any, ...]:
        return self.row[: self.form.times]

    @property
    def careful(self) -> "Part":
        return replace(self, form=self.form._replace(is_careful=True))

    def traced(self, model: Model) -> Traced:
        return quick_term(model, self.form)


def parts_of(estimator: Estimator, data: Any) -> list[Part] | None:
    sums = estimator.sums(data)
    return None if sums is None else list(map(Part.of, sums))


def inner_panels(model: Model, parts: list[Part]) -> int:
    """How many panels span each sample, or 0 if no part needs any."""
    if not any(part.traced(model).reads_panels for part in parts):
        return 0
    return panels.inner_panels(max(part.weight.shape[1] for part in parts))


def span_of(model: Model, parts: list[Part], xp: Any) -> panels.Span:
    low, high, total, count = xp.inf, -xp.inf, 0.0, 0
    for part in parts:
        for x in part.times:
            z, real = to_line(model.support, x, xp), part.weight != 0
            low = xp.minimum(low, xp.where(real, z, xp.inf).min(1, keepdims=True))
            high = xp.maximum(high, xp.where(real, z, -xp.inf).max(1, keepdims=True))
            total = total + xp.where(real, z, 0.0).sum(1, keepdims=True)
            count = count + real.sum(1, keepdims=True)
    return panels.Span.of(low, total / count, high, xp)


def tail_inputs(tail: panels.Tail, columns: slice = slice(None)) -> list[Any]:
    """As a term's circuit takes them."""
    return [field[:, columns] for field in (*tail.mass, tail.is_upper, tail.error)]


def cost_of_pass(model: Model, estimator: Estimator, data: Any) -> float:
    """The elements that an average operation works on, in one pass over one sample."""
    parts = parts_of(estimator, data)
    if parts is None:
        return cost_of(whole_objective(model, estimator, data))
    cost = sum(part.weight.shape[1] * cost_of(part.traced(model).circuit) for part in parts)
    inner = inner_panels(model, parts)
    return cost + (inner and panels.node_count(inner) * cost_of(line_density(model)))
