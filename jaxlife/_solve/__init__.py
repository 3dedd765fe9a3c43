"""Starts, the compiled solver kernel, and the verdict on its answers."""
