"""How a fit ended."""

import enum


class Status(enum.IntEnum):
    """The verdict on a fit. Only `CONVERGED` marks an estimate."""

    CONVERGED = 0
    """A strict interior optimum."""
    BOUNDARY = 1
    """No finite optimum: the objective keeps improving toward the edge of the parameter space."""
    UNIDENTIFIED = 2
    """Different parameter values fit equally well."""
    STEP_LIMIT = 3
    """The solver stopped short of an optimum."""
    NOT_FINITE = 4
    """The objective was NaN or infinite wherever it was tried."""

    def __str__(self) -> str:
        return self.name


class FitWarning(UserWarning):
    """A fit has no estimate, or its estimate needs care."""
