"""Further moves with the factors of a step. Each costs one solve and one evaluation."""

from math import isfinite

from ..._arrays import Array, dot, length
from .funnel import Funnel
from .homotopy import Derivative, Point
from .settings import SETTINGS


def corrected(derivative: Derivative, trial: Point, t: float, residual: Array, barrier: float, floor: float) -> Point:
    """Nearer to the curve's point at t, while the violation is above `floor` and has fallen far less than it has there.

    The next anchor would otherwise spend its step on that, and its multipliers would bend the Hessian.
    """
    before = derivative.anchor.violation
    for _ in range(SETTINGS.corrections):
        excess = trial.violation - (1 - t) * before
        if not (excess > SETTINGS.least_cut * t * before and trial.violation > floor):
            break
        change = derivative.bend(trial, t, residual, barrier)
        if not (1 - SETTINGS.margin) * trial.reach(change)[0] > 1:
            break
        nearer = trial.moved(change, 1.0, barrier).with_true_slacks()
        if not nearer.violation - (1 - t) * before < SETTINGS.useful_bend * excess:
            break
        trial = nearer
    return trial


def carried_on(derivative: Derivative, trial: Point, barrier: float, funnel: Funnel) -> Point:
    """Beyond a step that a raised ρ has held back, while the Lagrangian falls and the violation does not grow.

    Such a ρ makes up for the most negative curvature, and so shortens the step most where the cost falls fastest.
    Moving the centre of the proximal term ahead is an inverse iteration, which turns the step toward those directions.
    It does what the forward search of Gould, Lucidi, Roma and Toint does (Optimization Methods and Software 14, 2000).
    """
    anchor, system, best = derivative.anchor, trial.layout.system, trial
    widest = min(funnel.width, max(anchor.violation, trial.violation, funnel.floor))

    def merit(point: Point) -> float:
        worth = dot(trial.leading[system.variables :], point.residual[system.variables :])
        return point.f / system.scaling.cost_unit - barrier * point.logarithms + worth

    def pull(point: Point) -> Array:
        return (derivative.unforeseen(point, 1.0, point.residual) - point.residual) * system.is_variable

    for _ in range(SETTINGS.free_steps):
        change = derivative.chord(best, best.residual - (behind := pull(best)), barrier)
        t = min(1.0, SETTINGS.useful_bend * best.reach(change)[0])
        if not (t > SETTINGS.short_step and anchor.length(best.z + t * change - anchor.z) < SETTINGS.longest_step):
            break
        point = best.moved(change, t, barrier)
        if system.rows:  # back onto them
            change = derivative.chord(point, point.residual + pull(point) - (1 + t) * behind, barrier)
            if not SETTINGS.progress * point.reach(change)[0] > 1:
                break
            point = point.moved(change, 1.0, barrier).with_true_slacks()
        if not (point.violation <= widest and isfinite(length(point.residual)) and merit(point) < merit(best)):
            break
        best = point
    return best
