"""Run jaxlife's own work under JAX's usual settings, whatever the user has chosen for theirs.

The formulas broadcast, and compute NaN and infinity on purpose: in padding, in unused branches,
and as the sign of a failed step. JAX's stricter modes would stop at each.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax

_USUAL: tuple[tuple[Any, Any], ...] = (
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
    (jax.check_tracer_leaks, False),
)


@contextmanager
def usual_settings() -> Iterator[None]:
    """For this thread alone, and only within the block. It also serves as a decorator."""
    with ExitStack() as changes:
        for setting, usual in _USUAL:
            if setting.value != usual:
                changes.enter_context(setting(usual))
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            changes.enter_context(jax.disable_jit(False))
        if jax.config.jax_transfer_guard_host_to_device:  # type: ignore[attr-defined]
            changes.enter_context(jax.transfer_guard("allow"))
        yield
