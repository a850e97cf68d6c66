"""The problem of least violation, whose minima are feasible points or else show a local conflict."""

import numpy as np

from ..._arrays import Array, clipped
from ..._kkt.scaling import Scaling, choose_scaling
from ..._problem.problem import Problem
from ..._problem.symbols import Names


def least_violation(problem: Problem, x: Array, scaling: Scaling) -> tuple[Problem, Scaling]:
    """Its variables are x and then the scaled violation of each row. Its scaling keeps the units of x."""
    units = scaling.units[x.size :]
    g = problem._functions.evaluator.first(x, problem.p, 1.0, 0.0)[1]
    free, ones = np.full(g.size, np.inf), np.ones(g.size)
    auxiliary = problem._variant(
        problem._functions.elastic,
        x0=np.append(x, np.nan_to_num((g - clipped(g, problem.lbg, problem.ubg)) / units)),
        x_scale=np.append(problem.x_scale, ones),
        _given_scale=0.0,
        p=np.append(problem.p, units),
        lbx=np.append(problem.lbx, -free),
        ubx=np.append(problem.ubx, free),
        x_names=Names(x.size + g.size, lambda: [*problem.x_names, *problem.g_names]),
    )
    former = Scaling(np.empty(0), np.append(scaling.units[: x.size], ones), 1.0, np.append(scaling.gains, ones))
    return auxiliary, choose_scaling(auxiliary, auxiliary.x0, former, fit=False)
