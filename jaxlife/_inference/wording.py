"""Say in words how a fit ended, and what to try next."""

import numpy as np

from jaxlife._families.model import Model
from jaxlife._solve.engine import Problem
from jaxlife._solve.status import Status
from jaxlife._solve.verdict import FLAT, Solution


def message(problem: Problem, solution: Solution) -> str:
    """The verdict on the first sample of a solution."""
    model, status, drift = problem.model, solution.status[0], solution.drift[0]
    if status == Status.CONVERGED:
        return "Converged."
    if status == Status.NOT_FINITE:
        return (
            f"The objective was not finite at any {_listed(model.free)} that was tried. Check the "
            "family with jl.check_family, check that the data lie in its support and that any "
            "moments in use exist, or give start=."
        )
    if status == Status.STEP_LIMIT:
        remedy = "give start=, or fix a parameter"
        if problem.solver is not None:
            remedy = "raise its maxiter, tighten its tol, or use the default solver"
        return f"The solver stopped short of an optimum in {_listed(model.free)}: {remedy}."
    if np.isnan(solution.u[0]).all():
        return f"There are too few failures to estimate {_listed(model.free)} by this method."

    flat = [name for name, code in zip(model.free, drift) if code == FLAT]
    ridge = ""
    if flat:
        verb, which = ("is", "it") if len(flat) == 1 else ("are", "one of them")
        ridge = (
            f"{_listed(flat)} {verb} not identified: other values fit equally well. "
            f"Fix {which} with fixed=, or use a smaller family."
        )
    if status == Status.UNIDENTIFIED:
        return ridge
    runaways = _listed(_runaways(model, drift))
    if problem.estimator.solves_equations:
        cause = f"The moment equations have no solution for {_listed(model.free)}"
        cause += f"; the search ran off with {runaways}" if runaways else ""
    elif runaways:
        cause = f"There is no finite optimum: the fit keeps improving as {runaways}"
    else:
        cause = f"The bias correction takes {_listed(model.free)} out of the parameter space"
    advice = "Try a simpler family, another method, or fixing a parameter with fixed=."
    return f"{cause}. {advice} {ridge and 'Also, '}{ridge}".rstrip()


def tally(status: np.ndarray) -> str:
    codes, counts = np.unique(status[status != Status.CONVERGED], return_counts=True)
    return ", ".join(f"{count:,} {Status(code).name}" for code, count in zip(codes, counts))


def _runaways(model: Model, drift: np.ndarray) -> list[str]:
    return [
        f"{name} -> {limits.high if code > 0 else limits.low:g}"
        for name, limits, code in zip(model.free, model.ranges, drift)
        if abs(code) == 1
    ]


def _listed(names: list[str] | tuple[str, ...]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
