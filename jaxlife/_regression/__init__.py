"""Regression: a family whose parameters, or whose times or hazards, depend on covariates."""
