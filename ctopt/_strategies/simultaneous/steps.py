"""One step from an anchor. One factorisation gives the curve's tangent and its bend, and the funnel judges it."""

from math import inf, isfinite
from typing import NamedTuple

from ..._arrays import ROUNDING, Array, largest, length, scatter
from .barrier import Barrier, free_barrier, held_barrier
from .chords import carried_on, corrected
from .funnel import Funnel, strays
from .homotopy import Derivative, Point, with_fitted_multipliers
from .secants import secants_after
from .settings import SETTINGS


class State(NamedTuple):
    """The anchor, and all that the loop remembers."""

    point: Point
    funnel: Funnel
    s: float = 1.0
    """The least error so far. The regularisations fall with it."""
    proximal: float = 0.0
    """The ρ to try first, if that is more than s calls for."""
    decay: float = 1.0
    """The last factor on it."""
    barrier: Barrier = Barrier()
    secants: Array | None = None
    is_warm: bool = False
    """Such a start is on no ridge, and `asymmetry` would only add noise in its flat directions."""


class Linearisation(NamedTuple):
    state: State
    derivative: Derivative
    residual: Array
    allowed: tuple[float, float]
    """What a linear solve may leave of it, in the adjoint equations and in the rows."""
    to_end: Array
    """Newton's step to the KKT conditions themselves."""
    error: float
    """The largest residual. The adjoint equations count relative to the multipliers."""
    gap: float
    """The mean of slack × multiplier."""
    multiplier_size: float


def linearised(state: State, is_exact: bool) -> Linearisation | None:
    """At the anchor, with a proximal weight that makes it a minimum. None if the derivatives are not finite."""
    point, layout = state.point, state.point.layout
    stationarity, violation, gap, size = point.errors()
    error = max(stationarity := stationarity / size, violation)
    matrix = layout.system.matrix(point.leading, point.leading)
    s, residual = min(max(error, gap / size), state.s), point.residual
    if not isfinite(largest(matrix) + stationarity + violation):
        return None
    # Near the end, a violation above s comes from a step along a flat direction, and so calls for a shorter one.
    least = SETTINGS.proximal * max(s, min(violation - layout.system.resolution, SETTINGS.landing_level))
    first = proximal = max(least, state.proximal)
    while (
        derivative := Derivative(point, matrix, proximal, SETTINGS.dual * s / size, state.secants, is_exact)
    ).inertia > 0:
        if not (proximal := SETTINGS.proximal_growth * max(proximal, SETTINGS.proximal * error, ROUNDING)) < 1e30:
            return None
    if proximal > first and not state.is_warm:
        residual, n = residual.copy(), layout.variables
        residual[:n] += SETTINGS.asymmetry * min(proximal, size * stationarity) * scatter(n) * layout.is_ranged[:n]
    floor = max(SETTINGS.accuracy * max(gap / size, error), ROUNDING)
    # What is left in a row counts by its multiplier, which is large where rows are all but dependent.
    allowed = SETTINGS.accuracy * size * max(stationarity, floor), SETTINGS.accuracy * max(violation, floor / size)
    to_end = derivative.solve(residual, 0.0, allowed)
    decay = SETTINGS.proximal_decay * (state.decay if proximal == first else 1.0)
    barrier = state.barrier.after(point, error, gap, size) if layout.sides else state.barrier
    state = State(point, state.funnel, s, decay * proximal * (proximal > least), decay, barrier, *state[6:])
    return Linearisation(state, derivative, residual, allowed, to_end, error, gap, size)


def stepped(here: Linearisation) -> State | None:
    """The next anchor, or None if the funnel accepts no point of the curve."""
    state, derivative, point = here.state, here.derivative, here.state.point
    barrier, direction, margin = 0.0, here.to_end, SETTINGS.margin
    if point.layout.sides:
        if state.barrier.held:
            barrier = held_barrier(point, state.barrier.held, here.gap)
        else:
            free = free_barrier(derivative, here.to_end, here.residual, here.gap)
            barrier = max(free, state.barrier.least)
        direction, margin = derivative.solve(here.residual, barrier, here.allowed), min(margin, barrier / here.gap)
    if not isfinite(size := point.length(direction)):
        return None
    slope = derivative.slope(direction, barrier)
    furthest = SETTINGS.longest_step / max(point.length(direction, of_equalities=False), SETTINGS.longest_step)
    reach = (1 - SETTINGS.margin) * point.reach(direction)[0]
    t = first = min(furthest, reach)
    is_convex_qp = point.layout.system.evaluator.is_quadratic and not state.proximal  # its model is exact
    whole = point.moved(direction, t, barrier)
    while t > SETTINGS.shortest_step * first:
        straight = point.moved(direction, t, barrier) if t < first else whole
        bend = derivative.bend(straight, t, here.residual, barrier)
        ratio = point.length(bend) / max(t * size, ROUNDING)
        arc = min(
            furthest, t * SETTINGS.useful_bend / max(ratio, ROUNDING), point.arc_reach(direction, bend, t, margin)
        )
        for share, is_curved in ((arc, True), (t, False))[not arc >= SETTINGS.useful_bend * t :] if ratio < inf else ():
            trial = point.moved(direction, arc, barrier, bend, (arc / t) ** 2) if is_curved else straight
            contracts = ratio < SETTINGS.trusted_bend and (
                not is_curved or length(trial.residual) <= length(point.residual)
            )
            trial = trial.with_true_slacks()
            if is_curved:
                trial = corrected(derivative, trial, share, here.residual, barrier, state.funnel.floor)
            if strays(point, trial, share):
                continue
            if funnel := state.funnel.after(
                point, trial, barrier, share * slope, contracts or is_convex_qp or size < ROUNDING**0.5
            ):
                if share < SETTINGS.short_step and point.layout.sides:
                    trial = _with_longer_dual_step(trial, direction, 1 - share, barrier)
                if t < SETTINGS.short_step * first or state.secants is not None:
                    secants = secants_after(derivative, whole, state.secants, state.s)
                    state = state._replace(secants=secants)
                if state.proximal and t == first and share > SETTINGS.short_step:
                    trial = carried_on(derivative, trial, barrier, funnel)
                if derivative.proximal > SETTINGS.proximal * state.s and point.layout.system.rows:
                    trial = with_fitted_multipliers(trial, derivative)
                trusted = t / first * (first if first < reach else 1.0)
                return _damped(State(trial, funnel, *state[2:]), derivative.proximal, trusted)
        t = furthest = t * SETTINGS.backtracking
    return None


def _with_longer_dual_step(trial: Point, direction: Array, rest: float, barrier: float) -> Point:
    """The sides' multipliers go as far as they can stay positive, so that a short step does not stay jammed."""
    dual = direction.copy()
    dual[: -trial.layout.sides] = 0.0
    return trial.moved(dual, min((1 - SETTINGS.margin) * trial.reach(dual)[1], rest), barrier)


def _damped(state: State, proximal: float, trusted: float) -> State:
    """Where the model could be `trusted` for only a small share of the step, ρ grows, as in Levenberg's method."""
    if trusted < SETTINGS.short_step:
        return state._replace(proximal=max(state.proximal, min(proximal / trusted, 1.0)), decay=1.0)
    return state
