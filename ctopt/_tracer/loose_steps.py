"""Steps that cost one factorisation each: it corrects the last point, and predicts to second order."""

from math import inf, sqrt

import numpy as np

from .._arrays import Array, add_to, length
from .corrector import start
from .curve import DescentCurve, Mark, Point, Sample

# The second-order term of a step, relative to the first:
TRUSTED = 0.05  # below this the step needs no other test,
ARC = 0.7  # up to this the term improves the prediction,
UNTRUSTED = 4.0  # and above this the step is too long whatever it gains.

MARGIN = 0.02  # the share of its value that a positive unknown keeps, at least, until the end is near
LEAST_CUT, DEEPEST_CUT = 0.5, 1e-4  # the shares of the parameter that a step may aim to leave
RETREAT = 0.4  # the share of a failed step that is tried next
RETREATS = 12
POOR = 0.03  # a step cut below this share marks its point as "lost"
JAMMED = 1e-3  # and so does one that the positive unknowns cut below this
LONGEST = 3.0
NEGLIGIBLE = 1e-8


class LooseSteps:
    def __init__(self, point: Point) -> None:
        assert isinstance(point.curve, DescentCurve)
        self._curve = point.curve
        self._here = self._curve.sample(point.z)

    def take(self, point: Point, step: float) -> tuple[Point, float] | None:
        """The next point and the length to try after it, or None if no step improves on this one."""
        assert point.linearization is not None
        (jacobian, weights), z, tangent = point.linearization, point.z, point.tangent
        residual, normal = self._here.residual, tangent * weights * weights
        accuracy = self._curve.accuracy(z)
        correction = jacobian.solve(residual, normal, accuracy)
        step, margin = self._aim(z, correction, tangent, step, length(correction * weights))
        direction = add_to(-correction, step, tangent)
        size = length(direction * weights)
        positive = self._curve.blocking
        positives = z[positive]
        rates = direction[positive] / positives
        furthest = LONGEST / max(size, LONGEST)
        share, retreated = min(furthest, (1 - MARGIN) * _reach(rates)), False
        for _ in range(RETREATS):
            straight = self._curve.sample(self._curve.admissible(z, add_to(z.copy(), share, direction)))
            bend = jacobian.solve(add_to(-straight.residual, 1 - share, residual), normal, accuracy)
            ratio = length(bend * weights) / max(share * size, NEGLIGIBLE / UNTRUSTED)
            if ratio <= UNTRUSTED:
                arc = _arc_reach(rates, bend[positive] / positives, share, margin)
                arc = min(arc, furthest, share * ARC / max(ratio, NEGLIGIBLE))
                curved = add_to(add_to(z.copy(), arc, direction), (arc / share) ** 2, bend)
                if arc >= 0.6 * share and self._accept(self._curve.sample(self._curve.admissible(z, curved)), ratio):
                    share = arc
                    break
                if self._accept(straight, ratio, True):
                    break
            share = furthest = share * RETREAT
            retreated = True
        else:
            return None
        reached = start(self._curve, self._here.z, tangent) if share * size > NEGLIGIBLE else None
        if reached is None:
            return None
        if share < (POOR if retreated else JAMMED * furthest):
            reached = reached._replace(marks=(Mark("lost"),))
        return reached, share * size if retreated else inf

    def _aim(self, z: Array, correction: Array, tangent: Array, step: float, offset: float) -> tuple[float, float]:
        """The length along the tangent, and the margin.

        The freer the way to the end, and the smaller the `offset` from the curve, the nearer to the end we aim.
        """
        s, rate = z.item(-1), tangent.item(-1)
        if rate >= 0:
            return step, MARGIN
        to_end = max((correction.item(-1) - s) / rate, 0.0)
        positive = self._curve.positive
        blocked = 1 - min(_reach((add_to(-correction, to_end, tangent) / z)[positive]), 1.0)
        left = min(max(blocked * blocked, min(MARGIN, sqrt(s)), DEEPEST_CUT, offset), LEAST_CUT)
        return min(step, (1 - left) * to_end), min(left, MARGIN)

    def _accept(self, trial: Sample, ratio: float, straight: bool = False) -> bool:
        here = self._here
        trusted = ratio < TRUSTED and (straight or length(trial.residual) < 0.5 * length(here.residual))
        if trusted or self._curve.improves(here, trial):
            self._here = trial
        return self._here is trial


def _reach(rates: Array) -> float:
    """How far the positive unknowns can go at these relative rates before one is zero."""
    return 1 / max(-rates.item(rates.argmin()), NEGLIGIBLE)


def _arc_reach(rates: Array, bends: Array, share: float, margin: float) -> float:
    """The least t > 0 at which some 1 + rate·t + bend·(t / share)² falls to the margin."""
    room = 1 - margin
    roots = np.sqrt(add_to(rates * rates, -4 * room / share / share, bends))  # NaN where it never does
    inverse_roots = np.fmax(roots - rates, NEGLIGIBLE)
    return 2 * room / inverse_roots.item(inverse_roots.argmax())
