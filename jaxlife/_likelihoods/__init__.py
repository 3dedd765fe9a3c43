"""The kinds of `Likelihood`: one family for a whole sample, and the models that users write.

Each says how its data become terms, where a search starts, and how more data are simulated. The
solver, the intervals, the posteriors and the studies need nothing else. A regression is one more
kind, which has a package of its own.
"""
