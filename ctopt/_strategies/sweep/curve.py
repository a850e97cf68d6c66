"""The KKT conditions with one of the problem's parameters free."""

import numpy as np

from ..._arrays import Array
from ..._kkt.curves import KKTCurve
from ..._kkt.pairs import sides_of
from ..._kkt.system import Iterate, Jacobian, KKTSystem
from ..._tracer.corners import settle
from ..._tracer.corrector import parameter_axis, start
from ..._tracer.curve import Point
from ..._tracer.linear import Bordered


class ParameterCurve(KKTCurve):
    """From the parameter's value in the system's problem toward `to`."""

    def __init__(self, system: KKTSystem, index: int, to: float) -> None:
        self.system, self._index, self._to = system, index, to
        self._direction = np.eye(1, system.problem.p.size, index).ravel()
        self._moved: tuple[float, Array, Array] = np.nan, np.empty(0), np.empty(0)
        origin = system.problem.p[index]
        (lower, upper), (last_lower, last_upper) = self.limits(origin), self.limits(to)
        cornered = (lower < upper) | (last_lower != last_upper)
        super().__init__(system, np.zeros(system.size, dtype=int), cornered, abs(to - origin) or 1.0)

    def point_at(self, iterate: Iterate, parameter: float) -> Point | None:
        """A KKT point as a point of this curve, heading for the end."""
        system, (lower, upper) = self.system, self.limits(parameter)
        g = system.evaluator.first(iterate.x, self.p(parameter), 1.0, 0.0)[1]
        values = np.where(lower == upper, lower, system.scaled(np.concatenate((iterate.x, g))))
        z = np.append(values + system.multipliers_of(iterate), parameter)
        piece = self.swapped(np.zeros(0, dtype=int))
        piece.sides = sides_of(z[:-1], lower, upper)
        heading = np.copysign(1.0, self._to - system.problem.p[self._index]) * parameter_axis(z.size)
        point = start(piece, z, heading)
        return point and settle(point)

    def p(self, parameter: float) -> Array:
        p = self.system.problem.p.copy()
        p[self._index] = parameter
        return p

    def limits(self, parameter: float) -> tuple[Array, Array]:
        if not self.system.problem._moving_bounds:
            return self.system.lower, self.system.upper
        lower, upper = self._moving(parameter)[0]
        return lower, upper

    def residual(self, z: Array) -> Array:
        return self.system.residual(*self.pairs(z)[:2], p=self.p(z[-1]))

    def linearize(self, z: Array) -> Bordered:
        pairs, p = self.pairs(z), self.p(z[-1])
        jacobian = Jacobian(self.system, self.system.matrix(*pairs[:2], p=p), pairs)
        column = self.system.parameter_rate(pairs, p, self._direction)
        if self.system.problem._moving_bounds:
            forced = self._forced_rates(z[-1])
            column += jacobian.response(forced, -forced)
        return Bordered(jacobian, column)

    def unscaled_rate(self, z: Array, change: Array) -> Array:
        """The change of (x, lam_x, lam_g, p) for a small change of z."""
        system, free = self.system, self.sides == 0
        values = change[:-1] * free + change[-1] * self._forced_rates(z[-1])
        x = (values * system.scaling.units)[: system.variables]
        return np.concatenate((x, (change[:-1] - values) * system.multiplier_units, change[-1:]))

    def _forced_rates(self, parameter: float) -> Array:
        """The rate at which moving limits carry the values of the active entries."""
        if not self.system.problem._moving_bounds:
            return np.zeros(self.sides.size)
        lower_rate, upper_rate = self._moving(parameter)[1]
        return np.where(self.sides < 0, lower_rate, upper_rate * (self.sides > 0))

    def _moving(self, parameter: float) -> tuple[Array, Array]:
        if self._moved[0] != parameter:
            limits, rates = self.system.problem._moving_limits(self.p(parameter), self._direction)
            self._moved = parameter, self.system.scaled(limits), rates / self.system.scaling.units
        return self._moved[1:]


def curve_of(point: Point) -> ParameterCurve:
    assert isinstance(point.curve, ParameterCurve)
    return point.curve
