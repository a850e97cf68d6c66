"""Points on a kink, as 0 is for |x|, where the derivatives belong to one side or to none."""

import numpy as np

from .._arrays import Array, largest, scatter
from .._kkt.pairs import pairs_at
from .._kkt.system import KKTSystem
from .._problem.graph import kinks
from .curvature import Curvature
from .probes import Prober
from .residuals import Measurement

BESIDE = 1e-7  # in scaled variables
UNEXPLAINED = 1e-3  # the share of a change of slope that the curvature may leave unexplained


def slope_jumps(system: KKTSystem, unknowns: Array) -> list[Array]:
    """The changes of the adjoint equations just beside a KKT point that second derivatives do not predict."""
    values, multipliers, moving, _ = pairs_at(unknowns, system.lower, system.upper)
    room = np.minimum(values - system.lower, system.upper - values)
    move = BESIDE * scatter(system.size) * np.minimum(room, 1.0) * moving * system.is_variable
    matrix, here = system.matrix(values, multipliers), system.residual(values, multipliers)
    expected, found = system.pattern.multiply(matrix, move), []
    allowed = UNEXPLAINED * (BESIDE + np.abs(expected))
    for sign in 1.0, -1.0:
        surprise = (system.residual(values + sign * move, multipliers) - here - sign * expected) * moving
        if (np.abs(surprise) > allowed)[: system.variables].any() and system.problem.functions.workspace(kinks):
            found.append(surprise * system.is_variable)
    return found


def lower_point_beside(
    system: KKTSystem, curvature: Curvature, measurement: Measurement, tolerance: float, forces: list[Array]
) -> Array | None:
    """A clearly lower point in a direction in which one of these jumps of a slope pushes, if there is one."""
    prober, jacobian = Prober(system, curvature.pairs, measurement, tolerance), curvature.jacobian()
    for force in forces:
        direction = (jacobian.solve(force) * curvature.pairs.value_slopes)[: system.variables]
        if 0 < largest(direction) < np.inf and (x := prober.lowest_along(direction / largest(direction))) is not None:
            return x
    return None
