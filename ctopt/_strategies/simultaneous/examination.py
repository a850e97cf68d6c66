"""A KKT point is a success only if neither the probes nor the way to it know a lower feasible point."""

import numpy as np

from ..._arrays import Array, largest
from ..._certificate import kinks
from ..._certificate.curvature import Curvature, Kind
from ..._certificate.probes import is_clear_gain, lower_point, on_plateau
from ..._kkt.newton import unknowns_at
from ..._kkt.scaling import Scaling, choose_scaling
from ..._kkt.system import Iterate, KKTSystem
from ..._results.result import Result
from ..._results.verdict import measured, with_kind
from . import diagnosis
from .attempt import Attempt, Outcome
from .feasibility import scaled_violations


def examined(attempt: Attempt, result: Result, may_be_on_kink: bool = True) -> Outcome:
    """With neither a result nor a verdict, the outcome holds a lower point."""
    assert result._scaling
    attempt.seen.append((result.f, result.x))
    outcome = Outcome(result._iterate(), result._scaling, result)
    if not attempt.problem.functions.has_cost:
        return outcome
    if result.kind is not Kind.MINIMUM:
        outcome = _probed(attempt, result)
    if outcome.result and may_be_on_kink and not attempt.problem.functions.is_known_smooth:
        outcome = _off_kink(attempt, outcome, outcome.result)
    if not (outcome.result or outcome.verdict):
        attempt.seen.append((attempt.cost(outcome.iterate.x), outcome.iterate.x))
    elif (x := lowest_seen(attempt, result._scaling, result)) is not None:
        return Outcome(Iterate.cold(attempt.problem, x), outcome.scaling)
    return outcome


def _probed(attempt: Attempt, result: Result) -> Outcome:
    """In units fitted at the point, as those that led there may be far too coarse to show its curvature."""
    problem, iterate = attempt.problem, result._iterate()
    system = KKTSystem(problem, scaling := choose_scaling(problem, result.x, result._scaling, fit=True, solved=True))
    measurement = measured(problem, iterate, scaling)
    curvature = Curvature(system, unknowns_at(system, iterate), measurement.nonzeros)
    if curvature.is_minimum():
        return Outcome(iterate, scaling, with_kind(result, Kind.MINIMUM))
    if (x := lower_point(system, curvature, measurement, attempt.run.tolerance)) is not None:
        return Outcome(iterate._replace(x=x), scaling)
    if (idle := on_plateau(problem, scaling, measurement)).any():
        return Outcome(iterate, scaling, verdict=diagnosis.Plateau(idle))
    return Outcome(iterate, scaling, with_kind(result, Kind.DEGENERATE), None, curvature.has_idle_variable())


def _off_kink(attempt: Attempt, outcome: Outcome, result: Result) -> Outcome:
    assert result._scaling
    system, iterate = KKTSystem(attempt.problem, result._scaling), result._iterate()
    if not (forces := kinks.slope_jumps(system, unknowns := unknowns_at(system, iterate))):
        return outcome
    measurement = measured(attempt.problem, iterate, system.scaling)
    curvature = Curvature(system, unknowns, measurement.nonzeros)
    if (x := kinks.lower_point_beside(system, curvature, measurement, attempt.run.tolerance, forces)) is None:
        return outcome._replace(result=with_kind(result, Kind.DEGENERATE))
    return Outcome(iterate._replace(x=x), system.scaling)


def lowest_seen(attempt: Attempt, scaling: Scaling, result: Result | None = None) -> Array | None:
    """The feasible point of lowest cost so far. With a result, only if it is clearly lower than that."""
    problem, ceiling, here = attempt.problem, result.f if result else np.inf, None
    for f, x in sorted((point for point in attempt.seen if point[0] < ceiling), key=lambda point: point[0]):
        if largest(scaled_violations(problem, x, scaling)) > 1e-6 + scaling.resolution:
            continue
        if result:
            here = here or measured(problem, result._iterate(), scaling)
            if not is_clear_gain(problem, here, x, result.f - f, attempt.run.tolerance):
                return None
        if measured(problem, Iterate.cold(problem, x), scaling).is_feasible:
            return x
    return None
