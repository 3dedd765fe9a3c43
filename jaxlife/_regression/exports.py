"""The public names of regression."""

from jaxlife._regression.regress import regress
from jaxlife._regression.result import Regression

__all__ = ["Regression", "regress"]
