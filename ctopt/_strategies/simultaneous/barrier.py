"""The choice of μ: free while the error or the cost falls, and held when neither does.

That is the scheme of Nocedal, Wächter and Waltz, SIAM Journal on Optimization 19 (2009). A free μ alone can cycle.
"""

from math import inf, sqrt
from typing import NamedTuple

from ..._arrays import Array, dot
from .homotopy import Derivative, Point
from .settings import SETTINGS


class Barrier(NamedTuple):
    held: float = 0.0
    """A μ that stays until the error is below `until`, or 0."""
    until: float = 0.0
    error: float = inf
    gap: float = inf
    """The least of each, while μ has been free."""
    stale: int = 0
    """The steps since either of them, or the `cost`, last fell."""
    least: float = 0.0
    """A μ that is small enough for the certificate. A smaller one would only let the flat directions wander."""
    cost: float = inf
    """The least so far, with what the violation is worth. Where the curvature is negative, it alone shows progress."""

    def after(self, point: Point, error: float, gap: float, multiplier_size: float) -> "Barrier":
        cost = point.f / point.layout.system.scaling.cost_unit + worth(point)
        gains, cost = cost < self.cost - (1 - SETTINGS.progress) * gap * point.layout.sides, min(cost, self.cost)
        if self.held:
            return Barrier(least=self.least, cost=cost) if error <= self.until and gap < 2 * self.held else self
        if error < SETTINGS.progress * self.error or gap < SETTINGS.least_cut * self.gap:
            return Barrier(0.0, 0.0, min(error, self.error), min(gap, self.gap), 0, self.least, cost)
        if (stale := 1 if gains else self.stale + 1) < SETTINGS.free_steps:
            return Barrier(0.0, 0.0, self.error, self.gap, stale, self.least, cost)
        held = min(max(gap, SETTINGS.margin * min(self.error, 1.0)), gap / SETTINGS.deepest_cut)
        until = SETTINGS.solved_level * held / min(multiplier_size, SETTINGS.largest_discount)
        return self._replace(held=held, until=until)


def worth(point: Point) -> float:
    """What the violation is worth in scaled cost, by the multipliers."""
    n = point.layout.variables
    return dot(point.leading[n:], point.residual[n:])


def held_barrier(point: Point, held: float, gap: float) -> float:
    """It rises toward what the violation is worth for each side. Slacks that fall faster than that jam the steps."""
    return max(held, min(abs(worth(point)) / point.layout.sides, SETTINGS.solved_level * gap))


def free_barrier(derivative: Derivative, to_end: Array, residual: Array, gap: float) -> float:
    """The freer and the shorter the way `to_end`, the more μ falls, as in Mehrotra's rule.

    It does not fall while the next steps promise to gain more by stationarity than the barrier costs.
    """
    point = derivative.anchor
    blocked = 1 - min(*point.reach(to_end), 1.0)
    cut = max(blocked * blocked, point.length(to_end), min(SETTINGS.margin, sqrt(gap / point.multiplier_size())))
    cut = min(max(cut, SETTINGS.deepest_cut), SETTINGS.least_cut)
    return max(cut * gap, min(SETTINGS.outlook * derivative.gain(to_end, residual) / point.layout.sides, gap))
