"""Solutions at which all the terms of an equation vanish, as at a cone's apex, at a zero cost or in a degenerate LP.

Near such a solution a residual stays as large as its own terms, however close the point is.
"""

import numpy as np

from .._arrays import Array, clipped, scatter
from .._kkt.sampling import nudged
from .._kkt.scaling import Scaling, nominal_units, scaling_in
from .._kkt.system import Iterate
from .._problem.canonical import Canonical
from .residuals import Measurement, measure

MARGIN = 1e-2  # the share of the tolerance that applies to a unit, which is a coarser yardstick than the terms


def holds_in_the_limit(
    problem: Canonical, scaling: Scaling, measurement: Measurement, tolerance: float, share: float
) -> bool:
    """Whether each test that fails is within the tolerance of its unit, and passes once what is vanishing is 0.

    A trace is not taken for 0: at 0 its own equation would fail. Nearly dependent equalities never hold to rounding
    error, so an equality may instead be within the tolerance both of its terms and of how far it has moved.
    The slacks may leave this `share` of the cost's change unused.
    """
    (x, lam_x, lam_g), terms, n = measurement.iterate, measurement.terms, measurement.iterate.x.size
    fails = ~(measurement.defects <= terms.allowed_inside(tolerance))
    is_dear = not measurement.is_cheap(tolerance, share)
    if not (is_dear or fails.any()):
        return True
    here = scaling_in(problem, x, scaling.units[:n])  # the units that a steep start gave the functions say nothing here
    cost_unit = min(scaling.cost_unit, here.cost_unit)
    units = np.concatenate((cost_unit / terms.units, np.minimum(scaling.units, here.units)[n:]))
    if fails[n:].any() and not is_dear:
        yardsticks = _yardsticks(problem, measurement)
        fails[n:] &= ~(measurement.defects[n:] <= MARGIN * tolerance * yardsticks * (problem.lbg == problem.ubg))
    if np.any(fails & ~(measurement.defects <= MARGIN * tolerance * units)):
        return False
    if is_dear and not measurement.cost_at_stake <= MARGIN * share * cost_unit:
        return False
    sizes = np.minimum(terms.units, nominal_units(problem, x) / MARGIN)  # or a huge unit would make anything vanish
    for small in (tolerance**0.5, tolerance) if is_dear or fails.any() else ():
        limit = measure(
            problem,
            scaling,
            Iterate(
                x * ((np.abs(x) > small * sizes) | (problem.lbx > 0) | (problem.ubx < 0)),
                lam_x * (np.abs(lam_x) > small * units[:n]),
                lam_g * (np.abs(lam_g) * units[n:] > small * cost_unit),
            ),
        )
        # A row whose terms vanish is on its limit there. One that has room there has only lost a term that is small.
        defects = np.append(limit.defects[:n], limit.g - clipped(measurement.g, problem.lbg, problem.ubg))
        passes = np.abs(defects) <= np.fmax(limit.terms.allowed_inside(tolerance), 0.0)  # the curvature may be infinite
        fails &= ~passes
        is_met = (passes | (limit.defects <= tolerance**0.25 * (terms.total - terms.least)))[
            n:
        ].all()  # or the limit is at infinity
        is_dear = is_dear and not (
            passes[:n].all() and is_met and (not limit.cost_at_stake or limit.is_cheap(tolerance, tolerance))
        )
        if not (is_dear or fails.any()):
            break
    return not (is_dear or fails.any())


def _yardsticks(problem: Canonical, measurement: Measurement) -> Array:
    """How far each row moves over the way that its variables have come, as far as its own values bear that out.

    A sine is steep and goes nowhere. The values are those at a move with random signs, in which the terms may cancel.
    """
    evaluator, x, terms = problem.evaluator, measurement.iterate.x, measurement.terms
    assert measurement.nonzeros is not None
    ways = np.minimum(np.abs(x - problem.x0), terms.units)
    slopes = np.abs(evaluator.split(measurement.nonzeros)[1])
    linear = np.bincount(evaluator.jacobian_rows, slopes * ways[evaluator.jacobian_columns], problem.lbg.size)
    there = evaluator.first(nudged(problem, x, MARGIN * terms.units * scatter(x.size)), problem.p, 1.0, 0.0)[1]
    seen = np.abs(there - measurement.g) / MARGIN**2
    return np.minimum(np.minimum(linear + terms.least[x.size :], terms.total[x.size :]), seen)
