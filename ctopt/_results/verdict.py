"""The only place where a solve makes a Result, and so the only place where a solve grants success."""

from dataclasses import replace

import numpy as np

from .._arrays import Array, clipped, largest
from .._certificate.curvature import Curvature, Kind
from .._certificate.limits import holds_in_the_limit
from .._certificate.noise import is_noise, unresolved
from .._certificate.residuals import Measurement, bends_before_bounds, measure
from .._kkt.newton import Polished, iterate_at, polish, unknowns_at
from .._kkt.scaling import Scaling, choose_scaling
from .._kkt.system import Iterate, KKTSystem
from .._kkt.terms import Terms, widened
from .._problem.canonical import Canonical
from .._problem.domain import wrong_slope
from .records import Halt, Status
from .result import Result

LEAKAGE = 1e-3
NEARBY = 0.05  # Newton's method that moves further than this, relatively, has found some other point

_FOUND = {
    Kind.MINIMUM: "Found a local minimum.",
    Kind.SADDLE: "Found a KKT point that is a saddle, not a minimum.",
    Kind.MAXIMUM: "Found a KKT point that is a local maximum.",
    Kind.DEGENERATE: "Found a KKT point. Second derivatives do not decide whether it is a minimum.",
    Kind.UNEXAMINED: "Found a KKT point. Without second derivatives, its kind was not examined.",
    None: "Found a KKT point.",
}


class WrongDerivativesError(Halt, ValueError):
    """It ends a solve or a search as `stalled`. Outside of one, it is a mistake in the model."""


def certify(system: KKTSystem, polished: Polished, tolerance: float, is_probed: bool = False) -> Result | None:
    """The successful Result where Newton's method has ended, or None if the certificate does not hold.

    A point that `is_probed` next, unless it is a minimum, counts as degenerate until then.
    """
    if not polished.close:
        return None
    problem, scaling = system.problem, system.scaling
    measurement = measure(problem, scaling, iterate_at(system, polished.unknowns))
    if not (measurement.holds(tolerance) or is_noise(system, polished.unknowns, measurement, tolerance)):
        return None
    if (system.resolution > tolerance or not polished.regular) and unresolved(problem, measurement).any():
        return None
    unknowns = (
        polished.unknowns if problem.functions.has_cost else clipped(polished.unknowns, system.lower, system.upper)
    )
    curvature = Curvature(system, unknowns, measurement.nonzeros)
    kind = (
        Kind.MINIMUM
        if curvature.is_minimum(polished.regular)
        else Kind.DEGENERATE
        if is_probed
        else curvature.other_kind()
    )
    return _success(problem, measurement, kind, scaling)


def certify_interior(
    system: KKTSystem, measurement: Measurement, unknowns: Array, tolerance: float, share: float
) -> Result | None:
    """For a point on a curve of minima whose active set is not clear, so that no saddle can be shown."""
    problem = system.problem
    if not holds_in_the_limit(problem, system.scaling, measurement, tolerance, share):
        return None
    if bends_before_bounds(problem, measurement, tolerance) or unresolved(problem, measurement).any():
        return None
    kind = Kind.MINIMUM if Curvature(system, unknowns).is_minimum() else Kind.DEGENERATE
    return _success(problem, measurement, kind, system.scaling)


def certify_on_path(
    problem: Canonical, iterate: Iterate, tolerance: float, scaling: Scaling, terms: Terms
) -> Result | None:
    """For a point between two of a curve, in the terms of that stretch. Its kind is found when it is asked for."""
    measurement = measure(problem, scaling, iterate._replace(x=clipped(iterate.x, problem.lbx, problem.ubx)), terms)
    return _success(problem, measurement, None, scaling) if measurement.holds(tolerance, interior=True) else None


def terms_on_path(problem: Canonical, iterate: Iterate, scaling: Scaling, spans: Array, parameter: int) -> Terms:
    """Those of the stretch around a point, in which (x, lam_x, lam_g) and then that parameter move by `spans`.

    What does not move still picks up the rounding errors of what does.
    """
    units = np.append(scaling.units[: iterate.x.size], scaling.cost_unit / scaling.units)
    spans = np.maximum(spans, np.append(units * (LEAKAGE * min(largest(spans[:-1] / units), 1.0)), 0.0))
    here, direction = measured(problem, iterate, scaling), np.eye(1, problem.p.size, parameter)[0] * spans[-1]
    assert here.nonzeros is not None
    terms = widened(here.terms, problem, here.nonzeros, Iterate.of_row(spans, iterate.x.size))
    drift = problem.evaluator.along_parameters(iterate.x, problem.p, iterate.lam_g, direction)
    return terms._replace(balanced=terms.balanced + np.nan_to_num(np.abs(drift), posinf=0.0))


def certify_near(
    problem: Canonical, guess: Iterate, tolerance: float, scaling: Scaling | None = None, patience: int = 5
) -> Result | None:
    """The KKT point, of whatever kind, to which Newton's method leads from a good guess."""
    system = KKTSystem(problem, scaling or choose_scaling(problem, guess.x, solved=True))
    result = certify(system, polish(system, unknowns_at(system, guess), tolerance, patience), tolerance)
    sizes = np.maximum(np.abs(guess.x - system.scaling.origins[: guess.x.size]), system.scaling.units[: guess.x.size])
    return result if result and largest((result.x - guess.x) / sizes) <= NEARBY else None


def with_kind(result: Result, kind: Kind) -> Result:
    return result if result._kind is Kind.UNEXAMINED else replace(result, _kind=kind, message=_FOUND[kind])


def failure(
    problem: Canonical, iterate: Iterate, status: Status, message: str, scaling: Scaling | None = None
) -> Result:
    """A `scaling` is kept for a warm start."""
    measurement = measured(problem, iterate, scaling)
    result = _result(problem, measurement, status, None, message, scaling)
    return replace(result, _broken_rows=measurement.broken_rows())


def measured(problem: Canonical, iterate: Iterate, scaling: Scaling | None = None) -> Measurement:
    """For any point, by default in a scaling of its own."""
    x = clipped(iterate.x, problem.lbx, problem.ubx)
    return measure(problem, scaling or choose_scaling(problem, x, solved=True), iterate._replace(x=x))


def _success(problem: Canonical, measurement: Measurement, kind: Kind | None, scaling: Scaling) -> Result:
    if kind is not None and problem.functions.is_opaque:
        x, _, lam_g = measurement.iterate
        if fault := wrong_slope(problem, x, lam_g, measurement.terms.units):
            raise WrongDerivativesError(Status.STALLED, fault)
    kind = Kind.UNEXAMINED if problem.functions.is_approximate else kind
    return _result(problem, measurement, Status.CONVERGED, kind, _FOUND[kind], scaling)


def _result(
    problem: Canonical,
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
        x=measurement.iterate.x,
        f=measurement.f,
        g=measurement.g,
        lam_x=measurement.iterate.lam_x,
        lam_g=measurement.iterate.lam_g,
        p=problem.p,
        residuals=measurement.residuals,
        x_names=problem.x_names,
        g_names=problem.g_names,
        _problem=problem,
        _scaling=scaling,
    )
