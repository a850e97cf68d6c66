"""The way down from a KKT point that is not a strict minimum."""

import numpy as np

from ..._arrays import Array, dot
from ..._certificate.curvature import FLAT, Curvature, Kind
from ..._kkt.newton import unknowns_at
from ..._kkt.scaling import choose_scaling
from ..._kkt.system import KKTSystem
from ..._problem.problem import Problem
from ..._results.result import Result
from ..._results.verdict import certify_near

DISTANCES = (0.1, 0.01, 0.001)  # in scaled variables
CORRECTIONS = 3
ROUNDING = 1e-13


def reclassified(problem: Problem, result: Result, tolerance: float) -> Result:
    """The same point in a scaling of its own: that of the start may be far too coarse to show its curvature."""
    balanced = certify_near(problem, result._iterate(), tolerance, choose_scaling(problem, result.x, True), 2)
    if balanced and balanced.kind is Kind.MINIMUM:
        return balanced
    return certify_near(problem, result._iterate(), tolerance, factorisations=1) or result


def clear_gain(result: Result, noise: float) -> float:
    """The least fall of the cost that counts. Along negative curvature it need only exceed rounding error."""
    unit = result._scaling.cost_unit if result._scaling else 1.0
    if result.kind is Kind.DEGENERATE:
        return noise * min(unit, max(abs(result.f), 1.0)) + ROUNDING * abs(result.f)
    return ROUNDING * max(unit, abs(result.f))


def way_down(problem: Problem, result: Result) -> Array | None:
    """The lowest of a few points along negative curvature, or else along none, if it is lower than this."""
    if result.kind is Kind.MINIMUM:
        return None
    system = KKTSystem(problem, result._scaling or choose_scaling(problem, result.x))
    curvature = Curvature(system, unknowns_at(system, result._iterate()))
    direction = curvature.flat_direction() if result.kind is Kind.DEGENERATE else curvature.descent()
    if direction is None:
        return None
    pairs, n = curvature.pairs, system.variables
    projection = curvature.jacobian(1 / FLAT**0.5)
    best, lowest = None, result.f - clear_gain(result, 10 * FLAT)
    for distance in (*DISTANCES, *(-distance for distance in DISTANCES)):
        values = pairs.values.copy()
        values[:n] += distance * direction
        for _ in range(CORRECTIONS):  # back onto the active constraints
            violation = system.residual(values, pairs.multipliers)
            violation[:n] = 0.0
            values -= projection.solve(violation) * pairs.value_slopes
        x = system.x(values).clip(problem.lbx, problem.ubx)
        f, g, _ = system.evaluator.first(x, problem.p, 1.0, 0.0)
        lagrangian = f + dot(result.lam_g, g - result.g) + dot(result.lam_x, x - result.x)
        if lagrangian < lowest and np.isfinite(lagrangian):
            best, lowest = x, lagrangian
    return best
