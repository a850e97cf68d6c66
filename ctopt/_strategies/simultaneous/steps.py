"""One step from an anchor. One factorisation gives the curve's tangent and its bend, and the funnel judges it."""

from math import inf, isfinite, sqrt
from typing import NamedTuple

import numpy as np

from ..._arrays import ROUNDING, Array, add_to, dot, largest, length, scatter
from .funnel import Funnel
from .homotopy import Derivative, Point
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
    centring: float = 0.0
    """A μ that is held until the constraints are met."""
    least_barrier: float = 0.0
    """A μ that is small enough for the certificate. A smaller one would only let dependent rows' multipliers wander."""


class Linearisation(NamedTuple):
    state: State
    derivative: Derivative
    residual: Array
    allowed: Array
    """What a linear solve may leave of it."""
    to_end: Array
    """Newton's step to the KKT conditions themselves."""
    error: float
    """The largest residual. The adjoint equations count relative to the multipliers."""
    gap: float
    """The mean of slack × multiplier."""
    multiplier_size: float


def linearised(state: State) -> Linearisation | None:
    """At the anchor, with a proximal weight that makes it a minimum. None if the derivatives are not finite."""
    point, layout = state.point, state.point.layout
    system, n, size = layout.system, layout.system.variables, point.multiplier_size()
    stationarity, violation = largest(point.residual[:n]) / size, largest(point.residual[n:])
    gap = float(np.add.reduce(point.products)) / max(layout.sides, 1)
    error, matrix = max(stationarity, violation), system.matrix_at(point.leading)
    s, residual = min(max(error, gap / size), state.s), point.residual
    if not isfinite(largest(matrix.ravel()) + error):
        return None
    least = SETTINGS.proximal * s
    first = proximal = max(least, state.proximal)
    while (derivative := Derivative(point, matrix, proximal, SETTINGS.dual * s / size)).inertia > 0:
        if not (proximal := SETTINGS.proximal_growth * max(proximal, SETTINGS.proximal * error, ROUNDING)) < 1e30:
            return None
    if proximal > first:
        residual = residual.copy()
        residual[:n] += SETTINGS.asymmetry * min(proximal, size * stationarity) * scatter(n) * layout.counts[:n]
    floor, allowed = max(SETTINGS.accuracy * max(gap / size, error), ROUNDING), np.empty(layout.size)
    allowed[:n], allowed[n:] = (
        SETTINGS.accuracy * size * max(stationarity, floor),
        SETTINGS.accuracy * max(violation, floor),
    )
    to_end = derivative.solve(residual, point.products, allowed)
    decay = SETTINGS.proximal_decay * (state.decay if proximal == first else 1.0)
    kept, centring = decay * proximal * (proximal > least), state.centring * (error > SETTINGS.dual)
    state = state._replace(s=s, proximal=kept, decay=decay, centring=centring)
    return Linearisation(state, derivative, residual, allowed, to_end, error, gap, size)


