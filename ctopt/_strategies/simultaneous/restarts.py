"""The remedies that go on with one new stage, or with Newton's method. `remedies.py` says when each is used."""

from math import sqrt

import numpy as np

from ..._arrays import largest
from ..._certificate.probes import Prober
from ..._kkt.newton import polish, unknowns_at
from ..._kkt.pairs import pairs_at
from ..._kkt.scaling import nominal_units
from ..._kkt.system import KKTSystem
from ..._problem.domain import not_finite
from ..._results.verdict import certify, measured
from . import diagnosis
from .anchors import CLEARANCE, cold_anchor, warm_anchor
from .search import Search
from .starts import finite_start, with_estimated_multipliers
from .symptoms import Finding, Symptom

NEWTON_PATIENCE = 8
GENTLE = 1e-4  # the clearance and the barrier parameter for a start that is to be kept
PROXIMAL_GROWTH = 10.0  # a new stage starts with this multiple of the proximal weight that the last one ended with
LEAST_PROXIMAL, LEAST_BARRIER = 1e-10, 1e-11
MOST_PROXIMAL = 1.0
ASYMMETRY = 3e-3  # of a restart's proximal term
BARRIER_GROWTH = 1e3


def _system(search: Search) -> KKTSystem:
    """In the present scaling. The first is chosen at the start itself, where the model is defined there."""
    problem, x = search.problem, search.start
    if search.scaling is not None:
        return search.system(search.scaling)
    x = finite_start(problem, x, nominal_units(problem, x), CLEARANCE) if not_finite(problem, x) else x
    return search.rescaled(x, solved=search.warm)


def newton_step(search: Search, finding: Finding) -> Finding | None:
    """Go straight to s = 0: with multipliers, from a start that is nearly solved, or in a square system."""
    system, iterate, tolerance = _system(search), finding.iterate, search.run.tolerance
    cold, warm = finding.symptom is Symptom.COLD_START, finding.symptom is Symptom.WARM_START
    if cold:
        unknowns = with_estimated_multipliers(system, iterate.x)
    else:
        unknowns = unknowns_at(system, iterate, search.was_active if warm else None)
    if unknowns is None:
        return None
    polished = polish(system, unknowns, tolerance, NEWTON_PATIENCE, tentative=True)
    if (result := certify(system, polished, tolerance)) is None:
        return None
    with search.run.stage("warm start" if warm else search.name, "s") as recorder:
        recorder.ending = Symptom.NONE.value
        recorder.add(1.0, iterate.x, search.first_cost if iterate.x is search.start else search.cost(iterate.x))
        for x, f in polished.trail[1:] if cold else ():  # with multipliers, they are the corrector's iterations
            recorder.add(0.0, x, f)
        recorder.add(0.0, result.x, result.f, report=False)
    return search.examined(result)


def newton_homotopy(search: Search, finding: Finding) -> Finding | None:
    """For a square system: the curve g(x) = s g(x₀) from the start itself, which is Newton's method with damping."""
    system = _system(search)
    if not system.is_square:
        return None
    found = search.follow(cold_anchor(system, search.start, GENTLE).with_strengths(dual=0.0))
    return found if found.result else None


def cold_curve(search: Search, finding: Finding) -> Finding:
    """The usual clearance relaxes rows that the start meets, which lets a path slip through an obstacle."""
    if search.stays_near:
        return search.follow(cold_anchor(_system(search), search.start, 10 * GENTLE, barrier=GENTLE))
    return search.follow(cold_anchor(_system(search), search.start))


def centring_curve(search: Search, finding: Finding) -> Finding | None:
    """The same with a barrier parameter that does not fall, if there is any limit for it to act on."""
    anchor = cold_anchor(_system(search), search.start)
    return search.follow(anchor.with_strengths(centring=True)) if anchor.layout.sides else None


def warm_curve(search: Search, finding: Finding) -> Finding:
    """From the same point and multipliers, in a scaling for that point."""
    return search.follow(warm_anchor(search.rescaled(finding.iterate.x, solved=True), finding.iterate))


