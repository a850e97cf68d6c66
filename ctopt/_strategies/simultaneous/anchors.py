"""Where a stage starts: a point inside the bounds, its multipliers, and regularisations to suit them."""

from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, clipped, largest, length
from ..._kkt.system import Iterate, KKTSystem
from ..._problem.domain import not_finite
from .homotopy import Homotopy, Layout, Strengths
from .starts import finite_start

# For multipliers of size 1. The step counts change little within a factor of three of these values.
STRENGTHS = Strengths(proximal=1e-2, dual=1e-5, barrier=0.1)
CLEARANCE = 0.1  # a cold start keeps this scaled distance from its limits; nearer, the curve has sharp turns
LARGEST_MULTIPLIER = 3e3  # the first estimate of the multipliers is not believed beyond this
# Scaled multipliers grow large along chains of rows, as in a discretisation. Among few rows they need no estimate.
FEW_ROWS, USUAL_MULTIPLIER = 10, 2.0
DEPENDENT = 1e5  # a larger estimate belongs to a row that the linearised problem cannot meet
WARM_BARRIER = 1e-3  # for a residual of size 1


class Anchor(NamedTuple):
    layout: Layout
    z: Array
    strengths: Strengths
    multiplier_size: float
    extent: float
    """The largest scaled variable when this scaling was first used, and at least 1."""
    asymmetry: float = 0.0

    def with_strengths(self, **changes: Any) -> "Anchor":
        return self._replace(strengths=self.strengths._replace(**changes))


def cold_anchor(
    system: KKTSystem, x: Array, clearance: float = CLEARANCE, boost: float = 1.0, barrier: float = STRENGTHS.barrier
) -> Anchor:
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
        jacobian = Homotopy(layout, z, STRENGTHS._replace(dual=1e-8)).linearize(z)
        if layout.has_row_sides and jacobian.square.inertia > 0 and clearance == CLEARANCE and boost == 1:
            # Rows that are not convex, as obstacles, repel the curve from afar, and a wide clearance switches them off.
            return cold_anchor(system, x, clearance / 10, barrier=barrier / 100)
        tangent = jacobian.tangent(np.ones(z.size), None)
        estimate = layout.split(z - tangent / tangent[-1])[1]
        size = min(_typical(estimate[np.abs(estimate) < DEPENDENT], estimate.size), LARGEST_MULTIPLIER)
    size *= boost
    strengths = Strengths(STRENGTHS.proximal, STRENGTHS.dual / size, barrier * size)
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
    released = clipped(values + multipliers / size, lower, upper) - values  # by limits that have moved away
    distance = min(max(largest(residual[:n]) / size, largest(residual[n:]), largest(released), 1e-8), 1.0)
    barrier = WARM_BARRIER * size * distance
    # Each slack becomes large enough for its multiplier, or for one as large as the barrier parameter allows.
    rooms = [
        np.minimum(barrier / np.maximum(side * multipliers, sqrt(barrier * size)), (upper - lower) / 2)
        for side in (-1, 1)
    ]
    values = clipped(values, lower + rooms[0], upper - rooms[1])
    anchor = _anchor(
        layout, values, multipliers, Strengths(STRENGTHS.proximal * distance, STRENGTHS.dual / size, barrier), size
    )
    if np.isfinite(anchor.z).all() and not not_finite(system.problem, system.x(values)):
        return anchor
    return cold_anchor(system, iterate.x)


def _anchor(layout: Layout, values: Array, multipliers: Array | float, strengths: Strengths, size: float) -> Anchor:
    extent = max(largest((values * layout.is_ranged)[: layout.system.variables]), 1.0)
    return Anchor(layout, layout.anchor(values, multipliers, strengths.barrier), strengths, size, extent)


def _typical(multipliers: Array, count: int) -> float:
    return max(1.0, length(multipliers) / sqrt(count))
