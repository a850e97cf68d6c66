"""The KKT conditions with one of the problem's parameters free."""

from typing import NamedTuple, Self

import numpy as np

from ..._arrays import Array, clipped
from ..._kkt.curves import REMEMBERED, KKTCurve
from ..._kkt.determined import DeterminedJacobian
from ..._kkt.pairs import Pairs, sides_of
from ..._kkt.singular import SingularBordered, SingularJacobian
from ..._kkt.system import Iterate, KKTSystem
from ..._problem.canonical import Canonical
from ..._tracer.corners import TIED, settle
from ..._tracer.corrector import correct, parameter_axis, start
from ..._tracer.curve import Point
from ..._tracer.linear import Bordered

SETTLING = 5  # the active sets that are tried for a start


class _Factored(NamedTuple):
    nonzeros: Array
    jacobian: SingularJacobian | DeterminedJacobian


class ParameterCurve(KKTCurve):
    """From the parameter's value in the system's problem toward `to`.

    If it `is_determined`, the equalities alone fix the point, and it is followed without cost or multipliers.
    Those would be infinite at each fold.
    """

    def __init__(self, system: KKTSystem, index: int, to: float, x: Array) -> None:
        """`x` is a point of it at the value `system.problem` has."""
        self.system, self._index, self._to = system, index, to
        self._direction = np.eye(1, system.problem.p.size, index).ravel()
        self._moved: dict[float, tuple[Array, Array]] = {}
        self._factored: _Factored | None = None
        self._is_sharp = False
        origin = system.problem.p[index]
        (lower, upper), (last_lower, last_upper) = self.limits(origin), self.limits(to)
        self._cornered = cornered = (lower < upper) | (last_lower != last_upper)
        super().__init__(system, np.zeros(system.size, dtype=int), cornered, abs(to - origin) or 1.0)
        self.is_determined = bool(
            np.count_nonzero(~cornered) == system.variables > np.count_nonzero(~cornered[: system.variables])
            and DeterminedJacobian(system, system.evaluator.second(x, self.p(origin), 0.0, 0.0), ~cornered).is_regular
        )

    def rescaled(self, system: KKTSystem) -> Self:
        """The same piece in the units of another system of the same problem."""
        other = self.swapped(np.zeros(0, dtype=int))
        other.system, other._moved = system, {}
        return other

    def point_at(self, iterate: Iterate, parameter: float, heading: float) -> Point | None:
        """A KKT point as a point of this curve, on the piece along which the parameter moves with this sign."""
        system, (lower, upper) = self.system, self.limits(parameter)
        g = system.evaluator.first(iterate.x, self.p(parameter), 1.0, 0.0)[1]
        values = clipped(system.scaled(np.concatenate((iterate.x, g))), lower, upper)
        multipliers = system.multipliers_of(iterate) * (not self.is_determined)
        given, gaps = np.append(values + multipliers, parameter), np.minimum(values - lower, upper - values)
        axis = np.copysign(1.0, heading) * parameter_axis(given.size)
        # Off an exact active set, a limit that is only near has a slight multiplier, which may yet exceed its gap.
        is_slight = (gaps > 0) & (gaps < np.abs(multipliers)) & (np.abs(multipliers) < np.sqrt(gaps))
        point = self._settled(given, axis)
        if point is None and is_slight.any():
            point = self._settled(np.append(values + multipliers * ~is_slight, parameter), axis)
        point = point or start(self._piece_at(given), given, axis)
        return point and settle(point)

    def _settled(self, z: Array, axis: Array) -> Point | None:
        """A solution whose active set is not unique may have stayed just inside its limits."""
        for _ in range(SETTLING):
            correction = correct(piece := self._piece_at(z), z, axis, axis)
            if correction is None:
                break
            z = correction.point.z
            if piece.gaps(z).min() >= -TIED:
                return correction.point
        return None

    def _piece_at(self, z: Array) -> Self:
        piece, (lower, upper) = self.swapped(np.zeros(0, dtype=int)), self.limits(z[-1])
        piece.sides = sides_of(z[:-1], lower, upper)
        piece.sides[self._cornered & (lower == upper) & (z[:-1] > upper)] = 1  # equal limits that are about to part
        return piece

    def p(self, parameter: float) -> Array:
        p = self.system.problem.p.copy()
        p[self._index] = parameter
        return p

    def limits(self, parameter: float) -> tuple[Array, Array]:
        if not self.system.problem.moving_bounds:
            return self.system.lower, self.system.upper
        lower, upper = self._moving(parameter)[0]
        return lower, upper

    def within_limits(self, z: Array, problem: Canonical) -> Iterate:
        """The point with exact signs, and exactly on its bounds, which are those of this `problem`."""
        (lower, upper), n = self.limits(z[-1]), self.system.variables
        values = clipped(z[:-1], lower, upper)
        is_implied = self.is_determined and self.system.problem.functions.has_cost
        x, lam_x, lam_g = self.system.iterate(
            values, self._implied(z) if is_implied else (z[:-1] - values) * (self.sides != 0)
        )
        x = np.where(values[:n] == upper[:n], problem.ubx, np.where(values[:n] == lower[:n], problem.lbx, x))
        return Iterate(x, lam_x, lam_g)

    def _implied(self, z: Array) -> Array:
        """The multipliers of a curve that is followed without them."""
        system, values, p = self.system, self.pairs(z).values, self.p(z[-1])
        nonzeros, known = system.evaluator.second(system.x(values), p, 0.0, 0.0), self._factored
        if known and isinstance(known.jacobian, DeterminedJacobian) and np.array_equal(nonzeros, known.nonzeros):
            jacobian = known.jacobian
        else:
            jacobian = DeterminedJacobian(system, nonzeros, ~self._cornered)
        return jacobian.multipliers(system.residual(values, 0 * values, 1.0, p)[: system.variables])

    @property
    def has_inertia(self) -> bool:
        """At a vertex there is no curvature to change its sign."""
        return self._is_square or int(np.count_nonzero(self.sides)) < self.system.variables

    def is_minimum(self, point: Point) -> bool:
        return self.is_determined or point.inertia == 0

    def gaps(self, z: Array) -> Array:
        """After the corners come the widths of the ranges, if limits move and so can cross."""
        if not self.system.problem.moving_bounds:
            return super().gaps(z)
        lower, upper = self.limits(z[-1])
        return np.concatenate((super().gaps(z), np.where(self._cornered, upper - lower, np.inf)))

    def gap_rates(self, z: Array, direction: Array) -> Array:
        if not self.system.problem.moving_bounds:
            return super().gap_rates(z, direction)
        lower, upper = direction[-1] * self.limit_rates(z[-1])
        return np.concatenate((super().gap_rates(z, direction), (upper - lower) * self._cornered))

    def limit_rates(self, parameter: float) -> Array:
        return self._moving(parameter)[1] if self.system.problem.moving_bounds else super().limit_rates(parameter)

    def swapped(self, corners: Array) -> Self:
        other = super().swapped(corners[corners < 2 * self.sides.size])
        other._factored, other._is_sharp = None, self._is_sharp and not corners.size
        return other

    def sharpen(self, z: Array) -> bool:
        """The regularisation shifts a branch point. It is needed only where the matrix is singular all along."""
        jacobian = self.linearize(z).square
        if self._is_sharp or not isinstance(jacobian, SingularJacobian) or jacobian.is_singular:
            return False
        self._is_sharp, self._factored = True, None
        return True

    def crossed_entry(self, point: Point) -> int | None:
        """The entry whose limits meet at this point, if any."""
        corners = (mark.which - 2 * self.sides.size for mark in point.marks if mark.kind == "corner")
        return next((entry for entry in corners if entry >= 0), None)

    def residual(self, z: Array) -> Array:
        return self.system.residual(*self.pairs(z)[:2], self._weight, self.p(z[-1]))

    def linearize(self, z: Array) -> Bordered:
        """On a piece of a quadratic program the matrix is constant, and one factorisation serves."""
        system, pairs, p = self.system, self.pairs(z), self.p(z[-1])
        nonzeros = system.evaluator.second(system.x(pairs.values), p, self._weight, system.lam_g(pairs.multipliers))
        nonzeros = system.evaluator.without_cusps(nonzeros, lambda: self.sides != 0)
        if self._factored is None or not np.array_equal(nonzeros, self._factored.nonzeros):
            if self._is_square:
                self._factored = _Factored(nonzeros.copy(), DeterminedJacobian(system, nonzeros, self.sides != 0))
            else:
                square = SingularJacobian(system, system.assemble(nonzeros), pairs, self._is_sharp)
                self._factored = _Factored(nonzeros.copy(), square)
        else:
            system.evaluator.look_for_constant_matrix()
        jacobian, column = self._factored.jacobian, system.parameter_rate(pairs, p, self._direction)
        column[: system.variables] *= self._weight
        if system.problem.moving_bounds:
            forced = self._forced_rates(z[-1])
            column += jacobian.response(forced, -forced * self._weight)
        if isinstance(jacobian, DeterminedJacobian):
            return Bordered(jacobian, column)
        return SingularBordered(jacobian, column, self._parameter_unit)

    def pairs(self, z: Array) -> Pairs:
        pairs = super().pairs(z)
        return pairs._replace(multipliers=0 * pairs.multipliers) if self._is_square else pairs

    def unscaled_rate(self, z: Array, change: Array) -> Array:
        """The change of (x, lam_x, lam_g, p) for a small change of z."""
        system, free = self.system, self.sides == 0
        values = change[:-1] * free + change[-1] * self._forced_rates(z[-1])
        x = (values * system.scaling.units)[: system.variables]
        return np.concatenate((x, (change[:-1] - values) * system.multiplier_units * self._weight, change[-1:]))

    def free_rates(self, z: Array) -> Array:
        """How fast the parameter would move each variable on its own, against its curvature alone."""
        system, pairs, p = self.system, self.pairs(z), self.p(z[-1])
        x, lam_g, evaluator = system.x(pairs.values), system.lam_g(pairs.multipliers), system.evaluator
        forces = evaluator.along_parameters(x, p, lam_g, self._direction)[: x.size]
        curvatures = evaluator.diagonal(evaluator.split(evaluator.second(x, p, 1.0, lam_g))[0])
        return np.divide(forces, curvatures, out=np.zeros(x.size), where=forces != 0)

    @property
    def _weight(self) -> float:
        return 0.0 if self.is_determined else 1.0

    @property
    def _is_square(self) -> bool:
        return self.is_determined and not self.sides[self._cornered].any()

    def _forced_rates(self, parameter: float) -> Array:
        """The rate at which moving limits carry the values of the active entries."""
        lower_rate, upper_rate = self.limit_rates(parameter)
        return np.where(self.sides < 0, lower_rate, upper_rate * (self.sides > 0))

    def _moving(self, parameter: float) -> tuple[Array, Array]:
        if parameter not in self._moved:
            if len(self._moved) > REMEMBERED:
                del self._moved[next(iter(self._moved))]
            limits, rates = self.system.problem.moving_limits(self.p(parameter), self._direction)
            self._moved[parameter] = self.system.scaled(limits), rates / self.system.scaling.units
        return self._moved[parameter]


def curve_of(point: Point) -> ParameterCurve:
    assert isinstance(point.curve, ParameterCurve)
    return point.curve
