"""Read a user's function of a distribution into a `Number`, however it is spelt.

The function is traced on a distribution that reports its two log-tails together, in a call with
a known name. The traced operations are then replayed on numbers that know their logs. Inside the
family's own formulas, which already keep their digits, only exponentials and signs are followed:
that finds the log of a density or of a cumulative hazard that has overflowed.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, get_opaque_trace_state

from jaxlife._families.family import Family
from jaxlife._families.guards import as_floats
from jaxlife._families.user_model import each_distribution
from jaxlife._inference.magnitudes import (
    Constant,
    Number,
    Power,
    Product,
    chosen,
    combined,
    log_tails,
    negative,
    quotient,
    rearranged,
)
from jaxlife._types import PyTree

_MOVES = (
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice", "gather"),
    *("reshape", "rev", "select_n", "slice", "squeeze", "stack", "transpose"),
)
_SHORT_CALL = 12  # operations: jax.numpy's own wrappers have fewer, and a family's formula more
_LONGEST_REDUCTION = 32  # a sum or product of more elements is taken as it stands
_DEEPEST = 24  # numbers are evaluated by recursion, so a longer chain is cut


def read(function: Callable[[Any], Any], dist: PyTree) -> Number:
    """The flattened value of `function(dist)`."""

    def flattened(traced: PyTree) -> Array:
        return jnp.asarray(function(each_distribution(traced, _reporting)), dtype=float).ravel()

    with jax.disable_jit(False):
        program = jax.make_jaxpr(flattened)(dist)
    (number,) = _replayed(program, list(map(Number, jax.tree.leaves(dist))), is_users=True)
    return rearranged(partial(jnp.broadcast_to, shape=program.out_avals[0].shape), number)


@jax.jit
def _both_log_tails(dist: Family, x: Any) -> tuple[Array, Array]:
    return dist.logcdf(x), dist.logsf(x)


def _reporting(dist: Family) -> Family:
    """A copy whose tails at one time come from one call of `_both_log_tails`."""
    asked: list[tuple[Any, Any, tuple[Array, Array]]] = []

    def tail(side: int, x: Any) -> Array:
        # Tails that were traced inside a loop or a branch of the user's cannot be used outside it.
        scope = get_opaque_trace_state()
        for time, place, tails in asked:
            if (time is x or np.isscalar(time) and np.isscalar(x) and time == x) and place == scope:
                return tails[side]
        asked.append((x, scope, _both_log_tails(dist, as_floats(x))))
        return asked[-1][2][side]

    reporting = copy(dist)
    vars(reporting).update(
        logcdf=partial(tail, 0),
        logsf=partial(tail, 1),
        order_statistic=lambda k, n: _reporting(dist.order_statistic(k, n)),
    )
    return reporting


def _replayed(closed: Any, inputs: Sequence[Number], is_users: bool) -> list[Number]:
    program = closed.jaxpr
    numbers = dict(zip(program.constvars, map(_given, closed.consts)))
    numbers.update(zip(program.invars, inputs, strict=True))
    depths: dict[Number, int] = {}

    def number_of(variable: Any) -> Number:
        if isinstance(variable, Literal):
            kind: Any = variable.aval
            return _given(np.asarray(variable.val, kind.dtype))
        return numbers[variable]

    for equation in program.eqns:
        operands = list(map(number_of, equation.invars))
        depth = 1 + max((depths.get(n, 0) for n in operands if not n.is_plain), default=0)
        if depth > _DEEPEST:
            operands, depth = [Number(number.value) for number in operands], 0
        results = _results(equation, operands, is_users)
        numbers.update(zip(equation.outvars, results))
        depths.update(dict.fromkeys(results, depth))
    return list(map(number_of, program.outvars))


def _given(value: Any) -> Number:
    is_one_real = isinstance(value, np.ndarray) and not value.ndim and value.dtype.kind in "fi"
    return Constant(value) if is_one_real and np.isfinite(value) else Number(value)


def _results(equation: Any, operands: list[Number], is_users: bool) -> list[Number]:
    primitive, params = equation.primitive, equation.params
    if primitive.name == "jit":
        body = params["jaxpr"]
        if params["name"] == "_both_log_tails":
            plain = [Number(number.value) for number in operands]
            return list(log_tails(*_replayed(body, plain, is_users=False)))
        return _replayed(body, operands, is_users and len(body.eqns) <= _SHORT_CALL)
    if not primitive.multiple_results and _is_real(equation.outvars[0]):
        if primitive.name == "convert_element_type" and isinstance(operands[0], Constant):
            return [Constant(np.asarray(operands[0].value, params["new_dtype"]))]
        if primitive.name in _MOVES and any(map(_is_real, equation.invars)):
            return [_moved(equation, operands)]
        if primitive.name == "exp":
            return [operands[0].exp]
        if primitive.name == "neg":
            return [negative(operands[0])]
        if is_users and (found := _arithmetic(equation, *operands)):
            return [found]
    answer = _applied(equation, [number.value for number in operands])
    return list(map(Number, answer if primitive.multiple_results else [answer]))


def _arithmetic(equation: Any, *operands: Number) -> Number | None:
    """None for an operation that has no better form than its own."""
    name, params, one = equation.primitive.name, equation.params, Constant(1.0)
    if name == "expm1":
        return negative(operands[0].exp.rest)
    if name == "pow":
        return Power(*operands)
    if all(number.is_plain for number in operands):
        return None
    first, last = operands[0], operands[-1]
    match name:
        case "add" | "sub":
            return combined((1.0, first), (1.0 if name == "add" else -1.0, last))
        case "mul" if isinstance(first, Constant):
            return combined((float(first.value), last))
        case "mul" if isinstance(last, Constant):
            return combined((float(last.value), first))
        case "mul":
            return Product(first, last)
        case "div" if isinstance(last, Constant) and last.value:
            return combined((1 / float(last.value), first))
        case "div":
            return quotient(first, last)
        case "integer_pow" | "square":
            return Power(first, Constant(params.get("y", 2)))
        case "sqrt":
            return Power(first, Constant(0.5))
        case "log" | "log1p":
            inside = first if name == "log" else combined((1.0, one), (1.0, first))
            return chosen(inside.sign >= 0, inside.log, Number(jnp.nan))
        case "reduce_sum" | "reduce_prod" if len(params["axes"]) == 1:
            return _reduced(name, first, equation.invars[0].aval.shape, *params["axes"])
    return None


def _reduced(name: str, number: Number, shape: tuple[int, ...], axis: int) -> Number | None:
    if not 0 < shape[axis] <= _LONGEST_REDUCTION:
        return None

    def element(index: int, whole: Any) -> Array:
        return jax.lax.index_in_dim(jnp.broadcast_to(whole, shape), index, axis, keepdims=False)

    elements = [rearranged(partial(element, index), number) for index in range(shape[axis])]
    if name == "reduce_sum":
        return combined(*((1.0, one) for one in elements))
    return reduce(Product, elements)


def _moved(equation: Any, operands: list[Number]) -> Number:
    """Indices and conditions stay as they are, whichever aspect of the reals is being moved."""
    places = [i for i, variable in enumerate(equation.invars) if _is_real(variable)]

    def move(*reals: Any) -> Any:
        given = iter(reals)
        values = [next(given) if i in places else n.value for i, n in enumerate(operands)]
        return _applied(equation, values)

    return rearranged(move, *(operands[i] for i in places))


def _applied(equation: Any, values: list[Any]) -> Any:
    """The operation itself. A sum in which arrays cancelled gets their shape back."""
    shaped = [
        jnp.broadcast_to(jnp.asarray(value, v.aval.dtype), v.aval.shape) if _is_real(v) else value
        for value, v in zip(values, equation.invars)
    ]
    primitive = equation.primitive
    return primitive.bind(*shaped, **primitive.get_bind_params(equation.params))


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)
