"""Samples, censoring schemes and file reading."""
