"""Crossing a stretch in which the active set is too degenerate to follow corner by corner.

Along a state constraint, for one, the slacks at successive nodes fall off exponentially, so which of them
are active is a matter of rounding. The simultaneous method needs no active set.
"""

import numpy as np

from ..._arrays import dot, largest, length
from ..._kkt.scaling import nominal_units
from ..._kkt.system import Iterate
from ..._problem.problem import Problem
from ..._results.result import Result
from ..._tracer.curve import Mark, Point
from ..run import Run
from ..simultaneous.method import WarmStart, solve_simultaneously
from .curve import curve_of

STEPS = 200
LIPSCHITZ = 20.0  # a move of the scaled variables beyond this times that of the parameter is a jump
WITHIN_STEP = 0.05


def solve_nearby(
    problem: Problem, guess: Iterate, tolerance: float, reach: float = WITHIN_STEP, former_cost: float | None = None
) -> Result | None:
    """A minimum from a warm start, unless it is on another branch.

    It is on the same if it lies within `reach` on average. Where the minimum is not unique it need not, but
    then its cost is what the Lagrangian at the guess predicts, to first order in the change of `former_cost`.
    """
    with Run(tolerance) as run:
        result = solve_simultaneously(problem, WarmStart(*guess), run, steps=STEPS)
    if not result.success:
        return None
    moved = length((result.x - guess.x) / nominal_units(problem, guess.x)) / np.sqrt(guess.x.size)
    f, g, _ = problem._functions.evaluator.first(guess.x, problem.p, 1.0, 0.0)
    values, multipliers = np.concatenate((guess.x, g)), np.concatenate((guess.lam_x, guess.lam_g))
    lower, upper = problem._limits()
    excess = np.nan_to_num(values - np.where(multipliers > 0, upper, lower), posinf=0.0, neginf=0.0)
    predicted = f + dot(multipliers, excess)
    allowed = 1e-6 * abs(f) if former_cost is None else 0.2 * abs(predicted - former_cost)
    return result if moved <= reach or abs(result.f - predicted) <= allowed else None


def hop(point: Point, to: float, share: float, tolerance: float) -> Point | None:
    """The point of the same branch of minima that is `share` of the whole sweep further on, if there is one."""
    curve = curve_of(point)
    stride = share * curve.parameter_size(point.parameter)
    value = to if abs(to - point.parameter) <= stride else point.parameter + np.copysign(stride, to - point.parameter)
    try:
        problem = curve.system.problem.replace(p=curve.p(value))
    except ValueError:  # the bounds have crossed
        return None
    iterate = curve.iterate(point.z)
    cost = curve.system.evaluator.first(iterate.x, curve.p(point.parameter), 1.0, 0.0)[0]
    result = solve_nearby(problem, iterate, tolerance, min(LIPSCHITZ * share, WITHIN_STEP), cost)
    landed = result and curve.point_at(result._iterate(), value)
    if not landed or not np.isfinite(largest(landed.z)):
        return None
    changed = np.flatnonzero(curve_of(landed).sides != curve.sides).tolist()
    marks = [Mark("hop"), *(Mark("corner", entry) for entry in changed)]
    if value == to:
        marks.append(Mark("target"))
    return landed._replace(marks=tuple(marks))
