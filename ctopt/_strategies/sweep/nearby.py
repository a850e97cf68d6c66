"""A minimum beside a known point, by the simultaneous method, which needs no active set."""

import numpy as np

from ..._arrays import dot, length
from ..._kkt.clock import check_deadline
from ..._kkt.scaling import nominal_units
from ..._kkt.system import Iterate
from ..._problem.canonical import Canonical
from ..._results.result import Result
from ..._tracer.curve import Mark, Point
from ..run import Run
from ..simultaneous.method import WarmStart, solve_simultaneously
from .curve import curve_of

MOST_STEPS = 60
LIPSCHITZ = 20.0  # a move of the scaled variables beyond this times that of the parameter is a jump
WITHIN_STEP = 0.05
RESTARTS = 1e-6, 1e-5, 1e-4, 1e-3  # as shares of the sweep


def solve_nearby(
    problem: Canonical, guess: Iterate, tolerance: float, reach: float = WITHIN_STEP, former_cost: float | None = None
) -> Result | None:
    """A minimum from a warm start, unless it is on another branch.

    It is on the same if it lies within `reach` on average. Where the minimum is not unique it need not, but
    then its cost is what the Lagrangian at the guess predicts, to first order in the change of `former_cost`.
    """
    with Run(tolerance) as run:
        result = solve_simultaneously(problem, WarmStart(*guess), run, steps=MOST_STEPS)
    if not result.success:
        return None
    moved = length((result.x - guess.x) / nominal_units(problem, guess.x)) / np.sqrt(guess.x.size)
    f, g, _ = problem.evaluator.first(guess.x, problem.p, 1.0, 0.0)
    values, multipliers = np.concatenate((guess.x, g)), np.concatenate((guess.lam_x, guess.lam_g))
    lower, upper = problem.limits()
    excess = np.nan_to_num(values - np.where(multipliers > 0, upper, lower), posinf=0.0, neginf=0.0)
    predicted = f + dot(multipliers, excess)
    allowed = 1e-6 * abs(f) if former_cost is None else 0.2 * abs(predicted - former_cost)
    return result if moved <= reach or abs(result.f - predicted) <= allowed else None


def restart(point: Point, to: float, tolerance: float, repeats: int) -> Point | None:
    """The nearest point ahead on the same branch of minima, for where the tracer finds no step, as at a kink.

    Each of the `repeats` before it that led nowhere makes the stride longer.
    """
    curve, ahead = curve_of(point), to - point.parameter
    iterate = curve.iterate(point.z)
    cost = curve.system.evaluator.first(iterate.x, curve.p(point.parameter), 1.0, 0.0)[0]
    for share in RESTARTS[min(repeats, len(RESTARTS) - 1) :]:
        stride = share * curve.parameter_size(point.parameter)
        value = to if abs(ahead) <= stride else point.parameter + np.copysign(stride, ahead)
        try:
            problem = curve.system.problem.replace(p=curve.p(value))
        except ValueError:  # the bounds have crossed
            return None
        result = solve_nearby(problem, iterate, tolerance, LIPSCHITZ * share, cost)
        check_deadline()
        if landed := result and curve.point_at(result._iterate(), value, ahead):
            return landed._replace(marks=(Mark("restart"), *[Mark("target")] * bool(value == to)))
    return None
