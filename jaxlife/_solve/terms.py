"""The circuits that an objective is made of: each gives a jet in the unconstrained parameters.

A term that needs tails is traced with the quickest that the family has. Those are NaN wherever
they might be inaccurate, and such rows are then done again *carefully*, by a quadrature for each.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlife._estimators.base import Estimator
from jaxlife._families.derived import line_logpdf
from jaxlife._families.law import FamilyLaw
from jaxlife._families.model import Model
from jaxlife._numerics.derivatives import value_and_jacobian
from jaxlife._numerics.logspace import Tails, log
from jaxlife._numerics.panels import Tail
from jaxlife._programs.circuit import Circuit, trace
from jaxlife._programs.jets import jet_circuit, jet_length, number, pairs, stand_in
from jaxlife._programs.memo import shared

_LEAST_LOG_DENSITY = -600.0  # nearer underflow, its derivatives are not to be trusted


class Form(NamedTuple):
    """What a `Sum` is traced by."""

    term: Callable[..., Array]
    times: int
    columns: int
    is_careful: bool = False


class Traced(NamedTuple):
    """Its inputs are the point, the fixed values, and the times and columns. A quick one goes on
    to the relative error that it may leave in a log-tail, and any panels' tails."""

    circuit: Circuit
    reads_panels: bool
    is_quick: bool
    """Whether it may be NaN where a careful one is not."""


class _QuickLaw:
    """A law that takes the quickest way to its tails, and notes whether they were asked for."""

    def __init__(
        self, law: FamilyLaw, integrated: Sequence[tuple[Array, Tail]], tolerance: Array
    ) -> None:
        self._law, self._integrated, self.was_asked = law, integrated, False
        self._tolerance = tolerance

    def __getattr__(self, name: str) -> Any:
        return getattr(self._law, name)

    def tails(self, x: Array) -> Tails:
        self.was_asked = True
        if not self._integrated:
            return self._law.quick_tails(x, self._tolerance)
        mass, is_upper, error = self._at(x)
        near, far = log(mass), jnp.log1p(-mass)
        allowed = self._tolerance * jnp.minimum(mass, 1 - mass) * (1 - near - far)
        doubt = jnp.where(error < allowed, 0.0, jnp.nan)
        near, far = near + doubt, far + doubt
        return jnp.where(is_upper, far, near), jnp.where(is_upper, near, far)

    def cdf(self, x: Array) -> Array:
        if not self._integrated:
            return self._law.cdf(x)
        self.was_asked = True
        mass, is_upper, error = self._at(x)
        sign = jnp.where(error < self._tolerance, jnp.where(is_upper, -1.0, 1.0), jnp.nan)
        return is_upper + sign * mass

    def _at(self, x: Array) -> Tail:
        return next(tail for time, tail in self._integrated if time is x)


@shared
def quick_term(model: Model, form: Form) -> Traced:
    if form.is_careful:
        return Traced(careful_term(model, form._replace(is_careful=False)), False, False)
    size, laws = len(model.free), []
    example = Tail((number(),) * jet_length(size), jax.ShapeDtypeStruct((), bool), number())

    def term(u: Any, fixed: Any, row: Any, tolerance: Array, tails: Sequence[Tail]) -> Array:
        integrated = [tail._replace(mass=stand_in(tail.mass, u)) for tail in tails]
        laws.append(_QuickLaw(model.law(u, fixed), list(zip(row, integrated)), tolerance))
        return form.term(laws[-1], *row)

    tails = [example] * form.times if model.integrates_tails else []
    circuit = jet_circuit(term, size, *_examples(model, form.times + form.columns), number(), tails)
    reads_panels = laws[0].was_asked and model.integrates_tails
    if reads_panels or laws[0].was_asked and model.gives_one_tail:
        return Traced(circuit, reads_panels, True)
    unread = 1 + len(jax.tree.leaves(tails))
    return Traced(Circuit(circuit.inputs[:-unread], circuit.outputs), False, False)


@shared
def careful_term(model: Model, form: Form) -> Circuit:
    def term(u: Any, fixed: Any, row: Any) -> Array:
        return form.term(model.law(u, fixed), *row)

    return jet_circuit(term, len(model.free), *_examples(model, form.times + form.columns))


@shared
def line_density(model: Model) -> Circuit:
    """The density along the line at a node, times its speed. Where the formula fails, it is 0."""

    def density(u: Any, fixed: Any, row: Any) -> Array:
        z, speed = row
        height = line_logpdf(model.law(u, fixed), z)
        is_usable = (height > _LEAST_LOG_DENSITY) & (height < jnp.inf)
        return jnp.where(is_usable, speed * jnp.exp(height), 0.0)

    return jet_circuit(density, len(model.free), *_examples(model, 2))


def whole_objective(model: Model, estimator: Estimator, data: Any) -> Circuit:
    """For one that is no sum. Its inputs are the point, the fixed values and one sample's data."""
    leaves, structure = jax.tree.flatten(data)
    kinds = tuple((a.shape[1:], jax.dtypes.canonicalize_dtype(a.dtype)) for a in leaves)
    return _whole_objective(model, estimator, structure, kinds)


@shared
def _whole_objective(model: Model, estimator: Estimator, structure: Any, kinds: Any) -> Circuit:
    size, fixed = len(model.free), _examples(model, 0)[0]
    sample = structure.unflatten(jax.ShapeDtypeStruct(*kind) for kind in kinds)

    def objective(u: Any, fixed: Any, data: Any) -> Array:
        return estimator.objective(model.law(u, fixed), data)

    def gauss_newton(u: Any, fixed: Any, data: Any) -> list[Array]:
        """For a square system this is Newton's method for its root."""
        residuals, jacobian = value_and_jacobian(
            lambda at: estimator.residuals(model.law(at, fixed), data), jnp.stack(u)
        )
        gradient = [(jacobian[:, i] * residuals).sum() for i in range(size)]
        hessian = [(jacobian[:, i] * jacobian[:, j]).sum() for i, j in pairs(size)]
        return [(residuals**2).sum() / 2, *gradient, *hessian]

    if estimator.solves_equations:
        return trace(gauss_newton, (number(),) * size, fixed, sample)
    return jet_circuit(objective, size, fixed, sample)


def _examples(model: Model, row: int) -> tuple[Any, Any]:
    return (number(),) * len(model.known), (number(),) * row
