"""Steps that end on the curve, at the first event if there is one."""

from collections.abc import Sequence
from math import acos, inf, sqrt

import numpy as np

from .._arrays import Array, dot, has_any, length
from .corners import ZERO_RATE, gap_rates, turn
from .corrector import correct
from .cubics import end_slopes, interpolate, is_straight
from .curve import Point
from .events import CORNER_MARGIN, Lookout, Watch

CONTRACTION = 0.15  # of the corrector, which the step size aims for
BEND = 0.3  # the angle, in radians, by which the tangent should turn in one step
GROWTH = 2.5  # the most by which one step exceeds the last
RETREAT = 0.4  # the share of a failed step that is tried next. It falls with each further failure
SLIGHT = 0.02
UNSEEN = 1e-3  # a leap may be noise if it is below this share of its step, or if that is shorter than this
LEAST_STEP = 1e-11
OVERSHOOT, SHORTEST_APPROACH = 1.05, 1e-4


class CloseSteps:
    def __init__(self, point: Point, watches: Sequence[Watch]) -> None:
        self._lookout = Lookout(point, watches)
        self._before: Point | None = None
        """The start of the last step, if the curve goes on smoothly from its end."""
        self._lowest = self._highest = point.z

    def take(self, point: Point, step: float) -> tuple[Point, float] | None:
        """The next point and the length to try after it, or None if even the shortest step fails."""
        growth, retreat, to_corner = GROWTH, RETREAT, _distance_to_corner(point)
        while step >= LEAST_STEP:
            end, ease = _predict_and_correct(point, min(step, to_corner), self._before)
            reached = self._lookout.first_event(point, end) if end and not self._has_leapt(point, end) else None
            if reached is not None and reached.has("corner"):
                reached = turn(reached)
            if reached is not None:
                self._lookout.arrive(reached)
                self._lowest, self._highest = np.minimum(self._lowest, reached.z), np.maximum(self._highest, reached.z)
                self._before = None if reached.marks else point
                return reached, step if reached.marks or to_corner < step else step * min(max(ease, 0.5), growth)
            step, growth, retreat = min(step, to_corner) * retreat, 1.0, retreat * RETREAT**0.5
        return None

    def _has_leapt(self, start: Point, end: Point) -> bool:
        """Whether an unknown has moved far more than its slopes and its range so far explain, whatever its unit."""
        early, late = end_slopes(start, end)
        surprise, weights = np.abs(end.z - start.z - (early + late) / 2), start.curve.weights(start.z)
        explained = np.maximum(np.abs(early), np.abs(late)) + self._highest - self._lowest
        step = length(early * weights)
        return step > UNSEEN and has_any((surprise > explained / 2) & (surprise * weights > UNSEEN * step))


def _distance_to_corner(point: Point) -> float:
    """A little past the first corner on the tangent. Such a step crosses no other, and brackets this one tightly."""
    rates = gap_rates(point)
    closing = rates < -ZERO_RATE
    distance = float(((point.curve.gaps(point.z)[closing] + CORNER_MARGIN) / -rates[closing]).min(initial=inf))
    return max(OVERSHOOT * distance, SHORTEST_APPROACH)


def _predicted(point: Point, step: float, before: Point | None) -> Array:
    """On the cubic of the last step where that serves. A flat problem forgives far less than the tangent's error."""
    span = length((point.z - before.z) * point.curve.weights(point.z)) if before else 0.0
    if before is None or step > 1.2 * GROWTH * span or is_straight(before, point):
        return point.z + step * point.tangent
    return interpolate(before, point, 1 + step / span)


def _predict_and_correct(point: Point, step: float, before: Point | None) -> tuple[Point | None, float]:
    """The end of the step, and the factor by which it could have been longer."""
    curve, guess, weights = point.curve, _predicted(point, step, before), point.curve.weights(point.z)
    correction = correct(curve, guess, point.tangent)
    if correction is None:
        return None, 0.0
    early, late = point.tangent * weights, correction.point.tangent * weights
    turned = acos(max(min(dot(early, late) / (length(early) * length(late)), 1.0), -1.0))
    # A curve that bends by an angle a leaves its tangent by a·step/2. More than that is another branch.
    bend = max(turned, 2 * length((correction.point.z - point.z - step * point.tangent) * weights) / step) / BEND
    if bend > 2:
        return None, 0.0
    # How a correction contracts says little if it is far shorter than the step.
    hardship = sqrt(correction.contraction / CONTRACTION)
    if length((correction.point.z - guess) * weights) <= SLIGHT * step:
        hardship = min(hardship, 2 / GROWTH)
    return correction.point, 1 / max(bend, hardship, 1e-9)
