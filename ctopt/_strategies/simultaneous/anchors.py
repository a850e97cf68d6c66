"""Where a descent starts: a point inside the bounds, its scaling, and springs to suit it."""

from collections.abc import Iterator
from math import sqrt
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, largest, length
from ..._kkt.scaling import choose_scaling, nudged, scatter, variable_units
from ..._kkt.system import Iterate, KKTSystem
from ..._problem.evaluation import Evaluator
from ..._problem.problem import Problem
from ..._results.records import Status
from ..run import Halt
from .homotopy import Homotopy, Layout, Springs

# For multipliers of size 1. The step counts change little within a factor of three of these values.
SPRINGS = Springs(stiffness=1e-2, softness=1e-5, smoothing=0.1)
CLEARANCE = 0.1  # a cold start keeps this scaled distance from its limits; nearer, the curve has sharp turns
LARGEST_MULTIPLIER = 3e3  # the first estimate of the multipliers is not believed beyond this
# Scaled multipliers grow large along chains of rows, as in a discretisation. Among few rows they need no estimate.
FEW_ROWS, USUAL_MULTIPLIER = 10, 2.0
DEPENDENT = 1e5  # a larger estimate belongs to a row that the linearised problem cannot meet
WARM_SMOOTHING = 1e-3  # for a residual of size 1
NUDGES = (1e-4, 1e-2, 1e-1)


class Anchor(NamedTuple):
    layout: Layout
    z: Array
    springs: Springs
    multiplier_size: float


def cold_anchor(problem: Problem, x: Array, clearance: float = CLEARANCE, boost: float = 1.0) -> Anchor:
    """Zero multipliers. Those of the inequalities' sides are offset by the term s R(x₀, λ₀), the paper's κ₀.

    `boost` says how much larger than their first estimate the multipliers are known to become.
    """
    x = finite_start(problem, x, clearance)
    system = KKTSystem(problem, choose_scaling(problem, x))
    layout, values, lower, upper = Layout(system), system.values_at(x), system.lower, system.upper
    room = np.minimum(np.maximum(np.maximum(lower - values, values - upper), CLEARANCE), (upper - lower) / 2)
    room[: x.size] = 0.0
    values = np.minimum(np.maximum(values, lower + room), upper - room)
    size = USUAL_MULTIPLIER
    if system.rows > FEW_ROWS:
        # The springs must suit the multipliers' size, which one Newton step to s = 0 reveals.
        z = layout.anchor(values, 0.0, SPRINGS.smoothing)
        tangent = Homotopy(layout, z, SPRINGS._replace(softness=1e-8)).linearize(z).tangent(np.ones(z.size), None)
        estimate = layout.split(z - tangent / tangent[-1])[1]
        size = min(_typical(estimate[np.abs(estimate) < DEPENDENT], estimate.size), LARGEST_MULTIPLIER)
    size *= boost
    springs = Springs(SPRINGS.stiffness, SPRINGS.softness / size, SPRINGS.smoothing * size)
    return Anchor(layout, layout.anchor(values, 0.0, springs.smoothing), springs, size)


def warm_anchor(system: KKTSystem, iterate: Iterate) -> Anchor:
    """The given multipliers, with only as much smoothing and stiffness as the residual calls for."""
    layout, lower, upper = Layout(system), system.lower, system.upper
    values = np.minimum(np.maximum(system.values_at(iterate.x), lower), upper)
    multipliers = system.multipliers_of(iterate)
    residual, n = system.residual(values, multipliers), system.variables
    fixed = np.flatnonzero(~layout.ranged[:n])  # a fixed variable's multiplier is whatever balances its equation
    multipliers[fixed] -= residual[fixed]
    residual[fixed] = 0.0
    size = _typical(multipliers, multipliers.size)
    distance = min(max(largest(residual[:n]) / size, largest(residual[n:]), 1e-8), 1.0)
    smoothing = WARM_SMOOTHING * size * distance
    # Each slack becomes large enough for its multiplier, or for one as large as the smoothing allows.
    rooms = [
        np.minimum(smoothing / np.maximum(side * multipliers, sqrt(smoothing * size)), (upper - lower) / 2)
        for side in (-1, 1)
    ]
    values = np.minimum(np.maximum(values, lower + rooms[0]), upper - rooms[1])
    springs = Springs(SPRINGS.stiffness * distance, SPRINGS.softness / size, smoothing)
    return Anchor(layout, layout.anchor(values, multipliers, smoothing), springs, size)


def _typical(multipliers: Array, count: int) -> float:
    return max(1.0, length(multipliers) / sqrt(count))


def finite_start(problem: Problem, x: Array, clearance: float) -> Array:
    """The nearest of a few points inside the bounds at which everything is finite."""
    first_fault = None
    for candidate in _candidates(problem, x, clearance):
        fault = not_finite(problem, candidate)
        if fault is None:
            return candidate
        first_fault = first_fault or fault
    raise Halt(
        Status.INVALID_NUMBER,
        f"{first_fault} is NaN or infinite at the start and around it. Start where the model is defined, "
        "and add bounds that keep the arguments of logs, roots and divisions in range.",
    )


def _candidates(problem: Problem, x: Array, clearance: float) -> Iterator[Array]:
    x = np.minimum(np.maximum(x, problem.lbx), problem.ubx)
    units = variable_units(problem, x) * (problem.lbx < problem.ubx)

    def inside(point: Array, room: float) -> Array:
        return np.minimum(np.maximum(point, problem.lbx + room * units), problem.ubx - room * units)

    yield inside(x, clearance)
    for size in NUDGES[::-1] if np.any(inside(x, clearance) != x) else ():
        yield inside(x, size * clearance)
    # Of the small moves, the one downhill is the least arbitrary. The slope is taken just beside the start.
    beside = nudged(problem, x, NUDGES[0] * units * np.abs(scatter(x.size)))
    slope = problem._functions.workspace(Evaluator).first(beside, problem.p, 1.0, 0.0)[2] * units
    if 0 < largest(slope) < np.inf:
        yield inside(x - NUDGES[1] * units * slope / largest(slope), NUDGES[1] * clearance)
    for size in (NUDGES[1], NUDGES[0], NUDGES[2]):
        for pattern in scatter(x.size), np.abs(scatter(x.size)):
            for move in size * units * pattern, -size * units * pattern:
                yield inside(nudged(problem, x, move), size * clearance)


def not_finite(problem: Problem, x: Array) -> str | None:
    """Words for the first function or derivative that is not finite at x, if there is one."""
    evaluator = problem._functions.workspace(Evaluator)
    f, g, gradient = evaluator.first(x, problem.p, 1.0, 1.0)
    nonzeros = evaluator.second(x, problem.p, 1.0, 1.0)
    if np.isfinite(f + np.add.reduce(g) + np.add.reduce(gradient) + np.add.reduce(nonzeros)):
        return None
    if not np.isfinite(g).all():
        return problem.g_names[int(np.argmin(np.isfinite(g)))]
    if not np.isfinite(f):
        return "The cost"
    hessian, jacobian = np.split(np.isfinite(nonzeros), [evaluator.hessian_rows.size])
    if not jacobian.all():
        row, column = evaluator.jacobian_rows[~jacobian][0], evaluator.jacobian_columns[~jacobian][0]
        return f"The derivative of {problem.g_names[row]} by {problem.x_names[column]}"
    if not np.isfinite(gradient).all():
        return f"The derivative of the cost by {problem.x_names[int(np.argmin(np.isfinite(gradient)))]}"
    return None if hessian.all() else f"A second derivative by {problem.x_names[evaluator.hessian_rows[~hessian][0]]}"
