"""`solve`: its arguments, and the choice of method."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, largest
from .._kkt.newton import iterate_at, polish, unknowns_at
from .._kkt.scaling import choose_scaling
from .._kkt.system import Iterate, KKTSystem
from .._problem.canonical import Canonical
from .._problem.numbers import finite_vector
from .._problem.problem import Problem, canonical_of
from .._results.records import Status
from .._results.result import Result
from .._results.verdict import certify, failure
from .run import Callback, Halt, Run
from .simultaneous.method import WarmStart, solve_simultaneously
from .successive.method import Successive, solve_successively

NEWTON_PATIENCE = 20
AT_LIMIT = 1e-12  # in units


def solve(
    problem: Problem,
    method: str | Successive = "auto",
    x0: Any = None,
    p: Any = None,
    warm_start: Any = None,
    tol: float = 1e-8,
    max_time: float | None = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    *,
    max_steps: int | None = None,
) -> Result:
    """Find a local minimum. A solve that fails returns a Result that says why.

    `method` is "simultaneous"; "auto", which is that with further starts if it fails; the paper's
    method, as "successive" or a `Successive`; or "newton", for the KKT point of any kind beside a close start.
    `x0` and `p` replace the problem's own. `warm_start` is an
    earlier Result, or a dict with "x", "lam_x" and "lam_g". The dict may have an "x_scale" too, with the sizes
    that a related solution has shown, which are then kept. `max_time` is in seconds. `progress` forces the
    bar on or off. `callback` gets a `Progress` after each step, and returns True to stop. A solve that is cut short,
    as by `max_steps`, returns the point that it has reached, within its bounds and with its multipliers.
    """
    canonical = canonical_of(problem, "solve")
    if x0 is not None or p is not None:
        canonical = canonical.replace(x0=x0, p=p)
    return solved(
        canonical,
        method,
        warm_start,
        Run(tol, max_time, progress, callback, max_steps=max_steps),
        keep_x0=x0 is not None,
    )


def solved(problem: Canonical, method: str | Successive, warm_start: Any, run: Run, keep_x0: bool = False) -> Result:
    """One whole solve, in a `run` that has not been entered."""
    problem = sized(problem, warm_start)
    problem.functions.count_solves()
    with run:
        run.problem = problem
        warm = None if warm_start is None else read_warm_start(problem, warm_start, keep_x0)
        result = find_point(problem, method, warm, run)
        is_late = result.status is Status.LIMIT and run.seconds_left <= 0
        return replace(result, stages=tuple(run.stages), counts=run.counts, _is_out_of_time=is_late)


def find_point(problem: Canonical, method: str | Successive, warm: WarmStart | None, run: Run) -> Result:
    result, least = _by_method(problem, method, warm, run), min(problem.least_absent.values())
    if (
        least < np.inf
        and result.status in (Status.CONVERGED, Status.UNBOUNDED)
        and largest(np.append(result.x, result.g)) > least
    ):
        note = f"A bound of {least:g} counts as none, and this point is larger. If it is meant, choose a larger unit."
        return (
            replace(result, status=Status.STALLED, message=note)
            if result.success
            else replace(result, message=f"{result.message} {note}")
        )
    return result


def _by_method(problem: Canonical, method: str | Successive, warm: WarmStart | None, run: Run) -> Result:
    if isinstance(method, Successive) or method == "successive":
        settings = method if isinstance(method, Successive) else Successive()
        return solve_successively(problem if warm is None else problem.replace(x0=warm.x), settings, run)
    if method == "newton":
        return _nearest(problem, warm or Iterate.cold(problem, problem.x0), run)
    if method not in ("auto", "simultaneous"):
        raise ValueError(
            f"method must be 'auto', 'simultaneous', 'successive', 'newton' or a Successive, not {method!r}."
        )
    return solve_simultaneously(problem, warm, run, second_starts=method == "auto")


def _nearest(problem: Canonical, start: Iterate, run: Run) -> Result:
    system = KKTSystem(problem, choose_scaling(problem, start.x, solved=True))
    run.reach(lambda: start)

    def before_factors(unknowns: Array) -> None:
        run.reach(lambda: iterate_at(system, unknowns))
        run.begin_step()

    try:
        polished = polish(system, unknowns_at(system, start), run.tolerance, NEWTON_PATIENCE, False, before_factors)
        result = certify(system, polished, run.tolerance)
    except Halt as halt:
        return failure(problem, run.latest() if run.latest else start, halt.status, halt.message)
    message = "Newton's method did not converge from this start. It needs a close one, with multipliers."
    return result or failure(problem, start, Status.STALLED, message)


def sized(problem: Canonical, warm_start: Any) -> Canonical:
    """With the sizes that the warm start brings, if it does."""
    has_sizes = isinstance(warm_start, Mapping) and "x_scale" in warm_start
    return problem.with_sizes(warm_start["x_scale"]) if has_sizes else problem


def read_warm_start(problem: Canonical, given: Any, keep_x0: bool = False) -> WarmStart:
    parts = given if isinstance(given, Mapping) else {key: getattr(given, key, None) for key in WarmStart._fields}
    if parts.get("x") is None:
        raise TypeError(f"warm_start must be a Result or a dict with 'x', not {type(given).__name__}.")
    if isinstance(given, Result) and (given.x.size, given.g.size) != (problem.x0.size, problem.lbg.size):
        raise ValueError(
            f"warm_start has {given.x.size} variables and {given.g.size} rows, "
            f"but the problem has {problem.x0.size} and {problem.lbg.size}."
        )
    warm = WarmStart(
        problem.x0 if keep_x0 else finite_vector("warm_start's x", parts["x"], problem.x_names),
        finite_vector("warm_start's lam_x", parts.get("lam_x"), problem.x_names),
        finite_vector("warm_start's lam_g", parts.get("lam_g"), problem.g_names),
    )
    if isinstance(given, Result) and given._problem and given._problem.functions is problem.functions:
        warm.scaling, warm.active = given._scaling, _active(given._problem, given)
    return warm


def _active(problem: Canonical, result: Result) -> Array:
    """An interior solution has small multipliers on limits that it has not reached."""
    values, multipliers = np.concatenate((result.x, result.g)), np.concatenate((result.lam_x, result.lam_g))
    lower, upper = problem.limits()
    gaps = np.where(multipliers > 0, upper - values, values - lower)
    return gaps <= (AT_LIMIT * result._scaling.units if result._scaling else 0.0)
