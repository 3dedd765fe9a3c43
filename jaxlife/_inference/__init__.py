"""Fits, information, intervals, tests and model comparison."""
