"""The remedy for each symptom. `REMEDIES`, at the end, is the whole strategy of the default method.

A remedy returns the finding that it leads to, or None if it does not apply or has not helped.
"""

from collections.abc import Callable
from dataclasses import replace
from math import sqrt
from typing import NamedTuple

import numpy as np

from ..._arrays import ROUNDING, Array, clipped, largest
from ..._kkt.newton import polish, unknowns_at
from ..._kkt.scaling import nominal_units
from ..._kkt.system import Iterate, KKTSystem
from ..._problem.domain import not_finite
from ..._results.records import Status
from ..._results.verdict import certify, measured
from . import diagnosis
from .anchors import CLEARANCE, cold_anchor, finite_start, warm_anchor
from .feasibility import least_violation
from .good_starts import with_estimated_multipliers
from .homotopy import Strengths
from .search import Search
from .symptoms import Finding, Symptom

NEWTON_PATIENCE = 8
NEAR_CLEARANCE = 1e-4  # for a start that is worth keeping
PROXIMAL_GROWTH = 3.0  # a new stage starts with this multiple of the proximal weight that the last one ended with
LEAST_PROXIMAL, LEAST_BARRIER = 1e-10, 1e-11
KICK = 3e-3
BARRIER_GROWTH = 1e3
PINNED, STEEP = 1e-16, 1e3  # how near a bound, and with what slope, a variable counts as on a cusp
RESTORATION_STEPS = 500


def _first_system(search: Search, x: Array) -> KKTSystem:
    """Its scaling is chosen once, for every remedy that begins at the start."""
    if search.scaling is not None:
        return KKTSystem(search.problem, search.scaling)
    problem = search.problem
    return search.rescaled(finite_start(problem, x, nominal_units(problem, x), CLEARANCE) if not_finite(problem, x) else x)


def newton_step(search: Search, finding: Finding) -> Finding | None:
    """One step straight to s = 0, from a warm start, a nearly solved start, or any start of a square system."""
    system, iterate, tolerance = _first_system(search, finding.iterate.x), finding.iterate, search.run.tolerance
    cold = finding.symptom is Symptom.COLD_START
    unknowns = with_estimated_multipliers(system, iterate.x) if cold else unknowns_at(system, iterate)
    if unknowns is None:
        return None
    polished = polish(system, unknowns, tolerance, NEWTON_PATIENCE, tentative=True)
    if (result := certify(system, polished, tolerance)) is None:
        return None
    with search.run.stage(search.name if cold else "warm start", "s") as recorder:
        recorder.ending = Symptom.NONE.value
        recorder.add(1.0, iterate.x, system.evaluator.first(iterate.x, search.problem.p, 1.0, 0.0)[0])
        for x, f in polished.trail[1:]:
            recorder.add(0.0, x, f)
        recorder.add(0.0, result.x, result.f, report=False)
    return search.examined(result)


def newton_homotopy(search: Search, finding: Finding) -> Finding | None:
    """For a square system: the curve g(x) = s g(x₀) from the start itself, which is Newton's method with damping."""
    system = _first_system(search, finding.iterate.x)
    if not system.is_square:
        return None
    anchor = cold_anchor(system, finding.iterate.x, NEAR_CLEARANCE)
    found = search.follow(anchor._replace(strengths=anchor.strengths._replace(dual=1e-14)))
    return found if found.result else None


def cold_curve(search: Search, finding: Finding) -> Finding:
    return search.follow(cold_anchor(_first_system(search, finding.iterate.x), finding.iterate.x))


def warm_curve(search: Search, finding: Finding) -> Finding:
    """From the same point and multipliers, in a scaling for that point."""
    return search.follow(warm_anchor(search.rescaled(finding.iterate.x, solved=finding.symptom is not Symptom.BAD_SCALING), finding.iterate))


def proximal_restart(search: Search, finding: Finding) -> Finding:
    """Anchor a new curve here, with a proximal term that is large enough to make this point a minimum."""
    assert search.stage
    stage = search.stage
    # The barrier parameter falls more slowly than s, as the end is further away than the stage believed.
    s, (proximal, dual, barrier) = min(stage.z[-1], 1.0), stage.strengths
    strengths = Strengths(max(PROXIMAL_GROWTH * s * proximal, LEAST_PROXIMAL), dual, max(sqrt(s) * barrier, LEAST_BARRIER))
    return search.follow(stage.anchor._replace(z=np.append(stage.z[:-1], 1.0), strengths=strengths, kick=KICK))


def enlarge_units(search: Search, finding: Finding) -> Finding:
    assert search.scaling and search.stage
    x, origins = finding.iterate.x, search.scaling.origins
    search.scaling = search.scaling.grown(search.problem, x, x - origins[: x.size])
    return search.follow(warm_anchor(KKTSystem(search.problem, search.scaling), finding.iterate))


def fit_units(search: Search, finding: Finding) -> Finding:
    """Fit the units to the derivatives and residuals here, though nothing showed them to be out of line."""
    return search.follow(warm_anchor(search.rescaled(finding.iterate.x, fit=True), finding.iterate))


def reset_multipliers(search: Search, finding: Finding) -> Finding:
    x = finding.iterate.x
    return search.follow(cold_anchor(search.rescaled(x), x, boost=search.boost))


def raise_barrier(search: Search, finding: Finding) -> Finding:
    search.boost *= BARRIER_GROWTH
    return reset_multipliers(search, finding)


