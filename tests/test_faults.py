"""Inputs on which the first release gave a wrong answer, or a needless warning."""

import jax
import numpy as np
import pytest
from support import close

import jaxlife as jl


@pytest.mark.parametrize("n", [257, 1199, 4097])
def test_padding_raises_no_overflow_warning(n):
    x = -np.log1p(-np.arange(1, n + 1) / (n + 1)) / 2
    close(jl.fit(jl.Exponential, x, "lse").params["rate"], 2, 1e-9)


def test_a_survival_curve_at_nan_is_nan():
    curve = jl.kaplan_meier([1.0, 2.0])
    close(curve.sf([0.5, np.nan, 1.5]), [1, np.nan, 0.5], 0)
    assert np.isnan(curve.cdf(np.nan))


def test_samples_do_not_depend_on_how_jax_is_set_to_draw():
    def sample():
        return jl.study(jl.Rayleigh, {"rate": 1.0}, 5, reps=1).sample(0, 0)

    with jax.threefry_partitionable(False):
        unusual = sample()
    assert unusual == sample()
