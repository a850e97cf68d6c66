"""Where a stage starts: a point inside the bounds, its multipliers, and regularisations to suit them."""

from collections.abc import Iterator
from math import sqrt
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, clipped, largest, length, scatter
from ..._kkt.scaling import nudged
from ..._kkt.system import Iterate, KKTSystem
from ..._problem.domain import not_finite
from ..._problem.problem import Problem
from ..._results.records import Status
from ..run import Halt
from .homotopy import Homotopy, Layout, Strengths

# For multipliers of size 1. The step counts change little within a factor of three of these values.
STRENGTHS = Strengths(proximal=1e-2, dual=1e-5, barrier=0.1)
CLEARANCE = 0.1  # a cold start keeps this scaled distance from its limits; nearer, the curve has sharp turns
LARGEST_MULTIPLIER = 3e3  # the first estimate of the multipliers is not believed beyond this
# Scaled multipliers grow large along chains of rows, as in a discretisation. Among few rows they need no estimate.
FEW_ROWS, USUAL_MULTIPLIER = 10, 2.0
DEPENDENT = 1e5  # a larger estimate belongs to a row that the linearised problem cannot meet
WARM_BARRIER = 1e-3  # for a residual of size 1
NUDGES = (1e-2, 1e-4, 1e-1)


class Anchor(NamedTuple):
    layout: Layout
    z: Array
    strengths: Strengths
    multiplier_size: float
    extent: float
    """The largest scaled variable when this scaling was first used, and at least 1."""
    kick: float = 0.0


def cold_anchor(system: KKTSystem, x: Array, clearance: float = CLEARANCE, boost: float = 1.0) -> Anchor:
    """Zero multipliers. Those of the inequalities' sides are offset by the term s R(x₀, λ₀), the paper's κ₀.

    `boost` says how much larger than their first estimate the multipliers are known to become.
    """
    x = finite_start(system.problem, x, system.scaling.units[: x.size], clearance)
    layout, values, lower, upper = Layout(system), system.values_at(x), system.lower, system.upper
    room = clipped(np.maximum(lower - values, values - upper), clearance, (upper - lower) / 2)
    room[: x.size] = 0.0
    values = clipped(values, lower + room, upper - room)
    size = USUAL_MULTIPLIER
    if system.rows > FEW_ROWS:
        # The regularisations must suit the multipliers' size, which one Newton step to s = 0 reveals.
        z = layout.anchor(values, 0.0, STRENGTHS.barrier)
        tangent = Homotopy(layout, z, STRENGTHS._replace(dual=1e-8)).linearize(z).tangent(np.ones(z.size), None)
        estimate = layout.split(z - tangent / tangent[-1])[1]
        size = min(_typical(estimate[np.abs(estimate) < DEPENDENT], estimate.size), LARGEST_MULTIPLIER)
    size *= boost
    strengths = Strengths(STRENGTHS.proximal, STRENGTHS.dual / size, STRENGTHS.barrier * size)
    return _anchor(layout, values, 0.0, strengths, size)


def warm_anchor(system: KKTSystem, iterate: Iterate) -> Anchor:
    """The given multipliers, with only as large a barrier parameter and proximal term as the residual calls for."""
    layout, lower, upper = Layout(system), system.lower, system.upper
    values, multipliers = clipped(system.values_at(iterate.x), lower, upper), system.multipliers_of(iterate)
    residual, n = system.residual(values, multipliers), system.variables
    fixed = np.flatnonzero(~layout.ranged[:n])  # a fixed variable's multiplier is whatever balances its equation
    multipliers[fixed] -= residual[fixed]
    residual[fixed] = 0.0
    size = _typical(multipliers, multipliers.size)
    distance = min(max(largest(residual[:n]) / size, largest(residual[n:]), 1e-8), 1.0)
    barrier = WARM_BARRIER * size * distance
    # Each slack becomes large enough for its multiplier, or for one as large as the barrier parameter allows.
    rooms = [
        np.minimum(barrier / np.maximum(side * multipliers, sqrt(barrier * size)), (upper - lower) / 2)
        for side in (-1, 1)
    ]
    values = clipped(values, lower + rooms[0], upper - rooms[1])
    anchor = _anchor(layout, values, multipliers, Strengths(STRENGTHS.proximal * distance, STRENGTHS.dual / size, barrier), size)
    if np.isfinite(anchor.z).all() and not not_finite(system.problem, system.x(values)):
        return anchor
    return cold_anchor(system, iterate.x)


def _anchor(layout: Layout, values: Array, multipliers: Array | float, strengths: Strengths, size: float) -> Anchor:
    extent = max(largest((values * layout.is_ranged)[: layout.system.variables]), 1.0)
    return Anchor(layout, layout.anchor(values, multipliers, strengths.barrier), strengths, size, extent)


def _typical(multipliers: Array, count: int) -> float:
    return max(1.0, length(multipliers) / sqrt(count))


def finite_start(problem: Problem, x: Array, units: Array, clearance: float) -> Array:
    """The nearest of a few points, at least `clearance` units inside the bounds, at which everything is finite."""
    first_fault = None
    for candidate in _candidates(problem, x, units * (problem.lbx < problem.ubx), clearance):
        fault = not_finite(problem, candidate)
        if fault is None:
            return candidate
        first_fault = first_fault or fault
    raise Halt(
        Status.INVALID_NUMBER,
        f"{first_fault} is NaN or infinite at the start and around it. Start where the model is defined, "
        "and add bounds that keep the arguments of logs, roots and divisions in range.",
    )


def _candidates(problem: Problem, x: Array, units: Array, clearance: float) -> Iterator[Array]:
    x = clipped(x, problem.lbx, problem.ubx)

    def inside(point: Array, room: float) -> Array:
        return clipped(point, problem.lbx + room * units, problem.ubx - room * units)

    yield inside(x, clearance)
    for size in sorted(NUDGES, reverse=True) if np.any(inside(x, clearance) != x) else ():
        yield inside(x, size * clearance)
    # Of the small moves, the one downhill is the least arbitrary. The slope is taken just beside the start.
    beside = nudged(problem, x, min(NUDGES) * units * np.abs(scatter(x.size)))
    slope = problem._functions.evaluator.first(beside, problem.p, 1.0, 0.0)[2] * units
    if 0 < largest(slope) < np.inf:
        yield inside(x - NUDGES[0] * units * slope / largest(slope), NUDGES[0] * clearance)
    for size in NUDGES:
        for pattern in scatter(x.size), np.abs(scatter(x.size)):
            for move in size * units * pattern, -size * units * pattern:
                yield inside(nudged(problem, x, move), size * clearance)
