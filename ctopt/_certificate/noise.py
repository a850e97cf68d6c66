"""Residuals that are the noise of evaluating the model, although its visible terms do not explain them.

Terms that cancel out of sight leave such noise, as in (x + 1e9) − 1e9, and so does an embedded integrator.
"""

import numpy as np

from .._arrays import Array, largest
from .._kkt.newton import ACCURACY
from .._kkt.pairs import pairs_on, sides_of
from .._kkt.system import Jacobian, KKTSystem
from .._tracer.linear import solve_square
from .residuals import Measurement

STRETCH = 100.0


def is_noise(system: KKTSystem, unknowns: Array, measurement: Measurement, tolerance: float) -> bool:
    """Whether the exact solution is within a small Newton correction of a point that misses the certificate.

    The correction must remove every residual in the linear model, with the same active set, which no correction
    does for constraints in conflict. Stretched far beyond the noise, it must then change the model's own residuals
    as the linear model says, which fails at a point that only looks close in its units.
    """
    terms, lower, upper = measurement.terms, system.lower, system.upper
    if terms.swamped or not np.all(measurement.defects <= tolerance * terms.total) or measurement.cheats(tolerance):
        return False
    sides = sides_of(unknowns, lower, upper)
    pairs = pairs_on(sides, unknowns, lower, upper)
    residual, allowed = system.residual(*pairs[:2]), terms.allowed(tolerance) * system.residual_scales
    jacobian = Jacobian(system, system.matrix(*pairs[:2]), pairs)
    correction = solve_square(jacobian, residual, ACCURACY, allowed)
    removed = np.abs(jacobian.multiply(correction) - residual) <= allowed + np.abs(residual) / STRETCH
    move = largest(correction * pairs.value_slopes / np.maximum(np.abs(pairs.values), 1.0))
    if not (
        removed.all() and move <= STRETCH * tolerance and np.all(sides_of(unknowns - correction, lower, upper) == sides)
    ):
        return False
    ends = [pairs_on(sides, unknowns + sign * STRETCH * correction, lower, upper) for sign in (1, -1)]
    response = (system.residual(*ends[0][:2]) - system.residual(*ends[1][:2])) / (2 * STRETCH * residual)
    return bool(np.all(response[np.abs(residual) > allowed] > 0.5))
