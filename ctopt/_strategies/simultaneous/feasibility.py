"""The problem of least violation, whose minima are feasible points or else show a local conflict."""

import numpy as np

from ..._arrays import Array
from ..._kkt.scaling import choose_scaling
from ..._kkt.system import Iterate
from ..._problem.problem import Problem
from ..._problem.symbols import Names
from ..._results.result import Result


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


def magnified(auxiliary: Problem, result: Result, factor: float) -> tuple[Problem, Iterate]:
    """The same problem and point with the violations in units that are smaller by `factor`."""
    n, m = auxiliary.x0.size - auxiliary.lbg.size, auxiliary.lbg.size
    p, x = auxiliary.p.copy(), result.x.copy()
    p[p.size - m :] /= factor
    x[n:] *= factor
    return auxiliary._variant(auxiliary._functions, p=p, x0=x), Iterate(
        x, result.lam_x * factor**2, result.lam_g * factor**2
    )
