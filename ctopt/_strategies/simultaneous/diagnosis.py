"""Why a solve failed, in the user's names, and what to try."""

from collections.abc import Sequence

import numpy as np

from ..._arrays import Array, largest
from ..._certificate.residuals import measure
from ..._kkt.scaling import choose_scaling, nudged, scatter, variable_units
from ..._kkt.system import Iterate, KKTSystem
from ..._problem.problem import Problem
from ..._results.records import Status
from .anchors import not_finite

LISTED = 6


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


def runaway(problem: Problem, x: Array) -> str:
    growth = np.abs(x - problem.x0) / variable_units(problem, problem.x0)
    entries = np.argsort(-growth, kind="stable")[: np.count_nonzero(growth >= min(1e4, growth.max()))]
    names = [f"{problem.x_names[i]} ({x[i]:.1e})" for i in entries]
    return f"The cost keeps falling as these variables run away: {_listing(names)}. Add a bound or check the signs."


def out_of_steps(problem: Problem, iterate: Iterate) -> str:
    return f"Stopped at the limit on steps. {_shortfall(problem, iterate)} To go on, pass this result as warm_start."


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
        "(fabs, fmin, if_else), its constraints may be degenerate, or tol may be below its rounding error."
    )


def _shortfall(problem: Problem, iterate: Iterate) -> str:
    _, _, residuals, violations, _ = measure(problem, iterate)
    if residuals.feasibility > residuals.stationarity:
        return f"{problem._name(int(np.argmax(violations)))} is still violated, by {largest(violations):.1e}."
    return f"The stationarity residual is still {residuals.stationarity:.1e}."


def _listing(names: Sequence[str]) -> str:
    return ", ".join(names[:LISTED]) + (f", and {len(names) - LISTED} more" if len(names) > LISTED else "")
