"""The step to s = 0, by Newton's method on the KKT conditions themselves, and the certificate after it."""

from ..._arrays import Array
from ..._kkt.newton import iterate_at, polish, settle
from ..._kkt.scaling import choose_scaling
from ..._results.result import Result
from ..._results.verdict import certify, certify_interior, certify_near, measured
from .homotopy import Point, iterate_of, pairs_of
from .settings import SETTINGS


def landed(point: Point, to_end: Array, tolerance: float) -> Result | None:
    """With the active set that the step `to_end` shows."""
    system = point.layout.system
    unknowns = point.unknowns_toward(to_end, SETTINGS.margin)
    if point.layout.has_pins:
        unknowns += pairs_of(point)[1] * (system.is_fixed & system.is_variable)
    polished = polish(system, unknowns, tolerance, SETTINGS.patience, tentative=True)
    result = certify(system, polished, tolerance, is_probed=True)
    if result is None and polished.close:  # the scaling of the anchor may be too coarse for this point
        iterate = iterate_at(system, polished.unknowns)
        scaling = choose_scaling(system.problem, iterate.x, system.scaling, solved=True)
        if scaling.differs_from(system.scaling):
            result = certify_near(system.problem, iterate, tolerance, scaling)
    return result


def affordable_barrier(point: Point, share: float) -> float:
    """The μ at which the slacks leave unused half of this `share` of the cost's change."""
    system = point.layout.system
    terms = measured(system.problem, iterate_of(point), system.scaling).terms
    return terms.allowed_cost(share) / system.scaling.cost_unit / point.layout.sides / 2


def stayed(point: Point, tolerance: float, share: float) -> tuple[Result | None, bool]:
    """Where Newton's method cannot choose an active set, the curve's own point may be within the tolerance.

    Also whether the barrier costs at most this `share` of the cost's change.
    """
    layout, (values, multipliers) = point.layout, pairs_of(point)
    system = layout.system
    measurement = measured(system.problem, system.iterate(values, multipliers), system.scaling)
    result = certify_interior(system, measurement, values + multipliers, tolerance, share)
    if not (result or measurement.is_feasible):
        values = settle(system, values, multipliers, layout.is_ranged / (1 + point.stiffness()))
        measurement = measured(system.problem, system.iterate(values, multipliers), system.scaling)
        result = certify_interior(system, measurement, values + multipliers, tolerance, share)
    return result, measurement.is_cheap(tolerance, share)
