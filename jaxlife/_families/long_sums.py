"""Sums of a mass function over many whole numbers, which are taken as integrals."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxlife._families.law import FamilyLaw

BESIDE, CORRECTIONS = np.array([0.5, -0.5]), np.array([1.0, -1.0]) / 24
"""With these weights on the points inside and outside each end, an integral is a sum (Euler and
Maclaurin)."""

_ANCHORS = 2.0 ** np.arange(14, 27, 3)
_FITTED, _TRIED = 2.0 ** -np.arange(6), 2.0 ** np.array([1, 2, 6, 10, 14, 18, 22])
_AGREEMENT = 1e-7  # in the log of the mass
_ROUNDING = 4e-15  # of x log x, which is the size of the log-gammas that a formula may subtract


def _basis(log_ratio: Array, xp: ModuleType = jnp) -> Array:
    powers = xp.exp(-log_ratio[..., None] * np.arange(len(_FITTED) - 1))
    return xp.concatenate([log_ratio[..., None], powers], -1)


class Smoothed(NamedTuple):
    """One distribution's mass function between whole numbers, with any power-law tail extrapolated.

    Such a tail is usually typed as a difference or a ratio of gammas, which has no digits left
    long before the tail has ceased to matter. So past an anchor its log is a multiple of log x
    plus a polynomial in 1 / x, if the formula bears that out as far as its rounding allows.
    """

    law: FamilyLaw
    log_anchor: Array
    """Infinite if the tail is no power law."""
    coefficients: Array

    @classmethod
    def of(cls, law: FamilyLaw) -> "Smoothed":
        fitted = law.density_anywhere(jnp.asarray(np.outer(_ANCHORS, _FITTED)))
        coefficients = fitted @ np.linalg.inv(_basis(np.log(_FITTED), np)).T
        x = np.outer(_ANCHORS, _TRIED)
        tried = law.density_anywhere(jnp.asarray(x))
        misfit = stop_gradient(jnp.abs(coefficients @ _basis(np.log(_TRIED), np).T - tried))
        rounding = _ROUNDING * x * np.log(x)
        holds = (misfit[:, :2] < _AGREEMENT).all(1) & ~(misfit > 1e-5 + rounding).any(
            1, where=rounding < 1
        )
        best = np.arange(len(_ANCHORS)) == jnp.argmin(jnp.where(holds, misfit[:, 1], jnp.inf))
        chosen = jnp.where((best & holds)[:, None], coefficients, 0.0).sum(0)
        # A whole power decides which moments exist, and so must be exact.
        excess = stop_gradient(chosen[0] - jnp.round(chosen[0]))
        chosen -= (
            jnp.where(jnp.abs(excess) < _AGREEMENT / 10, excess, 0.0) * np.eye(len(_FITTED))[0]
        )
        is_used = best & holds & jnp.isinf(law.ends[1])
        return cls(law, jnp.where(is_used, np.log(_ANCHORS), jnp.inf).min(), chosen)

    def log_density(self, x: Array) -> Array:
        return self.at(x, jnp.log(x))

    def at(self, x: Array, log_x: Array) -> Array:
        """The log-mass, also where x has overflowed and its log has not."""
        is_far = log_x > self.log_anchor
        far = (_basis(log_x - self.log_anchor) * self.coefficients).sum(-1)
        return jnp.where(is_far, far, self.law.log_density(x))
