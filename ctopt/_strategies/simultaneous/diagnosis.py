"""Why a solve failed, in the user's names, and what to try."""

from collections.abc import Sequence

import numpy as np

from ..._arrays import Array, largest
from ..._certificate.curvature import Kind
from ..._certificate.residuals import Measurement, measure
from ..._kkt.scaling import choose_scaling, nudged, scatter, variable_units
from ..._kkt.system import Iterate, KKTSystem
from ..._problem.problem import Problem
from ..._results.records import Status
from ..._results.result import Result
from ..._results.verdict import failure
from .anchors import not_finite

LISTED = 6
INFINITE = 1e20
FAR = 1e4  # a move of so many units of a variable


def conflict(problem: Problem, iterate: Iterate) -> str:
    """The constraints in conflict are those with a multiplier in the problem of least violation."""
    system = KKTSystem(problem, choose_scaling(problem, iterate.x))
    pull = np.abs(system.multipliers_of(iterate))
    entries = np.argsort(-pull, kind="stable")[: np.count_nonzero(pull > 1e-3 * pull.max())]
    # In a discretised model the equalities only carry the conflict from one bound to another.
    entries = entries[np.argsort((system.lower == system.upper)[entries] & (entries >= iterate.x.size), kind="stable")]
    names = [f"the bounds on {problem._name(i)}" if i < iterate.x.size else problem._name(i) for i in entries]
    return (
        f"These constraints cannot be met together: {_listing(names)}. The verdict is local: no small move "
        "reduces the violation here, but a feasible point may exist elsewhere. Check them, or try another start."
    )


def runs_away(problem: Problem, x: Array, f: float) -> bool:
    """Whether the variables are infinite, or the cost is and a variable that led there has no bound ahead."""
    if not f < -(INFINITE**2):
        return largest(x) > INFINITE
    entries = _furthest(problem, x)
    return bool(np.isinf(np.where(x > problem.x0, problem.ubx, problem.lbx)[entries]).any())


def runaway(problem: Problem, x: Array, f: float) -> tuple[Status, str]:
    names = _listing([f"{problem.x_names[i]} ({x[i]:.1e})" for i in _furthest(problem, x)])
    if f >= _at_start(problem).f:
        return Status.STALLED, (
            f"These variables run away although the cost does not fall: {names}. On this side of the start, the "
            "constraints may be met only at infinity. Add a bound, or try another start."
        )
    return (
        Status.UNBOUNDED,
        f"The cost keeps falling as these variables run away: {names}. Add a bound or check the signs.",
    )


def uphill_flight(problem: Problem, result: Result, tolerance: float) -> Result | None:
    """The failure, if a KKT point is only a place far up a slope that levels off, as that of log x does."""
    if result.kind is not Kind.DEGENERATE or largest(_growth(problem, result.x)) < FAR:
        return None
    start = _at_start(problem)
    if not (start.residuals.feasibility <= tolerance and result.f > start.f + tolerance * max(abs(start.f), 1.0)):
        return None
    message = (
        "The slope vanishes only far away, at a higher cost than the start's. Downhill, the cost may fall "
        "without limit toward a bound or a pole: add a bound that keeps clear of it."
    )
    return failure(problem, result._iterate(), Status.STALLED, message)


def _at_start(problem: Problem) -> Measurement:
    return measure(problem, Iterate.cold(problem, problem.x0.clip(problem.lbx, problem.ubx)))


def _growth(problem: Problem, x: Array) -> Array:
    return np.abs(x - problem.x0) / variable_units(problem, problem.x0)


def _furthest(problem: Problem, x: Array) -> Array:
    growth = _growth(problem, x)
    return np.argsort(-growth, kind="stable")[: np.count_nonzero(growth >= min(FAR, growth.max()))]


def out_of_steps(problem: Problem, iterate: Iterate) -> str:
    return (
        f"Stopped at the limit on steps. {_shortfall(problem, iterate)} If the model has fabs, fmin or if_else, "
        "replace them by constraints on an extra variable. Otherwise, pass this result as warm_start to go on."
    )


def stall(problem: Problem, iterate: Iterate) -> tuple[Status, str]:
    """No progress is possible. Either the model is undefined close by, or it is not smooth or not regular."""
    move = 1e-3 * variable_units(problem, iterate.x) * scatter(iterate.x.size)
    for x in iterate.x, nudged(problem, iterate.x, move), nudged(problem, iterate.x, -move):
        if fault := not_finite(problem, x):
            return Status.INVALID_NUMBER, (
                f"{fault} is NaN or infinite right beside the last point, and the way down leads there. "
                "Add bounds that keep the arguments of logs, roots and divisions in range."
            )
    return Status.STALLED, (
        f"No further progress is possible. {_shortfall(problem, iterate)} The model may not be smooth here "
        "(fabs, fmin, if_else), its constraints may be degenerate, or tol may be below its noise. "
        "An integrator within it needs tolerances far below tol."
    )


def _shortfall(problem: Problem, iterate: Iterate) -> str:
    _, _, residuals, violations, _ = measure(problem, iterate)
    if residuals.feasibility > residuals.stationarity:
        return f"{problem._name(int(np.argmax(violations)))} is still violated, by {largest(violations):.1e}."
    return f"The stationarity residual is still {residuals.stationarity:.1e}."


def _listing(names: Sequence[str]) -> str:
    return ", ".join(names[:LISTED]) + (f", and {len(names) - LISTED} more" if len(names) > LISTED else "")
