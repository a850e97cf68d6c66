"""Residuals that are the noise of evaluating the model, although its visible terms do not explain them.

Terms that cancel out of sight leave such noise, as in (x + 1e9) − 1e9, and so does an embedded integrator.
"""

import numpy as np

from .._arrays import Array, largest
from .._kkt.newton import ACCURACY, Polished
from .._kkt.pairs import pairs_on, sides_of
from .._kkt.system import KKTSystem
from .._tracer.linear import solve_square

STRETCH = 100.0


def is_noise(system: KKTSystem, polished: Polished, unmet: Array, tolerance: float) -> bool:
    """Whether Newton's correction, stretched far beyond the noise, changes the unmet equations as it should.

    Then the exact solution is within that correction. A conflict between constraints fails this test, as no
    correction removes it, and so does a point that is far off in units which make its residual look small.
    """
    if polished.jacobian is None:
        return False
    unknowns, lower, upper = polished.unknowns, system.lower, system.upper
    sides = sides_of(unknowns, lower, upper)
    residual = system.residual(*pairs_on(sides, unknowns, lower, upper)[:2])
    correction = solve_square(polished.jacobian, residual, ACCURACY)
    pairs = pairs_on(sides, unknowns, lower, upper)
    if not largest(correction * pairs.value_slopes / np.maximum(np.abs(pairs.values), 1.0)) <= 100 * tolerance:
        return False
    step = STRETCH * correction
    ahead, behind = (system.residual(*pairs_on(sides, unknowns + move, lower, upper)[:2]) for move in (step, -step))
    response = (ahead - behind) / (2 * STRETCH * residual)
    return bool(np.all(response[unmet] > 0.5))
