"""From a problem to a Result: presolve, one search, and the way back to the user's terms."""

from dataclasses import replace

import numpy as np

from ..._arrays import Array, clipped
from ..._kkt.scaling import Scaling
from ..._kkt.system import Iterate
from ..._problem.canonical import Canonical
from ..._problem.presolve import Presolved
from ..._results.records import Status
from ..._results.result import Result
from ..._results.verdict import failure
from ..run import Halt, Run
from . import diagnosis, remedies
from .search import Search
from .symptoms import Finding, Symptom

STEPS = 2000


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
    steps: int = STEPS,
    second_starts: bool = False,
    stays_near: bool = False,
) -> Result:
    """A local minimum from `warm`, or else from the problem's start, in at most about `steps` steps."""
    presolved = Presolved(problem, None if warm is None else warm.x)
    if presolved.conflict:
        message = diagnosis.excluded_limits(problem, presolved.conflict)
        return failure(problem, Iterate.cold(problem, problem.x0), Status.INFEASIBLE, message)
    search = Search(presolved.problem, problem.x0 if warm is None else warm.x, run, name, steps)
    finding, search.stays_near = search.cold_start(), stays_near
    if warm is not None:
        search.scaling, search.warm, search.was_active = warm.scaling, True, warm.active
        finding = Finding(Symptom.WARM_START, Iterate(search.start, *presolved.forward(warm.lam_x, warm.lam_g)))
    try:
        finding = remedies.cure(search, finding, remedies.WITH_SECOND_STARTS if second_starts else remedies.REMEDIES)
        if (result := finding.result) is None:
            assert finding.verdict
            verdict = finding.verdict(presolved.stated, _stated(presolved, finding.iterate))
            return _failure(presolved, search, finding.iterate, *verdict)
    except Halt as halt:
        return _failure(presolved, search, search.latest(), halt.status, halt.message)
    if presolved.problem is problem:
        return result
    if (row := presolved.broken_row(result.x, result.g)) is not None:
        return _failure(presolved, search, finding.iterate, Status.STALLED, diagnosis.not_linear(problem, row))
    lam_x, lam_g = presolved.back(*result._iterate())
    return replace(result, lam_x=lam_x, lam_g=lam_g, _problem=problem)


def _failure(presolved: Presolved, search: Search, last: Iterate, status: Status, message: str) -> Result:
    """Its point is the feasible one of lowest cost that the search has seen, or else the last."""
    x = None if status in (Status.INFEASIBLE, Status.UNBOUNDED) else search.lowest_seen()
    if x is not None and not np.array_equal(x, last.x):
        last, message = last._replace(x=x), f"{message} The result holds the lowest feasible point that was seen."
    return failure(presolved.original, _stated(presolved, last), status, message)


def _stated(presolved: Presolved, iterate: Iterate) -> Iterate:
    """With the multipliers on the constraints that the user stated."""
    x = clipped(iterate.x, presolved.problem.lbx, presolved.problem.ubx)
    return Iterate(x, *presolved.back(x, iterate.lam_x, iterate.lam_g))
