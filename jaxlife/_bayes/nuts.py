"""Run blackjax's No-U-Turn sampler, and work out its diagnostics."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife._numerics.derivatives import value_and_jacobian
from jaxlife._programs.compiled import Program
from jaxlife._programs.memo import shared
from jaxlife._programs.memory import require_memory

_WARM_UP, _ACCEPTANCE = 800, 0.9
_BYTES_PER_DRAW_AND_PARAMETER = 100  # with the ranks and the transforms of the diagnostics


class Differentiable(NamedTuple):
    """A posterior's log-density, as `function(arrays, u)`."""

    function: Callable[[Any, Array], Array]
    arrays: Any
    is_reversible: bool = False
    """Whether reverse mode can differentiate it. That would let NaN out of any padding."""


class Sampling(NamedTuple):
    draws: int = 2000
    """In each chain."""
    chains: int = 4
    seed: int = 0


class Draws(NamedTuple):
    """By chain and draw."""

    u: np.ndarray
    heights: np.ndarray
    diverging: np.ndarray


def extra(name: str, purpose: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise ImportError(f'{purpose} needs {name}: pip install "jaxlife[bayes]".') from None


def sample(
    density: Differentiable, start: np.ndarray, root: np.ndarray, sampling: Sampling
) -> Draws:
    """The chains begin beside the start, and move in the units of `root`'s columns."""
    extra("blackjax", "NUTS")
    size = sampling.draws * sampling.chains * _BYTES_PER_DRAW_AND_PARAMETER * (len(root) + 1)
    require_memory(size, f"{sampling.chains} chains of {sampling.draws:,} draws", "Lower draws")
    program = _program(density.function, density.is_reversible, sampling.draws)
    generator, chains = np.random.default_rng(sampling.seed), []
    for _ in range(sampling.chains):
        offset = generator.uniform(-1, 1, len(root))
        key = generator.integers(0, 2**32, 2, np.uint32)
        chains.append(program(density.arrays, start, root, offset, key))
    return Draws(*map(np.stack, zip(*jax.device_get(chains))))


@shared
def _program(log_density: Callable[..., Array], is_reversible: bool, draws: int) -> Program:
    import blackjax

    def run(data: Any, centre: Array, root: Array, offset: Array, key: Array) -> Any:
        height = _guarded(lambda z: log_density(data, centre + root @ z), is_reversible)
        warming, drawing = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"))
        start = jnp.where(jnp.isfinite(height(offset)), offset, 0.0)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, height, is_mass_matrix_diagonal=False, target_acceptance_rate=_ACCEPTANCE
        )
        (state, tuned), _ = adaptation.run(warming, start, _WARM_UP)

        def step(state: Any, key: Array) -> Any:
            state, info = blackjax.nuts(height, **tuned).step(key, state)
            return state, (centre + root @ state.position, state.logdensity, info.is_divergent)

        return lax.scan(step, state, jax.random.split(drawing, draws))[1]

    return Program(run, "NUTS")


def _guarded(function: Callable[[Array], Array], is_reversible: bool) -> Callable[[Array], Array]:
    """Where the formula or its gradient fails, the density is 0."""
    both = jax.value_and_grad(function) if is_reversible else partial(value_and_jacobian, function)

    @jax.jit
    def with_slope(z: Array) -> tuple[Array, Array]:
        value, slope = both(z)
        is_sound = jnp.isfinite(value + slope.sum())
        return jnp.where(is_sound, value, -jnp.inf), jnp.where(is_sound, slope, 0.0)

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value, slope = with_slope(*primals)
        return value, slope @ tangents[0]

    wrapped = jax.custom_jvp(lambda z: with_slope(z)[0])
    wrapped.defjvp(rule)
    return wrapped


def diagnostics(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter's R-hat and effective sample size, as Vehtari et al. (2021) define them.

    Both are taken on the normal scores of split chains, and R-hat on their folded form too.
    """
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    folded = np.abs(halves - np.median(halves, (0, 1)))
    rhat, ess = _diagnosis()(_normal_scores(halves), _normal_scores(folded))
    return np.array(rhat).reshape(-1), np.array(ess).reshape(-1)


@shared
def _diagnosis() -> Program:
    from blackjax.diagnostics import effective_sample_size, potential_scale_reduction

    def diagnose(plain: Array, folded: Array) -> tuple[Array, Array]:
        rhat = jnp.maximum(*map(potential_scale_reduction, (plain, folded)))
        return rhat, effective_sample_size(plain)

    return Program(diagnose, "the diagnostics of NUTS", brief=True)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri
    from scipy.stats import rankdata

    ranks = rankdata(draws.reshape(-1, draws.shape[-1]), axis=0)
    return ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(draws.shape)
