"""The KKT conditions with one of the problem's parameters free."""

from typing import Self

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
        self._cornered = cornered = (lower < upper) | (last_lower != last_upper)
        super().__init__(system, np.zeros(system.size, dtype=int), cornered, abs(to - origin) or 1.0)

    def point_at(self, iterate: Iterate, parameter: float) -> Point | None:
        """A KKT point as a point of this curve, heading for the end."""
        system, (lower, upper) = self.system, self.limits(parameter)
        g = system.evaluator.first(iterate.x, self.p(parameter), 1.0, 0.0)[1]
        values = np.where(lower == upper, lower, system.scaled(np.concatenate((iterate.x, g))))
        z = np.append(values + system.multipliers_of(iterate), parameter)
        piece = self.swapped(np.zeros(0, dtype=int))
        piece.sides = sides_of(z[:-1], lower, upper)
        piece.sides[self._cornered & (lower == upper) & (z[:-1] > upper)] = 1  # equal limits that are about to part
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

    @property
    def has_inertia(self) -> bool:
        """Where the constraints alone fix the point, there is no curvature to change its sign."""
        return int(np.count_nonzero(self.sides)) < self.system.variables

    def gaps(self, z: Array) -> Array:
        """After the corners come the widths of the ranges, if limits move and so can cross."""
        if not self.system.problem._moving_bounds:
            return super().gaps(z)
        lower, upper = self.limits(z[-1])
        return np.concatenate((super().gaps(z), np.where(self._cornered, upper - lower, np.inf)))

    def swapped(self, corners: Array) -> Self:
        return super().swapped(corners[corners < 2 * self.sides.size])

    def crossed_entry(self, point: Point) -> int | None:
        """The entry whose limits meet at this point, if any."""
        corners = (mark.which - 2 * self.sides.size for mark in point.marks if mark.kind == "corner")
        return next((entry for entry in corners if entry >= 0), None)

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
