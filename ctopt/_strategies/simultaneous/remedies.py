"""The strategy of the default method: a table of symptoms and their remedies, and the loop that applies it.

A remedy returns the finding that it leads to, or None if it does not apply or has not helped.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf
from typing import NamedTuple

import numpy as np

from ..._arrays import ROUNDING, clipped, largest
from ..._kkt.system import Iterate
from ..._results.records import Status
from ..._results.verdict import measured
from ..run import Halt
from . import diagnosis, restarts, structure
from .feasibility import SLIGHT, least_violation
from .search import Search
from .starts import scattered_start
from .symptoms import Finding, Symptom, failed

RESTORATION_STEPS, SECOND_STEPS = 500, 300
CUSP, PINNED = 1e-12, 1e-60  # in units: how near a bound a variable is suspected of a cusp, and is then fixed
MAGNIFICATIONS = 3
RADII = (0.3, 1.0, 3.0, 3.0)  # of the second starts, in units of the variables


class Remedy(NamedTuple):
    apply: Callable[[Search, Finding], Finding | None]
    times: float = 1
    """How often one search may use it for this symptom."""


Table = dict[Symptom, tuple[Remedy, ...]]


def cure(search: Search, finding: Finding, table: Table) -> Finding:
    """Apply to each finding the first of its remedies that is not used up and that leads somewhere.

    The last finding has a result, or else a verdict.
    """
    uses: Counter[tuple[Symptom, int]] = Counter()
    while finding.symptom is not Symptom.NONE:
        symptom = finding.symptom
        if symptom is Symptom.FAILURE and not diagnosis.may_be_local(finding.verdict):
            break
        for place, remedy in enumerate(table.get(symptom, ())):
            if uses[symptom, place] < remedy.times and (found := remedy.apply(search, finding)):
                uses[symptom, place] += 1
                finding = found
                break
        else:
            if finding.result or symptom is Symptom.FAILURE:
                break
            verdict = diagnosis.lower_point if symptom is Symptom.LOWER_POINT else diagnosis.stall
            finding = failed(finding.iterate, finding.verdict or verdict)
    return finding


def restore_feasibility(search: Search, finding: Finding) -> Finding | None:
    """Minimise the violation alone. That finds a feasible point, or the constraints in conflict."""
    problem, diverged = search.problem, finding.symptom is Symptom.DIVERGENCE
    if search.feasible or measured(problem, finding.iterate, search.scaling).is_feasible:
        return None
    x = search.start if diverged else clipped(finding.iterate.x, problem.lbx, problem.ubx)
    scaling = search.rescaled(x, solved=True).scaling
    for _ in range(MAGNIFICATIONS):
        auxiliary, auxiliary_scaling = least_violation(problem, x, scaling)
        inner = Search(auxiliary, auxiliary.x0, search.run, "least violation", RESTORATION_STEPS)
        inner.scaling, inner.feasible = auxiliary_scaling, True
        with search.run.on_behalf_of(problem):
            least = cure(inner, inner.cold_start(), REMEDIES)
        x, lam_x, lam_g = least.iterate
        x, violation = clipped(x[: search.start.size], problem.lbx, problem.ubx), largest(x[search.start.size :])
        iterate = Iterate(x, lam_x[: x.size], lam_g)
        search.feasible = measured(problem, iterate, scaling).residuals.feasibility <= 2 * ROUNDING
        if search.feasible or violation > SLIGHT**2:  # a smaller one is looked at more closely
            break
    if least.result and not search.feasible:
        return failed(iterate, diagnosis.conflict)
    return None if diverged else restarts.reset_multipliers(search, finding._replace(iterate=iterate))


def pin_to_bounds(search: Search, finding: Finding) -> Finding | None:
    """Where a slope is infinite on a bound, as that of √x, the curve never ends and no multiplier exists.

    Fix those variables as near to the bound as the derivatives allow, and solve for the others.
    """
    assert search.scaling
    problem, x = search.problem, finding.iterate.x
    if not search.system(search.scaling).has_inequalities:
        return None
    units, low = search.scaling.units[: x.size], x - problem.lbx < problem.ubx - x
    bounds = np.where(low, problem.lbx, problem.ubx)
    near = (np.abs(x - bounds) <= CUSP * units) & (problem.lbx < problem.ubx)
    if not near.any():
        return None
    slopes = problem.evaluator.first(np.where(near, bounds, x), problem.p, 1.0, finding.iterate.lam_g)[2]
    pinned = near & ~np.isfinite(slopes) & ~(np.where(low, slopes, -slopes) < 0)
    if not pinned.any():
        return None
    x = np.where(pinned, bounds + np.where(low, 1, -1) * np.maximum(PINNED * units, np.abs(np.spacing(bounds))), x)
    limits = {key: np.where(pinned, x, getattr(problem, key)) for key in ("lbx", "ubx")}
    inner = Search(problem.variant(problem.functions, **limits), x, search.run, search.name, SECOND_STEPS)
    found = _second_search(inner, restarts.cold_curve)
    if not (found and found.result and np.all(np.where(low, -found.result.lam_x, found.result.lam_x)[pinned] > 0)):
        return None
    result = replace(found.result, _problem=problem)
    on_bounds = replace(found.result, f=search.cost(np.where(pinned, bounds, result.x)))
    sound = np.isfinite(on_bounds.f) and search.lowest_seen(on_bounds) is None
    return found._replace(result=result) if sound else None


def centre_first(search: Search, finding: Finding) -> Finding | None:
    """Start again, and meet the constraints before the barrier parameter falls.

    That keeps the curve off those parts of the feasible set that have no interior, such as a reactor without flow.
    """
    other = search.branch(search.problem.x0, "centring", SECOND_STEPS)
    if finding.result is None:
        return _second_search(other, restarts.centring_curve)
    if search.warm:
        return None
    try:
        found = _second_search(other, restarts.centring_curve)
    except Halt:
        return None
    return found if found and found.result and found.result.f < finding.result.f else None


def start_in_fitted_units(search: Search, finding: Finding) -> Finding | None:
    """Start again in units that owe nothing to the user's, though the derivatives did not call for that."""
    other = search.branch(search.problem.x0, "second start", SECOND_STEPS)
    other.scaling = None
    other.rescaled(other.start, fit=True)
    found = cure(other, restarts.cold_curve(other, other.cold_start()), REMEDIES)
    return found if found.result or found.verdict is diagnosis.conflict else None