def stepped(here: Linearisation) -> State | None:
    """The next anchor, or None if the funnel accepts no point of the curve."""
    state, derivative, point = here.state, here.derivative, here.state.point
    layout, z, weights = point.layout, point.z, point.weights()
    barrier, direction, margin = 0.0, here.to_end, SETTINGS.margin
    if layout.sides:
        barrier = state.centring or state.least_barrier or _barrier(here, weights)
        direction, margin = (
            derivative.solve(here.residual, point.products - barrier, here.allowed),
            SETTINGS.least_cut if state.centring else min(margin, barrier / here.gap),
        )
    if not isfinite(size := length(direction * weights)):
        return None
    rates, slope = direction[layout.slacks] / z[layout.slacks], derivative.slope(direction, barrier)
    furthest, reach = (
        SETTINGS.longest_step / max(size, SETTINGS.longest_step),
        (1 - max(margin, SETTINGS.margin)) * _reach(rates),
    )
    t = first = min(furthest, reach)
    while t > SETTINGS.shortest_step * first:
        straight = point.moved(add_to(z.copy(), t, direction), barrier)
        bend = derivative.solve(*derivative.nonlinear_part(straight, t, here.residual, barrier))
        ratio = length(bend * weights) / max(t * size, ROUNDING)
        arc = min(furthest, t * SETTINGS.useful_bend / max(ratio, ROUNDING))
        arc = min(arc, _arc_reach(rates, bend[layout.slacks] / z[layout.slacks], t, margin))
        for share, is_curved in ((arc, True), (t, False))[not arc >= SETTINGS.useful_bend * t :] if ratio < inf else ():
            trial = (
                point.moved(add_to(add_to(z.copy(), arc, direction), (arc / t) ** 2, bend), barrier)
                if is_curved
                else straight
            )
            contracts = ratio < SETTINGS.trusted_bend and (
                not is_curved or length(trial.residual) <= length(point.residual)
            )
            trial = trial.with_true_slacks()
            if funnel := state.funnel.after(point, trial, barrier, share * slope, contracts or size < ROUNDING**0.5):
                if share < SETTINGS.short_step and layout.sides:
                    trial = _with_longer_dual_step(trial, direction, 1 - share, barrier)
                return _after(here, trial, funnel, t / first * (first if first < reach else 1.0))
        t = furthest = t * SETTINGS.backtracking
    return None


def _barrier(here: Linearisation, weights: Array) -> float:
    """The freer and the shorter the way to the end, the more μ falls, as in Mehrotra's rule.

    It does not fall while Newton's step promises to gain more by stationarity than the barrier costs.
    """
    point, derivative, to_end = here.state.point, here.derivative, here.to_end
    layout, n = point.layout, point.layout.system.variables
    blocked = 1 - min(_reach(to_end[layout.size :] / point.z[layout.size :]), 1.0)
    cut = max(blocked * blocked, length(to_end * weights), min(SETTINGS.margin, sqrt(here.gap / here.multiplier_size)))
    gain = abs(dot(to_end[:n], here.residual[:n]))
    if here.state.proximal:  # such a term hides how far the end is
        gain += dot(to_end[:n] ** 2, derivative.pull[:n]) / SETTINGS.proximal_decay
    return max(min(max(cut, SETTINGS.deepest_cut), SETTINGS.least_cut) * here.gap, min(gain / layout.sides, here.gap))


def _with_longer_dual_step(trial: Point, direction: Array, rest: float, barrier: float) -> Point:
    """The sides' multipliers go as far as they can stay positive, so that a short step does not stay jammed."""
    own, z = trial.layout.side_multipliers, trial.z.copy()
    z[own] += min((1 - SETTINGS.margin) * _reach(direction[own] / z[own]), rest) * direction[own]
    return trial.moved(z, barrier)


def _after(here: Linearisation, trial: Point, funnel: Funnel, trusted: float) -> State:
    """Where the model could be `trusted` for only a small share of the step, ρ grows, as in Levenberg's method."""
    state = here.state._replace(point=trial, funnel=funnel)
    if trusted < SETTINGS.short_step:
        return state._replace(proximal=max(state.proximal, min(here.derivative.proximal / trusted, 1.0)), decay=1.0)
    return state


def _reach(rates: Array) -> float:
    """How far positive numbers can go at these relative rates before one is zero."""
    return 1 / max(-rates.item(rates.argmin()), ROUNDING) if rates.size else inf


def _arc_reach(rates: Array, bends: Array, share: float, margin: float) -> float:
    """The least t > 0 at which some 1 + rate·t + bend·(t / share)² falls to the margin."""
    if not rates.size:
        return inf
    room = 1 - margin
    roots = np.sqrt(add_to(rates * rates, -4 * room / share / share, bends))  # NaN where it never does
    inverse_roots = np.fmax(roots - rates, ROUNDING)
    return 2 * room / inverse_roots.item(inverse_roots.argmax())
