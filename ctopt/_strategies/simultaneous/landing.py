"""The step to s = 0, by Newton's method on the KKT conditions themselves, and the certificate after it."""

import numpy as np

from ..._arrays import ROUNDING, TINY, Array, dot
from ..._certificate.limits import MARGIN
from ..._certificate.residuals import Measurement
from ..._kkt.newton import iterate_at, polish
from ..._kkt.scaling import choose_scaling
from ..._results.result import Result
from ..._results.verdict import certify, certify_interior, certify_near, measured
from .homotopy import Derivative, Point, iterate_of, pairs_of
from .settings import SETTINGS
from .steps import Linearisation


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
    measurement = measured(system.problem, iterate_of(point), system.scaling)
    return (
        measurement.terms.allowed_cost(share * _nearness(measurement))
        / system.scaling.cost_unit
        / point.layout.sides
        / 2
    )


def _nearness(measurement: Measurement) -> float:
    """Below 1 if the point is far smaller than the way to it, so that a share of that way would hide all of it."""
    x, terms = measurement.iterate.x, measurement.terms
    return min(dot(terms.balanced[: x.size], np.abs(x)) / (SETTINGS.sharpness * terms.cost + TINY), 1.0)


def stayed(here: Linearisation, tolerance: float, is_converging: bool) -> tuple[Result | None, bool]:
    """Where Newton's method cannot choose an active set, the curve's own point may be within the tolerance.

    Each step along a flat direction leaves a violation of higher order. Steps with ever larger ρ remove it and leave
    those directions alone. Also whether the barrier costs little enough, which is less while it `is_converging`.
    """
    point, proximal, system = here.state.point, here.derivative.proximal, here.state.point.layout.system
    cost_unit = system.scaling.cost_unit
    stake = cost_unit * (here.derivative.gain(here.to_end, here.residual) + here.gap * point.layout.sides)
    for count in range(SETTINGS.corrections + 1):
        values, multipliers = pairs_of(point)
        measurement = measured(system.problem, system.iterate(values, multipliers), system.scaling)
        share = tolerance * (SETTINGS.sharpness * _nearness(measurement) if is_converging else 1.0)
        result = certify_interior(system, measurement, values + multipliers, tolerance, share)
        stake = measurement.cost_at_stake if count > 1 else stake  # until then it holds what the violation has bought
        is_early = stake > max(measurement.terms.allowed_cost(share), MARGIN * share * cost_unit)
        if result or measurement.is_feasible or is_early or count == SETTINGS.corrections:
            break
        proximal = min(SETTINGS.settling * proximal, 1.0)
        point = _held_step(point, proximal, here.gap)
    return result, measurement.is_cheap(tolerance, share)


def _held_step(point: Point, proximal: float, barrier: float) -> Point:
    """Newton's step and its bend, for this ρ and μ. With a δ, the rows would give way to so large a ρ."""
    derivative = Derivative(point, point.layout.system.matrix(point.leading, point.leading), proximal, 0.0)
    allowed = max(SETTINGS.accuracy**2 * point.errors()[1], ROUNDING / 100)
    direction = derivative.solve(point.residual, barrier, (allowed, allowed))
    t = min(1.0, (1 - SETTINGS.margin) * min(point.reach(direction)))
    straight = point.moved(direction, t, barrier)
    bend = derivative.bend(straight, t, point.residual, barrier)
    is_inside = point.arc_reach(direction, bend, t, SETTINGS.margin) >= t
    return point.moved(direction, t, barrier, bend, 1.0) if is_inside else straight