def restore_feasibility(search: Search, finding: Finding) -> Finding | None:
    """Minimise the violation alone. That finds a feasible point, or the constraints in conflict."""
    problem = search.problem
    if search.feasible or measured(problem, finding.iterate, search.scaling).is_feasible:
        return None
    x = search.start if finding.symptom is Symptom.DIVERGENCE else clipped(finding.iterate.x, problem.lbx, problem.ubx)
    auxiliary, scaling = least_violation(problem, x, search.rescaled(x).scaling)
    inner = Search(auxiliary, search.run, "least violation", RESTORATION_STEPS, search.solve, scaling)
    inner.feasible = True
    with search.run.on_behalf_of(problem):
        result = search.solve(inner, Finding(Symptom.COLD_START, Iterate.cold(auxiliary, inner.start)))
    iterate = Iterate(result.x[: x.size], result.lam_x[: x.size], result.lam_g)
    measurement = measured(problem, iterate, search.scaling)
    search.feasible = measurement.residuals.feasibility <= 4 * ROUNDING
    if result.success and not search.feasible:
        return Finding(Symptom.INCURABLE, iterate, verdict=(Status.INFEASIBLE, diagnosis.conflict(problem, iterate)))
    if finding.symptom is Symptom.DIVERGENCE:
        return None
    return reset_multipliers(search, finding._replace(iterate=iterate))


def pin_to_bounds(search: Search, finding: Finding) -> Finding | None:
    """Where a slope is infinite on a bound, as that of √x, the curve never ends. A point within rounding
    of that bound is a KKT point all the same: pin those variables there, and solve for the others."""
    problem, iterate = search.problem, finding.iterate
    assert search.scaling
    units = search.scaling.units[: iterate.x.size]
    room = PINNED * units
    x = clipped(iterate.x, problem.lbx + room, problem.ubx - room)
    pinned = (x != iterate.x) & (problem.lbx < problem.ubx)
    if not pinned.any() or not_finite(problem, x):
        return None
    slopes = problem._functions.evaluator.first(x, problem.p, 1.0, iterate.lam_g)[2]
    if largest(slopes * pinned * units) < STEEP * search.first_scaling.cost_unit:
        return None
    lbx, ubx = np.where(pinned, x, problem.lbx), np.where(pinned, x, problem.ubx)
    rest = problem._variant(problem._functions, x0=x, lbx=lbx, ubx=ubx)
    inner = Search(rest, search.run, search.name, search.last_step - search.run.steps, search.solve)
    found = search.solve(inner, Finding(Symptom.COLD_START, Iterate.cold(rest, x)))
    inward = np.where(x - problem.lbx < problem.ubx - x, -found.lam_x, found.lam_x)
    if not found.success or np.any(inward[pinned] < 0):
        return None
    result = replace(found, _problem=problem)
    return Finding(Symptom.NONE, result._iterate(), result)


def descend_from_lower_point(search: Search, finding: Finding) -> Finding:
    """From a probe, or from a point that the search has passed. Each further time, it stays closer to it."""
    x = finding.iterate.x
    search.seen.append((search.problem._functions.evaluator.first(x, search.problem.p, 1.0, 0.0)[0], x))
    return search.follow(cold_anchor(search.rescaled(x, solved=True), x, CLEARANCE / 10))


def start_again_in_fitted_units(search: Search, finding: Finding) -> Finding | None:
    search.scaling, former, search.boost = None, search.first_scaling, 1.0
    system = search.rescaled(search.start, fit=True)
    if former and np.array_equal(system.scaling.units[: system.variables], former.units[: system.variables]):
        return None
    return search.follow(cold_anchor(system, search.start))


class Remedy(NamedTuple):
    apply: Callable[[Search, Finding], Finding | None]
    times: float = 1
    """How often one search may use it for this symptom."""


ALWAYS = np.inf

REMEDIES: dict[Symptom, tuple[Remedy, ...]] = {
    Symptom.COLD_START: (Remedy(newton_step), Remedy(newton_homotopy), Remedy(cold_curve)),
    Symptom.WARM_START: (Remedy(newton_step), Remedy(warm_curve)),
    Symptom.NOT_A_MINIMUM: (Remedy(proximal_restart, ALWAYS),),
    Symptom.NO_STEP: (Remedy(proximal_restart, ALWAYS),),
    Symptom.OUTGROWN: (Remedy(enlarge_units, 25),),
    Symptom.BAD_SCALING: (Remedy(pin_to_bounds), Remedy(warm_curve, 25)),
    Symptom.UNCERTIFIED: (Remedy(pin_to_bounds), Remedy(warm_curve), Remedy(fit_units), Remedy(warm_curve, 2), Remedy(start_again_in_fitted_units)),
    Symptom.NO_PROGRESS: (Remedy(pin_to_bounds), Remedy(reset_multipliers), Remedy(restore_feasibility), Remedy(start_again_in_fitted_units), Remedy(reset_multipliers, 3)),
    Symptom.LARGE_MULTIPLIERS: (Remedy(reset_multipliers), Remedy(restore_feasibility), Remedy(reset_multipliers, 4), Remedy(start_again_in_fitted_units)),
    Symptom.SLOW_BARRIER: (Remedy(raise_barrier, 3), Remedy(proximal_restart, ALWAYS)),
    Symptom.INFEASIBILITY: (Remedy(restore_feasibility, 3), Remedy(reset_multipliers, 2)),
    Symptom.DIVERGENCE: (Remedy(restore_feasibility), Remedy(start_again_in_fitted_units)),
    Symptom.LOWER_POINT: (Remedy(descend_from_lower_point, 10),),
}
