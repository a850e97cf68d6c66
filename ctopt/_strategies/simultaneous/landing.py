"""The step to s = 0, by Newton's method on the KKT conditions themselves, and the certificate after it."""

from ..._arrays import Array
from ..._certificate.limits import MARGIN
from ..._kkt.newton import iterate_at, polish, settle
from ..._kkt.scaling import choose_scaling
from ..._results.result import Result
from ..._results.verdict import certify, certify_interior, certify_near, measured
from .homotopy import Point, pairs_of
from .settings import SETTINGS


def landed(point: Point, to_end: Array, tolerance: float) -> Result | None:
    """With the active set that the step `to_end` shows."""
    system = point.layout.system
    unknowns = point.unknowns_toward(to_end, SETTINGS.margin)
    if point.layout.has_pins:
        unknowns += pairs_of(point)[1] * (system.is_fixed & system.is_variable)
    polished = polish(system, unknowns, tolerance, SETTINGS.patience, tentative=True)
    result = certify(system, polished, tolerance)
    if result is None and polished.close:  # the scaling of the anchor may be too coarse for this point
        iterate = iterate_at(system, polished.unknowns)
        scaling = choose_scaling(system.problem, iterate.x, system.scaling, solved=True)
        if scaling.differs_from(system.scaling):
            result = certify_near(system.problem, iterate, tolerance, scaling)
    return result


def stayed(point: Point, tolerance: float) -> tuple[Result | None, bool]:
    """Where Newton's method cannot choose an active set, the curve's own point may be within the tolerance.

    Also whether the barrier costs little enough there.
    """
    layout, (values, multipliers) = point.layout, pairs_of(point)
    system = layout.system
    measurement = measured(system.problem, system.iterate(values, multipliers), system.scaling)
    is_cheap = measurement.is_cheap(tolerance, MARGIN * tolerance)
    result = certify_interior(system, measurement, values + multipliers, tolerance)
    if result or measurement.is_feasible or not is_cheap:
        return result, is_cheap
    give = layout.is_ranged / (1 + point.stiffness())
    values = settle(system, values, multipliers, give)
    measurement = measured(system.problem, system.iterate(values, multipliers), system.scaling)
    return certify_interior(system, measurement, values + multipliers, tolerance), is_cheap
