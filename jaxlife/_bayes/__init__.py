"""Priors, posteriors and Bayes estimators."""
