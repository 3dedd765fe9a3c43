"""Pickle the functions that users hand in, though `pickle` can find only some by name."""

import pickle
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp


def picklable(value: Any) -> Any:
    """The value, or a stand-in that is unpickled as the value."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return _StandIn(value)
    return value


@dataclass(frozen=True)
class _StandIn:
    """For a lambda, a local function, or one of `jax.numpy`'s, which goes by another's name."""

    value: Any

    def __reduce__(self) -> Any:
        import cloudpickle

        name = getattr(self.value, "__name__", "")
        if getattr(jnp, name, None) is self.value:
            return _from_jax_numpy, (name,)
        return cloudpickle.loads, (cloudpickle.dumps(self.value),)


def _from_jax_numpy(name: str) -> Any:
    return getattr(jnp, name)
