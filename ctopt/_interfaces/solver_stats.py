"""What `stats()` returns, in the words of CasADi's IPOPT."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, clipped, largest
from .._problem.canonical import Canonical
from .._results.records import Progress, Status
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
    history = History(problem, None)
    for x in points:
        history.add(x)
    return history.stats()["iterations"]


class History:
    """A callback that keeps the cost and the violation at each point, before it calls the user's."""

    def __init__(self, problem: Canonical, callback: Callable[[Progress], Any] | None) -> None:
        self._problem, self._callback = problem, callback
        self._costs: list[float] = []
        self._violations: list[float] = []

    def __call__(self, progress: Progress) -> Any:
        self.add(progress.x)
        return self._callback and self._callback(progress)

    def add(self, x: Array) -> None:
        problem = self._problem
        f, g, _ = problem.evaluator.first(x, problem.p, 1.0, 0.0)
        self._costs.append(f)
        self._violations.append(largest(g - clipped(g, problem.lbg, problem.ubg)))

    def stats(self) -> dict[str, Any]:
        """Those of a solve that has not ended."""
        iterations = {"obj": list(self._costs), "inf_pr": list(self._violations)}
        return {
            "success": False,
            "return_status": "unset",
            "unified_return_status": "SOLVER_RET_UNKNOWN",
            "iter_count": len(self._costs) - 1,
            "iterations": iterations | {name: [np.nan] * len(self._costs) for name in _WITHOUT_MEANING},
        }
