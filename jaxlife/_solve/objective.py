"""What the host and the device share of an objective: its parts, its panels and its cost."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from jaxlife._estimators.base import Estimator, Sum
from jaxlife._families.derived import to_line
from jaxlife._families.model import Model
from jaxlife._numerics import panels
from jaxlife._programs.interpreter import cost_of
from jaxlife._solve.terms import Form, Traced, line_density, quick_term, whole_objective

# Panels for a sample of ties span this share of their distance from 0 on the line, or of 1.
_LEAST_RANGE = 1e-6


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

    def traced(self, model: Model) -> Traced:
        return quick_term(model, self.form)


class Span(NamedTuple):
    """Columns of each sample's first and last time, on the line."""

    low: Any
    high: Any

    def share(self, model: Model, x: Any, xp: Any) -> Any:
        return (to_line(model.support, x, xp) - self.low) / (self.high - self.low)


def parts_of(estimator: Estimator, data: Any) -> list[Part] | None:
    sums = estimator.sums(data)
    return None if sums is None else list(map(Part.of, sums))


def inner_panels(model: Model, parts: list[Part]) -> int:
    """How many panels span each sample, or 0 if no part needs any."""
    if not any(part.traced(model).reads_panels for part in parts):
        return 0
    return panels.inner_panels(max(part.weight.shape[1] for part in parts))


def span_of(model: Model, parts: list[Part], xp: Any) -> Span:
    low, high = xp.inf, -xp.inf
    for part in parts:
        for x in part.times:
            low = xp.minimum(low, xp.where(part.weight != 0, x, xp.inf).min(1, keepdims=True))
            high = xp.maximum(high, xp.where(part.weight != 0, x, -xp.inf).max(1, keepdims=True))
    low, high = to_line(model.support, low, xp), to_line(model.support, high, xp)
    return Span(low, xp.maximum(high, low + _LEAST_RANGE * (1 + xp.abs(low))))


def tail_inputs(tail: panels.Tail) -> list[Any]:
    """As a term's circuit takes them."""
    return [*(tail.mass[..., i] for i in range(tail.mass.shape[-1])), tail.is_upper, tail.error]


def cost_of_pass(model: Model, estimator: Estimator, data: Any) -> float:
    """The elements that an average operation works on, in one pass over one sample."""
    parts = parts_of(estimator, data)
    if parts is None:
        return cost_of(whole_objective(model, estimator, data))
    cost = sum(part.weight.shape[1] * cost_of(part.traced(model).circuit) for part in parts)
    inner = inner_panels(model, parts)
    return cost + (inner and panels.node_count(inner) * cost_of(line_density(model)))
