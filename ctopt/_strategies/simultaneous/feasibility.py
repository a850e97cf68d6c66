"""The problem of least violation, whose minima are feasible points or else show a local conflict."""

import numpy as np

from ..._arrays import Array, largest
from ..._kkt.scaling import choose_scaling
from ..._kkt.system import Iterate
from ..._problem.problem import Problem
from ..._problem.symbols import Names
from ..._results.result import Result

CONFLICTING = 1e-6  # a least violation below this, in scaled rows, may be owed to a degenerate feasible set


def least_violation(problem: Problem, x: Array) -> Problem:
    """Its variables are x and then the scaled violation of each row."""
    units = choose_scaling(problem, x).units[x.size :]
    g = problem._functions.model(x, problem.p)[1].full().ravel()
    free = np.full(g.size, np.inf)
    return problem._variant(
        problem._functions.elastic,
        x0=np.append(x, np.nan_to_num((g - g.clip(problem.lbg, problem.ubg)) / units)),
        x_scale=np.append(problem.x_scale, np.ones(g.size)),
        p=np.append(problem.p, units),
        lbx=np.append(problem.lbx, -free),
        ubx=np.append(problem.ubx, free),
        x_names=Names(x.size + g.size, lambda: [*problem.x_names, *problem.g_names]),
    )


def read_outcome(problem: Problem, result: Result) -> tuple[Iterate, bool]:
    """The point in the original problem's terms, and whether its violation is too large to be zero."""
    n = problem.x0.size
    return Iterate(result.x[:n], result.lam_x[:n], result.lam_g), largest(result.x[n:]) > CONFLICTING
