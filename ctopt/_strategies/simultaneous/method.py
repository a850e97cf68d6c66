"""From a start to a verdict: presolve, then one remedy after another until no symptom is left."""

from collections import Counter
from dataclasses import replace

from ..._kkt.scaling import Scaling
from ..._kkt.system import Iterate
from ..._problem.presolve import Presolved
from ..._problem.problem import Problem
from ..._results.records import Status
from ..._results.result import Result
from ..._results.verdict import failure
from ..run import Halt, Run
from . import diagnosis, remedies
from .search import Search
from .symptoms import Finding, Symptom

STEPS = 2000


class WarmStart(Iterate):
    """A point with multipliers. One that comes from a solve of the same problem brings its scaling."""

    scaling: Scaling | None = None


def solve_simultaneously(
    problem: Problem, warm: WarmStart | None, run: Run, name: str = "simultaneous", steps: int = STEPS
) -> Result:
    """A local minimum from `warm`, or else from the problem's start, in at most about `steps` steps."""
    presolved = Presolved(problem if warm is None else problem._variant(problem._functions, x0=warm.x))
    if presolved.conflict:
        message = diagnosis.excluded_limits(problem, presolved.conflict)
        return failure(problem, Iterate.cold(problem, problem.x0), Status.INFEASIBLE, message)
    search = Search(presolved.problem, run, name, steps, cure, warm and warm.scaling)
    if warm is None:
        first = Finding(Symptom.COLD_START, Iterate.cold(problem, search.start))
    else:
        first = Finding(Symptom.WARM_START, Iterate(search.start, *presolved.forward(warm.lam_x, warm.lam_g)))
    try:
        result = cure(search, first)
    except Halt as halt:
        result = _failure(search, search.latest(), halt.status, halt.message)
    lam_x, lam_g = presolved.back(result.x, result.lam_x, result.lam_g)
    if not result.success:
        return failure(problem, Iterate(result.x, lam_x, lam_g), result.status, result.message)
    return result if result._problem is problem else replace(result, lam_x=lam_x, lam_g=lam_g, _problem=problem)


def cure(search: Search, finding: Finding) -> Result:
    """Apply to each finding the first of its remedies that is not used up and that leads somewhere."""
    uses: Counter[tuple[Symptom, int]] = Counter()
    while finding.symptom is not Symptom.NONE:
        for place, remedy in enumerate(remedies.REMEDIES.get(finding.symptom, ())):
            if uses[finding.symptom, place] < remedy.times and (found := remedy.apply(search, finding)):
                uses[finding.symptom, place] += 1
                finding = found
                break
        else:
            return _failure(search, finding.iterate, *diagnosis.verdict(search.problem, search.first_scaling, finding))
    assert finding.result
    return finding.result


def _failure(search: Search, last: Iterate, status: Status, message: str) -> Result:
    """Its point is the feasible one of lowest cost that the search has seen, or else the last."""
    x = None if status in (Status.INFEASIBLE, Status.UNBOUNDED) else search.lowest_seen()
    return failure(search.problem, last if x is None else last._replace(x=x), status, message)
