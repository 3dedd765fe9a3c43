"""Traced functions, and the two ways of running them: at once in NumPy, or compiled by XLA."""