def enlarge_units(search: Search, finding: Finding) -> Finding:
    """From the same point and multipliers, in units as large as the steps that were taken."""
    assert search.scaling
    system = search.system(search.scaling.grown(search.problem, finding.iterate.x))
    return search.follow(warm_anchor(system, finding.iterate))


def proximal_restart(search: Search, finding: Finding) -> Finding:
    """Anchor a new curve here, with a proximal term that is large enough to make this point a minimum."""
    assert search.stage
    z, (proximal, _, barrier, centring) = search.stage.z.copy(), search.stage.strengths
    s, z[-1] = min(z[-1], 1.0), 1.0
    proximal, layout = max(PROXIMAL_GROWTH * s * proximal, LEAST_PROXIMAL), search.stage.layout
    if (excess := proximal / (MOST_PROXIMAL * search.stage.anchor.multiplier_size)) > 1:
        # Such a term outweighs the cost, so the multipliers only balance it, and their curvature grows as it does.
        central = np.minimum(z[layout.side_multipliers], s * barrier / z[layout.slacks])
        z[:-1] /= np.where(layout.is_multiplier[:-1], excess, 1.0)
        z[layout.side_multipliers], proximal = np.maximum(z[layout.side_multipliers], central), proximal / excess
    anchor = search.stage.anchor._replace(z=z, asymmetry=ASYMMETRY).with_strengths(
        proximal=proximal,
        # It falls more slowly than s, as the end is further away than the stage believed.
        barrier=barrier if centring else max(sqrt(s) * barrier, LEAST_BARRIER),
        centring=centring and finding.symptom is not Symptom.CENTRED,
    )
    return search.follow(anchor)


def reset_multipliers(search: Search, finding: Finding) -> Finding:
    """A cold start from this point."""
    x = finding.iterate.x
    return search.follow(cold_anchor(search.rescaled(x), x))


def raise_barrier(search: Search, finding: Finding) -> Finding:
    """The same with a barrier parameter that suits much larger multipliers."""
    search.barrier_boost *= BARRIER_GROWTH
    x = finding.iterate.x
    return search.follow(cold_anchor(search.rescaled(x), x, boost=search.barrier_boost))


def extrapolate(search: Search, finding: Finding) -> Finding | None:
    """On the side of an exponential, Newton's steps are all of one length. Probe on at growing distances."""
    assert search.stage and search.first_scaling
    stage, system, tolerance = search.stage, search.stage.system, search.run.tolerance
    pairs = pairs_at(stage.unknowns, system.lower, system.upper)
    direction = (stage.last_move * pairs.value_slopes)[: system.variables]
    direction /= largest(direction)
    prober = Prober(system, pairs, measured(search.problem, finding.iterate, system.scaling), tolerance)
    x, f = prober.lowest_along(direction), prober.base.f
    if (0.0 if x is None else f - search.cost(x)) < tolerance * search.fall_of_cost(f) and prober.levels_off(direction):
        return Finding(Symptom.DIVERGENCE, finding.iterate, verdict=diagnosis.Runaway(search.first_scaling, False))
    return None if x is None else warm_curve(search, finding._replace(iterate=finding.iterate._replace(x=x)))


def descend(search: Search, finding: Finding) -> Finding:
    """A cold start from the lower point. A full push off the bounds could undo a step off a saddle."""
    x = finding.iterate.x
    return search.follow(cold_anchor(search.rescaled(x, solved=True), x, CLEARANCE / 10))


def descend_closely(search: Search, finding: Finding) -> Finding:
    """The same in fitted units, with short first steps, and a barrier too weak to carry the curve uphill."""
    x = finding.iterate.x
    anchor = cold_anchor(search.rescaled(x, fit=True, solved=True), x, GENTLE, barrier=GENTLE)
    return search.follow(anchor.with_strengths(proximal=1.0))
