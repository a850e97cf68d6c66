"""The only place where a Result is made, and so the only place that grants success."""

import numpy as np

from .._certificate.curvature import Curvature, Kind
from .._certificate.residuals import Measurement, measure
from .._kkt.newton import iterate_at, polish, unknowns_at
from .._kkt.scaling import Scaling, choose_scaling
from .._kkt.system import Iterate, KKTSystem
from .._arrays import Array, largest
from .._problem.problem import Problem
from .records import Status
from .result import Result

NEARBY = 0.05  # Newton's method that moves further than this, relatively, has found some other point

_FOUND = {
    Kind.MINIMUM: "Found a local minimum.",
    Kind.SADDLE: "Found a KKT point that is a saddle, not a minimum.",
    Kind.MAXIMUM: "Found a KKT point that is a local maximum.",
    Kind.DEGENERATE: "Found a KKT point at which the curvature vanishes in some direction.",
}


def certify(
    system: KKTSystem, unknowns: Array, tolerance: float, interior: Iterate | None = None
) -> Result | None:
    """The successful Result at these unknowns, or None if the certificate does not hold.

    `interior` is a point to certify instead, on a curve of minima whose active set is not yet clear.
    """
    iterate = interior or iterate_at(system, unknowns)
    measurement = measure(system.problem, iterate)
    if not measurement.residuals._within(tolerance):
        return None
    kind = Curvature(system, unknowns).kind()
    if interior and kind is not Kind.MINIMUM:
        kind = Kind.DEGENERATE
    return _result(system.problem, iterate, measurement, Status.CONVERGED, kind, _FOUND[kind], system.scaling)


def certify_near(
    problem: Problem,
    guess: Iterate,
    tolerance: float,
    scaling: Scaling | None = None,
    factorisations: int = 8,
) -> Result | None:
    """The KKT point, of whatever kind, to which Newton's method leads from a good guess."""
    system = KKTSystem(problem, scaling or choose_scaling(problem, guess.x))
    unknowns, _ = polish(system, unknowns_at(system, guess), tolerance, factorisations)
    result = certify(system, unknowns, tolerance)
    near = (
        result
        and largest((result.x - guess.x) / np.maximum(np.abs(guess.x), system.scaling.units[: guess.x.size]))
        <= NEARBY
    )
    return result if near else None


def failure(problem: Problem, iterate: Iterate, status: Status, message: str) -> Result:
    iterate = iterate._replace(x=iterate.x.clip(problem.lbx, problem.ubx))
    return _result(problem, iterate, measure(problem, iterate), status, None, message, None)


def _result(
    problem: Problem,
    iterate: Iterate,
    measurement: Measurement,
    status: Status,
    kind: Kind | None,
    message: str,
    scaling: Scaling | None,
) -> Result:
    return Result(
        status=status,
        kind=kind,
        message=message,
        x=iterate.x,
        f=measurement.f,
        g=measurement.g,
        lam_x=iterate.lam_x,
        lam_g=iterate.lam_g,
        p=problem.p,
        residuals=measurement.residuals,
        x_names=problem.x_names,
        g_names=problem.g_names,
        _problem=problem,
        _scaling=scaling,
    )
