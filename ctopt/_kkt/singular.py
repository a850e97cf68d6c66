"""Linear algebra for a curve whose Jacobian is singular along a whole piece.

Dependent active constraints leave the multipliers open, and a flat cost leaves the variables open. The regularised
factors then turn a right-hand side's part outside the range into a long move along the null space. If that part
is rounding error, the move is noise, and is taken out. If it is the parameter's, the curve runs along that move
while the parameter rests: the solution of a linear program jumps, or its multipliers do.
"""

import numpy as np

from .._arrays import Array, largest, length, scatter
from .._tracer.linear import Bordered
from .pairs import Pairs
from .system import Jacobian, KKTSystem

IN_RANGE = 1e-9  # a scaled right-hand side with less than this outside the range has a solution
SHARP = 1e-6
RESTING = 1e-100  # the rate of a parameter that rests. Its sign still says which way the curve is heading


class SingularJacobian(Jacobian):
    def __init__(self, system: KKTSystem, matrix: Array, pairs: Pairs, is_sharp: bool = False) -> None:
        """One that `is_sharp` is known to be singular at single points only, and has next to no regularisation."""
        super().__init__(system, matrix, pairs, shares=SHARP if is_sharp else None, pivoted=is_sharp)
        self.is_singular = not is_sharp and self._has_null_space() and (not self.stabilise() or self._has_null_space())

    def solve(self, rhs: Array) -> Array:
        return self.parts(rhs)[0]

    def parts(self, rhs: Array) -> tuple[Array, Array | None]:
        """The solution, and the direction in which it is infinite, if it is."""
        solution = super().solve(rhs)
        if not self.is_singular:
            return solution, None
        null = self._null_part(solution)
        if largest(self.regularisation(null)) <= IN_RANGE * max(largest(rhs), 1.0):
            solution -= null
            return solution - self._null_part(solution), None  # the first pass leaves noise of its own
        return solution, self._null_part(null) if 2 * length(null) > length(solution) else None

    def _null_part(self, change: Array) -> Array:
        return super().solve(self.regularisation(change))

    def _has_null_space(self) -> bool:
        part = self._null_part(scatter(self._system.size))
        return length(part) > 1e-4 and length(self._null_part(part) - part) < length(part) / 2


class SingularBordered(Bordered):
    """`unit` is a large change of the parameter."""

    square: SingularJacobian

    def __init__(self, square: SingularJacobian, column: Array, unit: float) -> None:
        self._unit = unit
        super().__init__(square, column)

    def _find_null_vector(self) -> None:
        solution, self._jump = self.square.parts(self._unit * self._column)
        self._null = np.append(-solution / self._unit, 1.0)

    def solve(self, rhs: Array, normal: Array, accuracy: float | None) -> Array:
        """Refinement would chase the part that has no solution. The factors are the most stable ones anyway."""
        return super().solve(rhs, normal, None if self.square.is_singular else accuracy)

    def tangent(self, weights: Array, accuracy: float | None) -> Array:
        if self._jump is None:
            return super().tangent(weights, None if self.square.is_singular else accuracy)
        return np.append(-self._jump / length(self._jump * weights[:-1]), RESTING)
