"""The first anchor: a point inside the bounds, its multipliers, and a barrier parameter to suit them."""

from math import sqrt

import numpy as np

from ..._arrays import Array, clipped, largest, length, total
from ..._kkt.matrices import UNPIVOTED
from ..._kkt.pairs import Pairs
from ..._kkt.scaling import Scaling, nominal_units, scaling_in
from ..._kkt.system import Iterate, KKTSystem, projection
from ..._problem.domain import not_finite
from .barrier import Barrier
from .feasibility import scaled_violations
from .funnel import Funnel
from .homotopy import Derivative, Point, Sides, iterate_of, layout_of, pairs_of
from .settings import SETTINGS
from .starts import finite_start
from .steps import State


def cold_anchor(system: KKTSystem, x: Array, spread: float = 1.0, may_leap: bool = True) -> State:
    """The anchor for a start without multipliers. With a smaller `spread`, the curve stays nearer to x.

    One Newton step reveals the multipliers' size, which μ must suit, and how far the variables have to go.
    """
    clearance = SETTINGS.clearance * spread
    x = finite_start(system.problem, x, system.scaling.units[: x.size], clearance)
    layout, values, lower, upper = layout_of(system), system.values_at(x), system.lower, system.upper
    room = clipped(np.maximum(lower - values, values - upper), clearance, (upper - lower) / 2)
    room[: x.size] = 0.0
    values, barrier, size = clipped(values, lower + room, upper - room), SETTINGS.barrier * spread**2, 2.0
    if system.rows > 10 and layout.sides:
        point = Point(layout, layout.packed(values, np.zeros(system.size), SETTINGS.barrier))
        derivative = Derivative(point, system.matrix(point.leading, point.leading), UNPIVOTED[0], UNPIVOTED[0])
        if layout.has_row_sides and derivative.inertia > 0 and spread == 1:
            # Rows that are not convex, as obstacles, repel the curve from afar, and a wide clearance switches them off.
            return cold_anchor(system, x, SETTINGS.gentleness)
        leading, trailing = layout.unpack(point.z + derivative.solve(point.residual, 0.0, (np.inf, np.inf)))
        is_convex_qp = bool(system.evaluator.is_quadratic) and not derivative.inertia
        if may_leap and spread == 1 and (other := _leap(point, x, leading, is_convex_qp)):
            return cold_anchor(*other, may_leap=False)
        estimate = system.leading(trailing, leading)
        size = min(_typical(estimate[np.abs(estimate) < 1e5], estimate.size), SETTINGS.largest_multiplier)
    return _state(layout, values, _first_multipliers(layout, values), barrier * size, spread)


def _leap(point: Point, x: Array, leading: Array, is_convex_qp: bool) -> tuple[KKTSystem, Array] | None:
    """Units as large as a long Newton step to `leading`, if the model bears it out. In smaller ones ρ would hold back
    the variables that have far to go, and others would move in their stead.

    A convex QP also starts from the end of that step, as from Mehrotra's point, since its own start is no hint.
    """
    system, moves = point.layout.system, np.abs(leading - point.leading)[: x.size]
    problem, units = system.problem, system.scaling.units[: x.size]
    there = clipped(system.x(leading), problem.lbx, problem.ubx)
    if is_convex_qp and SETTINGS.longest_step < (far := _mean(moves)) < np.inf:
        x, units = there, np.maximum(far * units, nominal_units(problem, there))
    elif (
        SETTINGS.outgrown < largest(moves) < np.inf
        and total(scaled_violations(problem, there, system.scaling)) < point.violation
    ):
        units = units * np.maximum(moves, 1.0)
    else:
        return None
    width = problem.ubx - problem.lbx
    units = np.where(width > 0, np.minimum(units, width), system.scaling.units[: x.size])
    return KKTSystem(problem, scaling_in(problem, x, units)), x


