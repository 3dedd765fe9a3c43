"""Censoring schemes: what a life test observes, on average and in a simulated sample."""
