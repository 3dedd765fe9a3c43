"""Log-space arithmetic, special functions, quadrature and root finding."""
