"""Where the visible terms misjudge the noise of a residual: by too little, or by too much.

Terms that cancel out of sight leave more noise, as in (x + 1e9) − 1e9, and so does an embedded integrator.
"""

import numpy as np

from .._arrays import ROUNDING, Array, largest, scatter
from .._kkt.newton import ACCURACY
from .._kkt.pairs import pairs_on, sides_of
from .._kkt.sampling import nudged
from .._kkt.system import Jacobian, KKTSystem
from .._problem.canonical import Canonical
from .._tracer.linear import solve_square
from .residuals import Measurement

STRETCH = 100.0


def unresolved(problem: Canonical, measurement: Measurement) -> Array:
    """The variables whose rounding error spans features of the model, so that it excuses any residual.

    Over many times that error, the residuals should change by far more than they are.
    """
    (x, _, lam_g), evaluator, n = measurement.iterate, problem.evaluator, measurement.iterate.x.size
    move = nudged(problem, x, STRETCH * ROUNDING * x * scatter(n) * ((problem.lbx < x) & (x < problem.ubx))) - x
    here, there = (np.concatenate(evaluator.first(at, problem.p, 1.0, lam_g)[:0:-1]) for at in (x, x + move))
    rows, columns = evaluator.places
    nonzeros = evaluator.second(x, problem.p, 1.0, lam_g)
    terms, mirrored = nonzeros * move[columns], nonzeros * (rows < n) * (rows != columns)
    linear = np.bincount(rows, terms, here.size) + np.bincount(columns, mirrored * move[rows % n], here.size)
    defects = measurement.defects
    blurred = (np.abs(linear) > 10 * defects) & (np.abs(there - here) < 3 * defects)
    blurred &= defects > ROUNDING * measurement.terms.balanced  # a smaller residual needs no excuse
    return np.bincount(columns, blurred[rows] & (terms != 0), n) > 0


def is_noise(system: KKTSystem, unknowns: Array, measurement: Measurement, tolerance: float) -> bool:
    """Whether the exact solution is within a small Newton correction of a point that misses the certificate.

    The correction must remove every residual in the linear model, with the same active set, which no correction
    does for constraints in conflict. Stretched far beyond the noise, it must then change the model's own residuals
    as the linear model says, which fails at a point that only looks close in its units.
    """
    terms, lower, upper = measurement.terms, system.lower, system.upper
    if (
        terms.is_capped
        or not np.all(measurement.defects <= tolerance * terms.total)
        or measurement.profits_from_rounding(tolerance)
    ):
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
    missed, corrected = np.abs(residual) > allowed, pairs_on(sides, unknowns - correction, lower, upper)
    if np.all((np.abs(system.residual(*corrected[:2])) < np.abs(residual) / STRETCH**2)[missed]) and missed.any():
        return False  # no noise, but an iteration that ended too soon
    ends = [pairs_on(sides, unknowns + sign * STRETCH * correction, lower, upper) for sign in (1, -1)]
    response = (system.residual(*ends[0][:2]) - system.residual(*ends[1][:2])) / (2 * STRETCH * residual)
    return bool(np.all(response[missed] > 0.5))
