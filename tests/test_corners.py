"""Hazards and densities that step or kink, wherever jaxlife has to integrate them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from support import cases, close

import jaxlife as jl
from jaxlife._families.corners import has_corners

WHOLE_YEARS = {
    "floor": jnp.floor,
    "floor division": lambda x: x // 1,
    "remainder": lambda x: x - x % 1,
    "fmod": lambda x: x - jnp.fmod(x, 1),
    "trunc": jnp.trunc,
    "modf": lambda x: jnp.modf(x)[1],
    "rint": lambda x: jnp.rint(x - 0.5),
    "astype": lambda x: x.astype(int),
    "jitted": jax.jit(lambda x: jnp.floor(x)),
    "checkpointed": jax.checkpoint(lambda x: jnp.floor(x)),
    "digitize": lambda x: jnp.digitize(x, np.arange(1.0, 9.0)),
    "cond": lambda x: lax.cond(x > 1, jnp.floor, jnp.zeros_like, x),
    "loop": lambda x: lax.fori_loop(1, 9, lambda k, total: total + (x > k), 0.0),
}
KINKS = (jax.nn.relu, jnp.fabs, lambda x: jnp.array([x, 1.0]).max(), lambda x: jnp.fmin(x, 1))
SMOOTH = (
    *(special.ndtr, special.log_ndtr, special.gammaln, jax.nn.softplus, jax.nn.sigmoid),
    *(lambda x: jnp.logaddexp(x, 1.0), lambda x: jl.special.log_gammainc(2.0, x)),
    *(lambda x: special.logsumexp(x * np.arange(3.0)), jax.jit(lambda x: x**2.5)),
    lambda x: jnp.polyval(np.arange(3.0), x),
)


def test_corners_are_found_however_they_are_written():
    for function in (*WHOLE_YEARS.values(), *KINKS, *SMOOTH):
        program = jax.make_jaxpr(lambda x, a, f=function: f(x) * jnp.maximum(a, 1))(0.5, 0.5)
        assert has_corners(program.jaxpr) == (function not in SMOOTH), program


@pytest.mark.parametrize("way", cases(WHOLE_YEARS, lambda way: way == "floor division"))
def test_a_hazard_that_steps_each_year_has_the_exact_maximum(way):
    class Yearly(jl.Family):
        rate: float = jl.positive()

        def hazard(self, x):
            return self.rate * (1 + WHOLE_YEARS[way](x))

    x = np.array([0.3, 0.8, 1.1, 1.45, 1.9, 2.2, 2.7, 3.05, 4.6])
    years = np.floor(x)
    exposure = years * (years + 1) / 2 + (1 + years) * (x - years)
    rate = len(x) / exposure.sum()
    fit = jl.fit(Yearly, x)
    assert fit.status == jl.Status.CONVERGED
    close(fit.params["rate"], rate, 1e-7)
    close(fit.loglik, np.log(rate * (1 + years)).sum() - len(x), 1e-8)
