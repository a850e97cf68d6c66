"""`--compare` for Pyomo. Without an ipopt program on the path, the IPOPT in CasADi answers."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common import Executable
from pyomo.opt import check_optimal_termination

from .._kkt.system import Iterate
from .._problem.warning import silenced
from .._results.records import Status
from .._results.result import Result
from .._results.verdict import failure
from .compare import run_ipopt
from .options import RETURN_STATUS, Settings
from .pyomo_patch import IPOPT, Ipopt, legacy_run, newer_run, replace_ipopt
from .pyomo_runs import Posed
from .replacements import Replacements
from .survey import Outcome, Survey, attempt

_PASSED_ON = {"tol": float, "max_iter": int, "bound_push": float, "mu_init": float, "hessian_approximation": str}


def watch(survey: Survey, replacements: Replacements) -> None:
    def answer(run: Posed, settings: Settings, options: dict[str, Any]) -> Result:
        ours = attempt(lambda: (settings, run.problem, run.warm_start))
        known = {name: kind(options[name]) for name, kind in _PASSED_ON.items() if options.get(name) is not None}
        theirs = run_ipopt(run.problem, known, x0=run.problem.x0)
        survey.add(str(run.model.name), Outcome(theirs.success, theirs.status, theirs.f, theirs.seconds), ours)
        statuses = {word: status for status, word in RETURN_STATUS.items()}
        status = Status.CONVERGED if theirs.success else statuses.get(theirs.status, Status.STALLED)
        with np.errstate(all="ignore"):
            shell = failure(run.problem, Iterate(theirs.x, theirs.lam_x, theirs.lam_g), status, theirs.status)
        return replace(shell, x=theirs.x, f=theirs.f, lam_x=theirs.lam_x, lam_g=theirs.lam_g)

    def beside(pose: Any) -> Any:
        def solve(original: Any, solver: Any, model: Any, **named: Any) -> Any:
            runs: list[Posed] = []

            def posed() -> tuple[Settings, Any, Any]:
                run, settings, _ = pose(solver, model, named)
                runs.append(run)
                return settings, run.problem, run.warm_start

            ours, began, results = attempt(posed), time.perf_counter(), None
            try:
                return (results := original(solver, model, **named))
            finally:
                survey.add(str(model.name), _outcome(results, runs, time.perf_counter() - began), ours)

        return solve

    if Executable("ipopt").available():
        replacements.wrap(IPOPT, "solve")(beside(legacy_run))
        replacements.wrap(Ipopt, "solve")(
            beside(lambda solver, model, named: newer_run(solver.config(value=named, preserve_implicit=True), model))
        )
    else:
        replace_ipopt(replacements, answer)
        for kind in IPOPT, Ipopt:
            replacements.wrap(kind, "solve")(_without_warnings)


def _without_warnings(original: Any, *given: Any, **named: Any) -> Any:
    with silenced():
        return original(*given, **named)


def _outcome(results: Any, runs: list[Posed], seconds: float) -> Outcome:
    """The cost is that of the values which the model now has."""
    if results is None:
        return Outcome(False, "error", np.nan, seconds)
    condition = getattr(results, "termination_condition", None) or results.solver.termination_condition
    cost = np.nan
    for run in runs:
        numbers = run.converted.numbers()
        x = numbers["x0"] if run.converted.variables else run.problem.x0
        cost = run.problem.evaluator.first(x, numbers["p"], 1.0, 0.0)[0]
    return Outcome(check_optimal_termination(results), condition.name, cost, seconds)
