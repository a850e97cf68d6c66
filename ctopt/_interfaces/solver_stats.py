"""What `stats()` returns, in the words of CasADi's IPOPT."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import clipped, largest
from .._results.records import Status
from .._results.result import Result, attached
from .options import RETURN_STATUS, timed_out

_UNIFIED = {
    Status.CONVERGED: "SOLVER_RET_SUCCESS",
    Status.LIMIT: "SOLVER_RET_LIMITED",
    Status.INVALID_NUMBER: "SOLVER_RET_NAN",
    Status.INFEASIBLE: "SOLVER_RET_INFEASIBLE",
}
_WITHOUT_MEANING = "inf_du", "mu", "d_norm", "regularization_size", "alpha_pr", "alpha_du"


class Effort(NamedTuple):
    wall: float
    processor: float
    firsts: int
    seconds: int
    """The evaluations of first and of second derivatives."""


def stats(result: Result, effort: Effort) -> dict[str, Any]:
    """What ctopt does not measure, or does not have, is NaN."""
    calls = dict.fromkeys(("nlp_f", "nlp_g", "nlp_grad_f"), effort.firsts)
    calls |= dict.fromkeys(("nlp_jac_g", "nlp_hess_l"), effort.seconds) | {"nlp_grad": 0, "callback_fun": 0}
    return {
        "success": result.success,
        "return_status": "Maximum_WallTime_Exceeded" if timed_out(result) else RETURN_STATUS[result.status],
        "unified_return_status": _UNIFIED.get(result.status, "SOLVER_RET_UNKNOWN"),
        "iter_count": result.steps,
        "iterations": _iterations(result),
        **{f"n_call_{name}": count for name, count in (calls | {"total": 1}).items()},
        **{f"t_{clock}_{name}": np.nan for name in calls for clock in ("proc", "wall")},
        "t_wall_total": effort.wall,
        "t_proc_total": effort.processor,
        "status": result.status.value,
        "message": result.message,
    }


def _iterations(result: Result) -> dict[str, list[float]]:
    problem = attached(result._problem, "stats")
    points = [own.x[0] for own in result.stages[:1]] + [x for own in result.stages for x in own.x[1:]] or [result.x]
    costs, violations = [], []
    for x in points:
        f, g, _ = problem.evaluator.first(x, problem.p, 1.0, 0.0)
        costs.append(f)
        violations.append(largest(g - clipped(g, problem.lbg, problem.ubg)))
    return {"obj": costs, "inf_pr": violations} | {name: [np.nan] * len(points) for name in _WITHOUT_MEANING}
