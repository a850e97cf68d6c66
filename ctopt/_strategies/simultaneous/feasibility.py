"""The problem of least violation, whose minima are feasible points or else show a local conflict."""

import numpy as np

from ..._arrays import Array, clipped, largest
from ..._kkt.scaling import Scaling, scaling_in
from ..._kkt.unit_fit import LEAST_UNIT
from ..._problem.canonical import Canonical
from ..._problem.symbols import Names

SLIGHT = 1e-2  # a smaller scaled violation is magnified


def scaled_violations(problem: Canonical, x: Array, scaling: Scaling) -> Array:
    g = problem.evaluator.first(x, problem.p, 1.0, 0.0)[1]
    return np.nan_to_num((g - clipped(g, problem.lbg, problem.ubg)) / scaling.units[x.size :])


def least_violation(problem: Canonical, x: Array, scaling: Scaling) -> tuple[Canonical, Scaling]:
    """Its variables are x and then the scaled violation of each row. All units shrink with a slight violation."""
    violations = scaled_violations(problem, x, scaling)
    zoom = min(largest(violations) / SLIGHT, 1.0) or 1.0
    units, free, ones = zoom * scaling.units, np.full(violations.size, np.inf), np.ones(violations.size)
    auxiliary = problem.variant(
        problem.functions.elastic,
        x0=np.append(x, violations / zoom),
        x_scale=np.append(problem.x_scale, ones),
        given_scale=0.0,
        is_sized=False,
        p=np.append(problem.p, units[x.size :]),
        lbx=np.append(problem.lbx, -free),
        ubx=np.append(problem.ubx, free),
        x_names=Names(units.size, lambda: [*problem.x_names, *problem.g_names]),
    )
    units = np.append(np.maximum(units[: x.size], np.minimum(LEAST_UNIT * np.abs(x), scaling.units[: x.size])), ones)
    return auxiliary, scaling_in(auxiliary, auxiliary.x0, units)
