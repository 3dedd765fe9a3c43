"""Its public names, and those of the schemes that go with them."""

from jaxlife._planning.best_plan import BestPlan, best_progressive
from jaxlife._planning.duration import Duration, expected_duration
from jaxlife._planning.precision import units_needed
from jaxlife._planning.stress_strength import StressStrength, stress_strength
from jaxlife._schemes.causes import KnownCauses
from jaxlife._schemes.custom import CustomScheme
from jaxlife._schemes.grouped import ProgressiveInterval
from jaxlife._schemes.hybrid import AdaptiveProgressive, GeneralizedHybrid, ProgressiveHybrid
from jaxlife._schemes.ordered import RankedSet, Records
from jaxlife._schemes.progressive import BinomialRemovals, FirstFailure
from jaxlife._schemes.removals import Removals
from jaxlife._schemes.truncated import Truncated

__all__ = [
    "ProgressiveHybrid", "AdaptiveProgressive", "GeneralizedHybrid", "FirstFailure",
    "BinomialRemovals", "ProgressiveInterval", "Records", "RankedSet", "Truncated", "KnownCauses",
    "Removals", "CustomScheme",
    "stress_strength", "StressStrength", "expected_duration", "Duration", "units_needed",
    "best_progressive", "BestPlan",
]  # fmt: skip