def _first_multipliers(layout: Sides, values: Array) -> Array:
    """Zero, unless neither the cost nor a barrier has curvature. Then only their least-squares estimate gives any."""
    system, zero = layout.system, np.zeros(layout.size)
    if layout.sides or system.is_square or system.evaluator.split(system.matrix(values, zero))[0].any():
        return zero
    fixed, slopes = 1.0 * system.is_fixed, system.residual(values, zero) * system.is_variable
    estimate = -projection(system, Pairs(values, zero, 1 - fixed, fixed)).solve(slopes) * fixed
    return estimate if largest(estimate) < SETTINGS.largest_multiplier else zero


def warm_anchor(system: KKTSystem, iterate: Iterate) -> State:
    """The given multipliers, with only as large a barrier parameter as the residual calls for."""
    layout, lower, upper = layout_of(system), system.lower, system.upper
    values, multipliers = clipped(system.values_at(iterate.x), lower, upper), system.multipliers_of(iterate)
    counts = ~(system.is_fixed & system.is_variable)
    residual, n = system.residual(values, multipliers) * counts, system.variables
    size = _typical(multipliers * counts, multipliers.size)
    released = clipped(values + multipliers / size, lower, upper) - values  # by limits that have moved away
    # μ moves every slack, so it goes by the mean, and not by the few residuals that a change of mesh leaves large.
    distance = min(max(_mean(residual[:n]) / size, _mean(residual[n:]), _mean(released), 1e-8), 1.0)
    barrier = SETTINGS.warm_barrier * size * distance
    matrix = system.matrix(values, multipliers)
    for _ in range(SETTINGS.patience):
        move = (pushed := _pushed(system, values, multipliers, barrier, size)) - values
        move[n:] = 0.0
        # One step undoes the linear part of what the push does to the rows. The rest must not spoil the start.
        rest = system.residual(values + move, multipliers) - residual - system.pattern.multiply(matrix, move)
        if total(rest[n:]) <= SETTINGS.gentleness * total(residual[n:]) + SETTINGS.feasible:
            break
        barrier *= SETTINGS.gentleness
    state = _state(layout, values := pushed, multipliers, barrier, 1.0)
    if np.isfinite(state.point.z).all() and not not_finite(system.problem, system.x(values)):
        return state._replace(is_warm=True)
    return cold_anchor(system, iterate.x)


def _pushed(system: KKTSystem, values: Array, multipliers: Array, barrier: float, size: float) -> Array:
    """Each slack becomes large enough for its multiplier, or for one as large as the barrier parameter allows."""
    rooms = [
        np.minimum(barrier / np.maximum(side * multipliers, sqrt(barrier * size)), (system.upper - system.lower) / 2)
        for side in (-1, 1)
    ]
    return clipped(values, system.lower + rooms[0], system.upper - rooms[1])


def rescaled(state: State, scaling: Scaling) -> State:
    """The same anchor in other units. Only the regularisations and the funnel depend on those."""
    point, old = state.point, state.point.layout.system
    layout, (values, multipliers) = layout_of(system := KKTSystem(old.problem, scaling)), pairs_of(point)
    if not np.array_equal(layout.entries, point.layout.entries):
        return warm_anchor(system, iterate_of(point))
    ratios, costs = old.scaling.units / scaling.units, old.scaling.cost_unit / scaling.cost_unit
    values = values * ratios + (old.scaling.origins - scaling.origins) / scaling.units
    head = layout.packed(values, multipliers * costs / ratios, 1.0)[: system.size]
    slacks, sides = np.split(point.z[system.size :], 2)
    ratios = ratios[layout.entries]
    point = Point(layout, np.concatenate((head, slacks * ratios, sides * costs / ratios)))
    barrier = Barrier(state.barrier.held * costs, state.barrier.until)
    return State(point, Funnel.around(point), barrier=barrier)


def _state(layout: Sides, values: Array, multipliers: Array, barrier: float, spread: float) -> State:
    point = Point(layout, layout.packed(values, multipliers, barrier))
    return State(point, Funnel.around(point, spread))


def _typical(multipliers: Array, count: int) -> float:
    return max(1.0, length(multipliers) / sqrt(count))


def _mean(values: Array) -> float:
    """The root of that of the squares."""
    return length(values) / sqrt(values.size or 1)
