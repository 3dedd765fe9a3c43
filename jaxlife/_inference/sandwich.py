"""The middle of the sandwich covariance: how much the weighted units' scores vary.

A weighted likelihood is not the likelihood of any sample, so its curvature H is not the inverse of
the estimate's covariance. That is H^-1 M H^-1, where M adds up each unit's weighted score times
itself (Huber, 1967; Binder, 1983). A unit's score is the sum over all its factors, so a truncated
unit's includes its window's.
"""

import numpy as np

from jaxlife._data.batch import Weighting
from jaxlife._data.observations import placed
from jaxlife._estimators.likelihood import likelihood_sums
from jaxlife._programs.interpreter import interpret
from jaxlife._programs.routines import canonical
from jaxlife._solve.engine import Problem
from jaxlife._solve.objective import Part
from jaxlife._solve.terms import careful_term


def score_products(problem: Problem, weighting: Weighting, u: np.ndarray) -> np.ndarray:
    """M for each sample, at its unconstrained point."""
    (rows, owner, *_), model, size = weighting, problem.model, u.shape[1]
    blocks = placed(rows, owner, model.support, len(model.causes), not model.support.is_discrete)
    scores = np.zeros((len(owner), size))
    for part in map(Part.of, likelihood_sums(blocks)):
        chosen = part.weight
        inputs = [*u[owner[chosen]].T, *problem.fixed[:, None], *(x[chosen] for x in part.row)]
        jets = interpret(careful_term(model, part.form), [canonical(x[None]) for x in inputs])
        scores[chosen] += np.concatenate(jets[1 : 1 + size]).T
    assert rows.weights is not None
    scores *= (np.sqrt(rows.counts) * rows.weights)[:, None]
    products = np.empty((len(u), size, size))
    for i, j in np.ndindex(size, size):
        products[:, i, j] = np.bincount(owner, scores[:, i] * scores[:, j], len(u))
    return products
