"""Log-space arithmetic, special functions, quadrature and root finding."""

import os

import jax

# Every other layer imports this one, so float64 is on before any array is made.
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
