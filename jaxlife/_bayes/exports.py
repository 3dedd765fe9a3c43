"""Its public names."""

from jaxlife._bayes.estimator import Bayes
from jaxlife._bayes.losses import GeneralEntropy, Linex
from jaxlife._bayes.posterior import posterior
from jaxlife._bayes.result import Posterior

__all__ = ["posterior", "Posterior", "Bayes", "Linex", "GeneralEntropy"]
