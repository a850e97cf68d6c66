"""The memory that accepts steps: a bound on the violation that narrows."""

from math import isfinite
from typing import NamedTuple, Self

from ..._arrays import ROUNDING, length
from .homotopy import Point
from .settings import SETTINGS


class Funnel(NamedTuple):
    width: float
    floor: float
    """The violation below which a point counts as feasible."""

    @classmethod
    def around(cls, point: Point, spread: float = 1.0) -> Self:
        system = point.layout.system
        floor = (SETTINGS.feasible + system.resolution) * system.rows
        if system.is_square:  # there is no cost to trade a violation for
            return cls(max(point.violation, floor), floor)
        return cls(max(SETTINGS.funnel_width * spread * system.rows, 10 * point.violation, floor), floor)

    def after(self, point: Point, trial: Point, barrier: float, promised: float, contracts: bool) -> "Funnel | None":
        """The funnel after this step, or None if it refuses the step.

        One that has `promised` a fall of the barrier function must deliver it, unless Newton's method `contracts`.
        Any other step must end inside the funnel. Unless it lowers the violation, that narrows by half the room left.
        """
        if not (trial.violation <= self.width and isfinite(trial.logarithms + length(trial.residual))):
            return None
        if -promised > point.violation * point.violation or (promised < 0 and point.violation <= self.floor):
            if contracts or self._delivers(point, trial, barrier, SETTINGS.armijo * promised):
                return self
            if not trial.violation < SETTINGS.progress * point.violation > self.floor:
                return None
        if trial.violation < SETTINGS.progress * point.violation:
            return self
        if trial.violation <= max(SETTINGS.funnel_margin * self.width, self.floor):
            return self._replace(width=max((self.width + trial.violation) / 2, self.floor))
        return None

    def _delivers(self, point: Point, trial: Point, barrier: float, change: float) -> bool:
        """Between points that count as feasible, the cost is known only to within what their violations are worth."""
        cost_unit, violation = point.layout.system.scaling.cost_unit, point.violation + trial.violation
        before = point.f / cost_unit - barrier * point.logarithms
        excess = trial.f / cost_unit - barrier * trial.logarithms - before - change - ROUNDING * abs(before)
        return excess <= 0 or (violation <= self.floor and excess <= point.multiplier_size() * violation)


def strays(point: Point, trial: Point, share: float) -> bool:
    """Whether this share of a step has left the curve, along which the violation falls, however wide the funnel is."""
    has_grown = trial.violation > (1 + SETTINGS.straying * share) * point.violation
    return has_grown and trial.errors()[1] > SETTINGS.harmless
