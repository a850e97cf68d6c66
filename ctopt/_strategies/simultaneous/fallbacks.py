"""The ways to a minimum, as flat lists. Each returns an outcome, or None if it does not apply or has not helped."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._arrays import Array, clipped
from ..._kkt.scaling import Scaling, choose_scaling, nominal_units
from ..._kkt.surface import is_simulation
from ..._kkt.system import KKTSystem
from ..._problem.domain import not_finite
from ..._results.records import Halt, Status
from . import structure
from .anchors import cold_anchor
from .attempt import Attempt, Outcome
from .barrier import Barrier
from .cusps import at_cusps, next_to
from .examination import lowest_seen
from .loop import by_newton, minimise
from .settings import SETTINGS
from .starts import finite_start, other_starts, with_estimated_multipliers


def first_scaling(attempt: Attempt, x: Array, solved: bool = False) -> Scaling:
    """At the start itself, where the model is defined there."""
    problem = attempt.problem
    x = finite_start(problem, x, nominal_units(problem, x), SETTINGS.clearance) if not_finite(problem, x) else x
    return choose_scaling(problem, x, solved=solved)


def from_cold(attempt: Attempt, x: Array, scaling: Scaling, spread: float = 1.0) -> Outcome:
    system = KKTSystem(attempt.problem, scaling)
    unknowns = with_estimated_multipliers(system, x)
    if unknowns is not None and (outcome := by_newton(attempt, system, x, unknowns, is_warm=False)):
        return outcome
    if system.is_square and (outcome := structure.by_lu(attempt, x, scaling)):
        return outcome
    if system.is_square and (outcome := structure.in_layers(_of_part, attempt, x, scaling)):
        return outcome
    state = cold_anchor(system, x, min(spread, SETTINGS.gentleness**3) if system.is_square else spread)
    if spread == 1 and is_simulation(attempt.problem, scaling.units, attempt.problem.x0):
        outcome = minimise(
            attempt._replace(last_step=min(attempt.run.steps + SETTINGS.simulation_steps, attempt.last_step)), state
        )
        if outcome.result or (outcome := structure.on_equalities(_of_part, attempt, scaling)):
            return outcome
    return minimise(attempt, state)


def _of_part(attempt: Attempt) -> Outcome | None:
    """A minimum of a smaller problem, from its own start."""
    problem = attempt.problem
    try:
        x = clipped(problem.x0, problem.lbx, problem.ubx)
        outcome = from_cold(attempt, x, first_scaling(attempt, x))
    except Halt as halt:
        if halt.status is not Status.INVALID_NUMBER:
            raise
        return None
    return outcome if outcome.result else None


def _again(attempt: Attempt, name: str) -> Attempt:
    return attempt._replace(name=name, last_step=attempt.run.steps + SETTINGS.fallback_steps)


def pin_to_bounds(attempt: Attempt, failed: Outcome) -> Outcome | None:
    """Where a slope is infinite on a bound, as that of √x, the curve never ends and no multiplier exists.

    Fix those variables as near to the bound as the derivatives allow, and solve for the others.
    """
    problem, x = attempt.problem, failed.iterate.x
    if not (pinned := at_cusps(problem, failed.iterate, failed.scaling)).any():
        return None
    low = x - problem.lbx < problem.ubx - x
    bounds, units = np.where(low, problem.lbx, problem.ubx), failed.scaling.units[: x.size]
    x = np.where(pinned, next_to(bounds, low, units), x)
    limits = {key: np.where(pinned, x, getattr(problem, key)) for key in ("lbx", "ubx")}
    found = _of_part(
        Attempt.of(
            problem.variant(problem.functions, x0=x, **limits), attempt.run, attempt.name, SETTINGS.fallback_steps
        )
    )
    if not (found and found.result and np.all(np.where(low, -found.result.lam_x, found.result.lam_x)[pinned] > 0)):
        return None
    result = replace(found.result, _problem=problem)
    on_bounds = replace(found.result, f=attempt.cost(np.where(pinned, bounds, result.x)))
    is_sound = np.isfinite(on_bounds.f) and lowest_seen(attempt, found.scaling, on_bounds) is None
    return found._replace(result=result) if is_sound else None


def second_starts(attempt: Attempt, scaling: Scaling) -> Iterator[Outcome]:
    """From the same start in other ways, and then from other starts."""
    problem = attempt.problem
    x = clipped(problem.x0, problem.lbx, problem.ubx)
    if outcome := centre_first(attempt, scaling):
        yield outcome
    if (fitted := choose_scaling(problem, x, fit=True)).differs_from(scaling):
        yield minimise(_again(attempt, "second start"), cold_anchor(KKTSystem(problem, fitted), x))
    for start in other_starts(problem, x, scaling.units[: x.size]):
        try:
            system = KKTSystem(problem, choose_scaling(problem, start, scaling))
            yield minimise(_again(attempt, "second start"), cold_anchor(system, start))
        except Halt as halt:
            if halt.status is not Status.INVALID_NUMBER:
                raise


def centre_first(attempt: Attempt, scaling: Scaling) -> Outcome | None:
    """Start again, and meet the constraints before the barrier parameter falls.

    That keeps the curve off those parts of the feasible set that have no interior, such as a reactor without flow.
    """
    state = cold_anchor(KKTSystem(attempt.problem, scaling), attempt.problem.x0)
    if not state.point.layout.sides:
        return None
    return minimise(
        _again(attempt, "centring"), state._replace(barrier=Barrier(state.point.errors()[2], SETTINGS.landing_level))
    )
