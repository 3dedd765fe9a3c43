"""A study's targets: functions of the distribution, each with a way to its true value."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from jaxlife._estimators.base import UsersFunction
from jaxlife._families.family import Family
from jaxlife._families.parameters import ParameterMap
from jaxlife._inference.estimands import Estimand
from jaxlife._messages import brief
from jaxlife._programs.settings import usual_settings
from jaxlife._solve.likelihood import Prediction

_PAIR = '{"shape of most": (lambda d: d.shape, 2.0)}'


def checked_targets(targets: Any, model: ParameterMap, taken: Iterable[str]) -> dict[str, Any]:
    """A design's `targets`, which see the model; and the `stated_truths` of those that are pairs.

    No label may be one of the `taken` names.
    """
    if targets is not None and not isinstance(targets, Mapping):
        raise ValueError('`targets` must be a dict, such as {"median": lambda d: d.quantile(0.5)}.')
    functions, truths = {}, {}
    for label, function in (targets or {}).items():
        if label in taken:
            raise ValueError(f"The target {label!r} has a parameter's name; give it another.")
        if isinstance(function, tuple | list):
            if len(function) != 2 or not (callable(function[1]) or isinstance(function[1], Real)):
                raise ValueError(
                    f"The target {label!r} is {brief(function)}. Give a function; or a function "
                    f"and its true value, as in {_PAIR}."
                )
            function, truths[str(label)] = function
        functions[str(label)] = UsersFunction(function, model)
        if np.prod(Estimand(functions[str(label)], Prediction(model), np.empty(0)).shape) != 1:
            raise ValueError(f"The target {label!r} must return one number; use a target for each.")
    return {"targets": functions, "stated_truths": truths}


@usual_settings()
def true_value(label: str, truth: Any, dist: Family) -> float:
    """`truth` is a number, or a function of the distribution that the samples are drawn from."""
    try:
        return float(np.reshape(truth(dist) if callable(truth) else truth, ()))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"The target {label!r} has no true value under {dist} ({error}). Give one beside it, "
            f"as a number or a function of the truth, as in {_PAIR}."
        ) from error
