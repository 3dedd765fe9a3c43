"""The likelihood, and the objectives that estimators minimise."""
