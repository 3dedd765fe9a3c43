"""Choose between the quadrature and NUTS."""

from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np

from jaxlife._bayes.chains import Chains
from jaxlife._bayes.faults import Fault
from jaxlife._bayes.integral import NODES_TOGETHER
from jaxlife._bayes.landscape import Landscape
from jaxlife._bayes.nuts import Sampling
from jaxlife._bayes.of_family import FamilyLandscape
from jaxlife._bayes.quadrature import MOST_PARAMETERS, Quadrature
from jaxlife._bayes.summaries import Summaries

METHODS = ("quadrature", "nuts")
_FINE_GRIDS = 2  # with more parameters, the finest grid that can be afforded may be too coarse


def integrated(
    landscape: Landscape, method: str | None = None, sampling: Sampling | None = None
) -> Iterator[Summaries]:
    """The landscape's samples in order, a few at a time, so that their grids stay small."""
    size, sampling = len(landscape.prior.names), sampling or Sampling()
    if method == "nuts" or size > MOST_PARAMETERS or not isinstance(landscape, FamilyLandscape):
        yield from (Chains(landscape, row, sampling) for row in range(landscape.size))
        return
    together = max(1, NODES_TOGETHER // landscape.rules[0].length ** size)
    for first in range(0, landscape.size, together):
        found = Quadrature(landscape, np.arange(first, min(first + together, landscape.size)))
        may_sample = method is None and landscape.is_alone and size > _FINE_GRIDS
        if may_sample and found.faults[0] == Fault.UNRESOLVED and _can_sample(landscape):
            yield Chains(landscape, 0, sampling)
        else:
            yield found


def _can_sample(landscape: Landscape) -> bool:
    """Chains may well miss far mass that the survey of the tails has found."""
    return find_spec("blackjax") is not None and not landscape.least_levels[0]