def start_elsewhere(search: Search, finding: Finding) -> Finding | None:
    """Start again from a few seeded points around the user's."""
    assert search.first_scaling
    problem, random = search.problem, np.random.default_rng(0)
    for radius in RADII:
        start = scattered_start(problem, problem.x0, radius * search.first_scaling.units[: problem.x0.size], random)
        if found := _second_search(search.branch(start, "second start", SECOND_STEPS), restarts.cold_curve):
            return found
    return None


def _second_search(search: Search, begin: Callable[[Search, Finding], Finding | None]) -> Finding | None:
    try:
        first = begin(search, search.cold_start())
        found = first and cure(search, first, REMEDIES)
    except Halt as halt:
        if halt.status is not Status.INVALID_NUMBER:
            raise
        return None
    return found._replace(symptom=Symptom.NONE) if found and found.result else None


def _from_cold(search: Search) -> Finding | None:
    return _second_search(search, lambda _, start: start)


S, R = Symptom, Remedy
IN_LAYERS = R(partial(structure.in_layers, _from_cold))
ON_EQUALITIES = R(partial(structure.on_equalities, _from_cold))
REMEDIES: Table = {
    S.COLD_START: (R(restarts.newton_step), R(restarts.newton_homotopy), IN_LAYERS, R(restarts.cold_curve)),
    S.WARM_START: (R(restarts.newton_step), R(restarts.warm_curve)),
    S.NOT_A_MINIMUM: (R(pin_to_bounds), R(restarts.proximal_restart, inf)),
    S.NO_STEP: (R(restarts.proximal_restart, inf),),
    S.ASTRAY: (ON_EQUALITIES, R(restarts.proximal_restart, inf)),
    S.CENTRED: (R(restarts.proximal_restart, inf),),
    S.SLOW_BARRIER: (R(restarts.raise_barrier, 2), R(restarts.proximal_restart, inf)),
    S.OUTGROWN: (R(restarts.enlarge_units, inf),),
    S.STALE_SCALING: (R(restarts.warm_curve, inf),),
    S.STILL_MOVING: (R(restarts.extrapolate, 10), R(restarts.warm_curve, inf)),
    S.UNCERTIFIED: (R(pin_to_bounds), R(restarts.warm_curve, 2)),
    S.NO_PROGRESS: (R(restarts.reset_multipliers, 2),),
    S.LARGE_MULTIPLIERS: (
        ON_EQUALITIES,
        R(restarts.reset_multipliers),
        R(restore_feasibility),
        R(restarts.reset_multipliers, 4),
    ),
    S.INFEASIBILITY: (ON_EQUALITIES, R(restore_feasibility, 3)),
    S.DIVERGENCE: (R(restore_feasibility),),
    S.LOWER_POINT: (
        R(restarts.newton_step, 4),
        R(restarts.warm_curve),
        R(restarts.descend, 2),
        R(restarts.descend_closely, 4),
    ),
}
WITH_SECOND_STARTS: Table = REMEDIES | {
    S.NO_INTERIOR: (R(centre_first),),
    S.FAILURE: (R(centre_first), R(start_in_fitted_units), R(start_elsewhere), ON_EQUALITIES),
}
