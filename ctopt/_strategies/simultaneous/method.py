"""From a problem to a Result: presolve, one search, and the way back to the user's terms."""

from dataclasses import replace

import numpy as np

from ..._arrays import Array, clipped, total
from ..._kkt.newton import unknowns_at
from ..._kkt.scaling import Scaling, choose_scaling
from ..._kkt.system import Iterate, KKTSystem
from ..._problem.canonical import Canonical
from ..._problem.presolve import Presolved
from ..._results.records import Status
from ..._results.result import Result
from ..._results.verdict import failure
from ..run import Halt, Run
from . import diagnosis, fallbacks
from .anchors import warm_anchor
from .attempt import Attempt, Outcome
from .examination import lowest_seen
from .feasibility import scaled_violations
from .loop import by_newton, minimise
from .settings import SETTINGS


class WarmStart(Iterate):
    """A point with multipliers. One that comes from a solve of the same problem brings its scaling and active set."""

    scaling: Scaling | None = None
    active: Array | None = None
    """Which variables and rows were at a limit. They are first tried there, though it has moved."""


def solve_simultaneously(
    problem: Canonical,
    warm: WarmStart | None,
    run: Run,
    name: str = "simultaneous",
    steps: int = SETTINGS.steps,
    second_starts: bool = False,
    stays_near: bool = False,
) -> Result:
    """A local minimum from `warm`, or else from the problem's start, in at most about `steps` steps."""
    presolved = Presolved(problem, None if warm is None else warm.x)
    if presolved.conflict:
        message = diagnosis.excluded_limits(problem, presolved.conflict)
        return failure(problem, Iterate.cold(problem, problem.x0), Status.INFEASIBLE, message)
    attempt, solvable = Attempt.of(presolved.problem, run, name, steps), presolved.problem
    start = (
        Iterate.cold(problem, problem.x0)
        if warm is None
        else Iterate(warm.x, *presolved.forward(warm.lam_x, warm.lam_g))
    )
    start = start._replace(x=clipped(start.x, solvable.lbx, solvable.ubx))
    attempt.seen.append((attempt.cost(start.x), start.x))
    scaling, first_stage = None, len(run.stages)
    run.latest = None
    try:
        scaling = warm.scaling if warm else None
        run.check_steps(1)
        scaling = scaling or fallbacks.first_scaling(attempt, start.x, solved=warm is not None)
        if warm is None:
            outcome = fallbacks.from_cold(attempt, start.x, scaling, SETTINGS.gentleness**2 if stays_near else 1.0)
        else:
            outcome = _from_warm(attempt, start, scaling, warm.active)
        if outcome.verdict:
            outcome = fallbacks.pin_to_bounds(attempt, outcome) or outcome
        if second_starts and outcome.verdict and diagnosis.may_be_local(solvable, outcome):
            outcome = _from_other_starts(attempt, scaling, outcome)
        elif second_starts and outcome.result and outcome.has_idle_variable and warm is None:
            other = fallbacks.centre_first(attempt, scaling)
            outcome = other if other and other.result and other.result.f < outcome.result.f else outcome
        if (result := outcome.result) is None:
            assert outcome.verdict
            verdict = outcome.verdict(presolved.stated, _stated(presolved, outcome.iterate))
            return _failure(presolved, attempt, scaling, outcome.iterate, *verdict)
    except Halt as halt:
        last = run.latest() if run.latest else start
        if len(run.stages) > first_stage and run.stages[-1].name == "least violation":
            last = Iterate.cold(problem, run.stages[-1].x[-1][: start.x.size])
        # A loop that got its own start back would never move on.
        attempt.seen[:] = [point for point in attempt.seen if warm is None or point[1] is not start.x]
        return _cut_short(_failure(presolved, attempt, scaling, last, halt.status, halt.message))
    if presolved.problem is problem:
        return result
    if (row := presolved.broken_row(result.x, result.g)) is not None:
        return _failure(
            presolved, attempt, scaling, outcome.iterate, Status.STALLED, diagnosis.not_linear(problem, row)
        )
    lam_x, lam_g = presolved.back(*result._iterate())
    return replace(result, lam_x=lam_x, lam_g=lam_g, _problem=problem)


def _from_warm(attempt: Attempt, start: Iterate, scaling: Scaling, active: Array | None) -> Outcome:
    problem, system = attempt.problem, KKTSystem(attempt.problem, scaling)
    if outcome := by_newton(attempt, system, start.x, unknowns_at(system, start, active), is_warm=True):
        return outcome
    system = KKTSystem(problem, choose_scaling(problem, start.x, scaling, solved=True))
    return minimise(attempt, warm_anchor(system, start))


def _from_other_starts(attempt: Attempt, scaling: Scaling, failed: Outcome) -> Outcome:
    """The first that succeeds. A conflict does not stand if another start has left far less of the violation."""

    def violation(outcome: Outcome) -> float:
        return total(scaled_violations(attempt.problem, outcome.iterate.x, scaling))

    for other in fallbacks.second_starts(attempt, scaling):
        if other.result:
            return other
        if failed.verdict is diagnosis.conflict and violation(other) < SETTINGS.restored**2 * violation(failed):
            failed = other
    return failed


def _failure(
    presolved: Presolved, attempt: Attempt, scaling: Scaling | None, last: Iterate, status: Status, message: str
) -> Result:
    """Its point is the feasible one of lowest cost that the search has seen, or else the last."""
    x = None if status in (Status.INFEASIBLE, Status.UNBOUNDED) or not scaling else lowest_seen(attempt, scaling)
    if x is not None and not np.array_equal(x, last.x):
        last, message = last._replace(x=x), f"{message} The result holds the lowest feasible point that was seen."
    stated, is_cut_short = _stated(presolved, last), status in (Status.LIMIT, Status.STOPPED)
    result = failure(presolved.original, stated, status, message, scaling if is_cut_short else None)
    # The multipliers of the least violation say what is in conflict, and have nothing to do with the cost.
    return replace(result, lam_x=stated.lam_x, lam_g=stated.lam_g) if status is Status.INFEASIBLE else result


def _cut_short(result: Result) -> Result:
    if result.status is Status.INVALID_NUMBER or not (broken := result._broken).size:
        return result
    worst = result._violation(broken[0])
    more = f", and {broken.size - 1} more of the constraints" * (broken.size > 1)
    return replace(result, message=f"{result.message} This point breaks {worst.name} by {worst.amount:.1e}{more}.")


def _stated(presolved: Presolved, iterate: Iterate) -> Iterate:
    """With the multipliers on the constraints that the user stated."""
    x = clipped(iterate.x, presolved.problem.lbx, presolved.problem.ubx)
    return Iterate(x, *presolved.back(x, iterate.lam_x, iterate.lam_g))
