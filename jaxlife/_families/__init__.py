"""Families, their derived functions, and generators."""

from jaxlife._families import generators as generators  # completes `Family.order_statistic`
