"""The only place where a solve makes a Result, and so the only place where a solve grants success."""

from dataclasses import replace

import numpy as np

from .._arrays import Array, largest
from .._certificate.curvature import Curvature, Kind
from .._certificate.residuals import Measurement, measure, measure_absolutely
from .._kkt.newton import Polished, iterate_at, polish, unknowns_at
from .._kkt.scaling import Scaling, choose_scaling
from .._kkt.system import Iterate, KKTSystem
from .._problem.problem import Problem
from .records import Status
from .result import Result

NEARBY = 0.05  # Newton's method that moves further than this, relatively, has found some other point

_FOUND = {
    Kind.MINIMUM: "Found a local minimum.",
    Kind.SADDLE: "Found a KKT point that is a saddle, not a minimum.",
    Kind.MAXIMUM: "Found a KKT point that is a local maximum.",
    Kind.DEGENERATE: "Found a KKT point. Second derivatives do not decide whether it is a minimum.",
    None: "Found a KKT point.",
}


def certify(system: KKTSystem, polished: Polished, tolerance: float) -> Result | None:
    """The successful Result where Newton's method has ended, or None if the certificate does not hold."""
    iterate = iterate_at(system, polished.unknowns)
    measurement = measure(system.problem, iterate)
    if not measurement.residuals._within(tolerance):
        return None
    kind = Curvature(system, polished.unknowns, measurement.nonzeros).kind(polished.regular)
    return _success(system.problem, iterate, measurement, kind, system.scaling)


def certify_interior(system: KKTSystem, iterate: Iterate, unknowns: Array, tolerance: float) -> Result | None:
    """For a point on a curve of minima whose active set is not clear, so that no saddle can be shown."""
    result = certify_as(system.problem, iterate, Kind.DEGENERATE, tolerance, system.scaling)
    if result is not None and Curvature(system, unknowns).is_minimum():
        return replace(result, _kind=Kind.MINIMUM, message=_FOUND[Kind.MINIMUM])
    return result


def certify_as(
    problem: Problem, iterate: Iterate, kind: Kind | None, tolerance: float, scaling: Scaling | None
) -> Result | None:
    """For a point whose kind is known already, or is left to be found when it is asked for."""
    iterate = iterate._replace(x=np.minimum(np.maximum(iterate.x, problem.lbx), problem.ubx))
    for measuring in measure_absolutely, measure:
        measurement = measuring(problem, iterate)
        if measurement.residuals._within(tolerance):
            return _success(problem, iterate, measurement, kind, scaling)
    return None


def certify_near(
    problem: Problem,
    guess: Iterate,
    tolerance: float,
    scaling: Scaling | None = None,
    factorisations: int = 8,
) -> Result | None:
    """The KKT point, of whatever kind, to which Newton's method leads from a good guess."""
    system = KKTSystem(problem, scaling or choose_scaling(problem, guess.x))
    result = certify(system, polish(system, unknowns_at(system, guess), tolerance, factorisations), tolerance)
    sizes = np.maximum(np.abs(guess.x), system.scaling.units[: guess.x.size])
    return result if result and largest((result.x - guess.x) / sizes) <= NEARBY else None


def failure(problem: Problem, iterate: Iterate, status: Status, message: str) -> Result:
    iterate = iterate._replace(x=iterate.x.clip(problem.lbx, problem.ubx))
    return _result(problem, iterate, measure(problem, iterate), status, None, message, None)


def _success(
    problem: Problem, iterate: Iterate, measurement: Measurement, kind: Kind | None, scaling: Scaling | None
) -> Result:
    return _result(problem, iterate, measurement, Status.CONVERGED, kind, _FOUND[kind], scaling)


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
        _kind=kind,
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
