"""Draw batches of censored samples. A sample depends only on its key and its index."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlife._data.batch import Batch
from jaxlife._data.observations import Observations
from jaxlife._data.sample import Sample
from jaxlife._data.schemes import Scheme
from jaxlife._families.derived import from_line, to_line
from jaxlife._families.family import Family
from jaxlife._numerics.logspace import from_logit
from jaxlife._numerics.programs import Program, shared

_TABLE_NODES, _TABLE_REACH = 2049, float(np.arcsinh(60.0))


class _Table(NamedTuple):
    """Quantiles tabulated once, for a distribution that needs a root finder for each.

    Cubic interpolation between them is good to about 1e-10, which no simulation can detect.
    """

    dist: Family
    heights: Array

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        at = (jnp.arcsinh(log_p - log_q) / _TABLE_REACH + 1) * (_TABLE_NODES - 1) / 2
        index = jnp.clip(at.astype(int), 1, _TABLE_NODES - 3)
        t = jnp.clip(at - index, -1.0, 2.0)
        a, b, c, d = (self.heights[index + offset] for offset in (-1, 0, 1, 2))
        outer = t * (t - 1) * ((t + 1) * d - (t - 2) * a) / 6
        inner = (t + 1) * (t - 2) * ((t - 1) * b - t * c) / 2
        # A gap between two modes is a jump in the quantiles, where a cubic would overshoot.
        return from_line(self.dist._range, jnp.clip(outer + inner, b, c))


@jax.jit
def _tabulate(dist: Family) -> _Table:
    logits = jnp.sinh(jnp.linspace(-_TABLE_REACH, _TABLE_REACH, _TABLE_NODES))
    heights = to_line(dist._range, dist._invert(*from_logit(logits)))
    return _Table(dist, jnp.clip(heights, -700.0, 700.0))


class Source:
    """The samples of n units from one distribution, under one scheme and one key."""

    def __init__(self, dist: Family, scheme: Scheme, n: int, key: np.ndarray) -> None:
        self.scheme, self.key, self.support = scheme, key, dist._range
        self.plan = scheme._draw_plan(dist, n)
        self.dist: Any = dist if dist._inverts_directly else jax.device_get(_tabulate(dist))

    def batch(self, first: int, size: int, capacity: int) -> Batch:
        program = _sampler(self.scheme._observe, capacity)
        drawn = jax.device_get(program(self.dist, self.plan, self.key, np.uint32(first)))
        if self.scheme._fixed_counts:
            drawn = Observations(*(b and b._replace(weight=b.weight[:1]) for b in drawn))
        return Batch(drawn, size, capacity, [self.scheme])

    def sample(self, index: int) -> Sample:
        exact, right, left, interval, _ = self.batch(index, 1, 1).observations
        parts = [
            exact and (exact.x, exact.x, exact.weight),
            right and (right.x, np.inf, right.weight),
            left and (-np.inf, left.x, left.weight),
            interval,
        ]
        rows = np.hstack([np.vstack(np.broadcast_arrays(*part)) for part in parts if part])
        sample = Sample.from_bounds(*rows[:, rows[2] > 0], signed=self.support.low < 0)
        sample._scheme = self.scheme
        return sample


def seed_key(*entropy: int) -> np.ndarray:
    return np.random.SeedSequence(entropy).generate_state(2, np.uint32)


@shared
def _sampler(observe: Any, capacity: int) -> Program:
    def draw(dist: Any, plan: Any, key_data: Array, first: Array) -> Observations:
        key = jax.random.wrap_key_data(key_data, impl="threefry2x32")
        indices = first + jnp.arange(capacity, dtype=jnp.uint32)
        keys = jax.vmap(partial(jax.random.fold_in, key))(indices)
        return jax.vmap(partial(observe, dist, plan))(keys)

    return Program(draw)
