"""The vector work of a step along the default method's homotopy. `simultaneous/homotopy.py` has its equations.

z holds first a value for each variable and row, or for an equality its multiplier. Then come the slack of each side of
an inequality, and last the multiplier of each side.
"""

from __future__ import annotations

from typing import Any

import cython
import numpy as np
from cython.cimports import numpy as cnp
from cython.cimports.ctopt._kernels.door import (
    Doubles,
    Index,
    Places,
    copied,
    data,
    empty,
    floats,
    greater,
    inner,
    larger,
    peak,
    places,
    reading,
    smaller,
    writing,
    zero_places,
    zeros,
)
from cython.cimports.libc.float import DBL_EPSILON
from cython.cimports.libc.math import INFINITY, fabs, log, sqrt

from .vectors import refinement

cnp.import_array()

Array = np.ndarray[Any, np.dtype[Any]]
_ROUNDING = cython.declare(cython.double, 32 * DBL_EPSILON)


@cython.cclass
class Sides:
    """The finite limits of a system's variables and inequalities: first the lower ones, and then the upper."""

    system = cython.declare(object, visibility="readonly")
    variables = cython.declare(Index, visibility="readonly")
    size = cython.declare(Index, visibility="readonly")
    sides = cython.declare(Index, visibility="readonly")
    has_row_sides = cython.declare(cython.bint, visibility="readonly")
    has_pins = cython.declare(cython.bint, visibility="readonly")
    """Whether a variable is fixed. Its equation only defines its multiplier, and does not count."""
    _has_ranged_rows: cython.bint
    _least_slope: cython.double
    _places: object
    _numbers: object
    _entries: Places
    _outward: Doubles
    _limits: Doubles
    _ranged: Doubles
    """1 for an entry with room between its limits, and 0 for the others."""
    _fixed_at: Doubles

    def __init__(self, system: Any, least_slope: float) -> None:
        """`least_slope` stands in for 0."""
        n: Index = system.variables
        size: Index = system.size
        lows, highs = system.lower, system.upper
        lower, upper = reading(lows, size), reading(highs, size)
        if not 0 <= n <= size < 2**30:
            raise ValueError("A system has from 0 to `size` variables.")
        self._places, self._numbers = zero_places(2 * size), empty(6 * size)
        self._entries, self._outward = places(self._places), data(self._numbers)
        self._limits, self._ranged = self._outward + 2 * size, self._outward + 4 * size
        self._fixed_at, self._least_slope = self._outward + 5 * size, least_slope
        for k in range(size):
            self._ranged[k], self._fixed_at[k] = lower[k] != upper[k], lower[k] if lower[k] == upper[k] else 0.0
            self.has_pins |= k < n and lower[k] == upper[k]
            self._has_ranged_rows |= k >= n and lower[k] != upper[k]
        for side in range(2):
            limits, outward = upper if side else lower, 2.0 * side - 1
            for k in range(size):
                if self._ranged[k] and outward * limits[k] < INFINITY:
                    self._entries[self.sides] = k
                    self._outward[self.sides] = outward
                    self._limits[self.sides] = limits[k]
                    self.sides += 1
                    self.has_row_sides |= k >= n
        self.system, self.variables, self.size = system, n, size

    @property
    def entries(self) -> Array:
        """The variable or row of each side."""
        return self._places[: self.sides].copy()  # type: ignore[index]

    @property
    def is_ranged(self) -> Array:
        return copied(self._ranged, self.size)

    def packed(self, values: Array, multipliers: Array, barrier: float) -> Array:
        """z for values strictly within their limits, the equalities' multipliers, and central ones for the sides."""
        size, sides, values, multipliers = self.size, self.sides, floats(values), floats(multipliers)
        packed = empty(size + 2 * sides)
        z, value, multiplier = data(packed), reading(values, size), reading(multipliers, size)
        for k in range(size):
            z[k] = value[k] if self._ranged[k] else multiplier[k] if k >= self.variables else 0.0
        for k in range(sides):
            z[size + k] = (self._limits[k] - value[self._entries[k]]) * self._outward[k]
            z[size + sides + k] = barrier / z[size + k]
        return packed

    def unpack(self, z: Array) -> tuple[Array, Array]:
        """The KKT system's leading entries (x, λ), and its trailing ones (λₓ, the rows' values)."""
        leading, trailing = empty(self.size), empty(self.size)
        self._unpack(reading(z, self.size + 2 * self.sides), data(leading), data(trailing))
        return leading, trailing

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def _unpack(self, z: Doubles, leading: Doubles, trailing: Doubles) -> cython.void:
        n, ranged, fixed_at, multipliers = self.variables, self._ranged, self._fixed_at, z + self.size + self.sides
        for k in range(n):
            leading[k], trailing[k] = z[k] if ranged[k] else fixed_at[k], 0.0 if ranged[k] else z[k]
        for k in range(n, self.size):
            leading[k], trailing[k] = 0.0 if ranged[k] else z[k], z[k] if ranged[k] else fixed_at[k]
        for k in range(self.sides):
            entry = self._entries[k]
            (trailing if entry < n else leading)[entry] += self._outward[k] * multipliers[k]


@cython.final
@cython.cclass
class Point:
    """A z with the model's values there. It never changes."""

    layout = cython.declare(Sides, visibility="readonly")
    z = cython.declare(object, visibility="readonly")
    leading = cython.declare(object, visibility="readonly")
    trailing = cython.declare(object, visibility="readonly")
    residual = cython.declare(object, visibility="readonly")
    f = cython.declare(cython.double, visibility="readonly")
    """In the user's units."""
    violation = cython.declare(cython.double, visibility="readonly")
    """The 1-norm of the rows' residuals."""
    logarithms = cython.declare(cython.double, visibility="readonly")
    """Σ log slack."""
    _z: Doubles
    _weights: object

    def __init__(self, layout: Sides, z: Array, known: Any = None) -> None:
        """`known` may hold f and the residual."""
        self._z, self.z = reading(z, layout.size + 2 * layout.sides), z
        self.leading, self.trailing = empty(layout.size), empty(layout.size)
        layout._unpack(self._z, data(self.leading), data(self.trailing))
        self.f, self.residual = known or layout.system.evaluate_at(self.leading, self.trailing)
        residual, slacks, violation = writing(self.residual, layout.size), self._z + layout.size, 0.0
        for k in range(layout.variables if layout.has_pins else 0):
            residual[k] *= layout._ranged[k]
        for k in range(layout.variables, layout.size):
            violation += fabs(residual[k])
        # A logarithm takes twenty times as long as a product.
        logarithms, product = 0.0, 1.0
        for k in range(layout.sides):
            if 1e-200 < product * slacks[k] < 1e200:
                product *= slacks[k]
            else:
                logarithms, product = logarithms + log(product) + log(slacks[k]), 1.0
        self.layout, self.violation, self.logarithms = layout, violation, logarithms + log(product)

    def errors(self) -> tuple[Any, Any, Any, Any]:
        """The largest residual of the adjoint equations and of the rows, the mean of slack × multiplier, and the
        multipliers' size: their root mean square, and at least 1."""
        n, size, sides, residual = self.layout.variables, self.layout.size, self.layout.sides, data(self.residual)
        gap = inner(self._z + size, self._z + size + sides, sides) / max(sides, 1)
        return peak(residual, n), peak(residual + n, size - n), gap, self.multiplier_size()

    @cython.ccall
    def multiplier_size(self) -> float:
        n, size, of_rows, of_bounds = self.layout.variables, self.layout.size, data(self.leading), data(self.trailing)
        return larger(sqrt((inner(of_rows + n, of_rows + n, size - n) + inner(of_bounds, of_bounds, n)) / size), 1.0)

    def largest_variable(self) -> float:
        return peak(data(self.leading), self.layout.variables)

    def moved(self, direction: Array, t: float, barrier: float, bend: Array | None = None, share: float = 0.0) -> Point:
        """At z + t × direction + share × bend. A side's multiplier that would cross 0 stays near its central value."""
        size, sides = self.layout.size, self.layout.sides
        count = size + 2 * sides
        moved = empty(count)
        z, old, first = data(moved), self._z, reading(direction, count)
        for k in range(count):
            z[k] = old[k] + t * first[k]
        if bend is not None:
            second = reading(bend, count)
            for k in range(count):
                z[k] += share * second[k]
        for k in range(size + sides, count):
            z[k] = larger(z[k], 0.5 * smaller(barrier / z[k - sides], old[k]))
        return Point(self.layout, moved)

    def with_true_slacks(self) -> Point:
        """A row that keeps half its slack at its true value takes that value, so its curvature is no violation."""
        layout = self.layout
        if not layout._has_ranged_rows:
            return self
        size = layout.size
        changes, moved, left = zeros(size), copied(self._z, size + 2 * layout.sides), copied(data(self.residual), size)
        moves, z, residual = data(changes), data(moved), data(left)
        for k in range(layout.variables, size):
            moves[k] = residual[k] * layout._ranged[k]
        for k in range(layout.sides):
            if not moves[layout._entries[k]] * layout._outward[k] < 0.5 * z[size + k]:
                moves[layout._entries[k]] *= 0.0
        for k in range(layout.variables, size):
            z[k] += moves[k]
            residual[k] -= moves[k]
        for k in range(layout.sides):
            z[size + k] -= moves[layout._entries[k]] * layout._outward[k]
        return Point(layout, moved, (self.f, left))

    def length(self, change: Array, of_equalities: bool = True) -> float:
        """In the metric of a step. A value counts relative to its own size, and a multiplier to the largest of them.

        Those `of_equalities` may be left out.
        """
        n, size, sides = self.layout.variables, self.layout.size, self.layout.sides
        given, weights = reading(change, size + 2 * sides), data(self._metric())
        squares = _weighted(given, weights, size if of_equalities else n)
        for k in range(size if of_equalities else n, size):
            squares += (given[k] * weights[k] * self.layout._ranged[k]) ** 2
        return sqrt(squares + _weighted(given + size + sides, weights + size, sides))

    @cython.cfunc
    def _metric(self) -> object:
        if self._weights is None:
            n, size, sides, ranged = self.layout.variables, self.layout.size, self.layout.sides, self.layout._ranged
            self._weights = empty(size + sides)
            weights, of_values, of_multipliers = data(self._weights), 1 / sqrt(n), 0.5 / sqrt(size)
            greatest = greater(greater(1.0, peak(data(self.leading) + n, size - n)), peak(data(self.trailing), n))
            for k in range(n):
                weights[k] = of_values / greater(1.0, fabs(self._z[k]))
            for k in range(n, size):
                weights[k] = of_values / greater(1.0, fabs(self._z[k])) if ranged[k] else of_multipliers / greatest
            for k in range(sides):
                weights[size + k] = of_multipliers / greater(greatest, self._z[size + sides + k])
        return self._weights

    def distance(self, change: Array) -> float:
        """The largest change of a value, relative to its size."""
        size, relative = self.layout.size, empty(self.layout.size)
        given, into, ranged = reading(change, size + 2 * self.layout.sides), data(relative), self.layout._ranged
        for k in range(size):
            into[k] = given[k] * ranged[k] / greater(1.0, fabs(self._z[k]))
        return peak(into, size)

    def reach(self, direction: Array) -> tuple[Any, Any]:
        """How far one can go before a slack is zero, and before a side's multiplier is."""
        size, sides = self.layout.size, self.layout.sides
        given, z = reading(direction, size + 2 * sides) + size, self._z + size
        slacks = multipliers = _ROUNDING if sides else 0.0
        for k in range(sides):
            slacks = greater(slacks, -given[k] / z[k])
            multipliers = greater(multipliers, -given[sides + k] / z[sides + k])
        return 1 / slacks, 1 / multipliers

    def arc_reach(self, direction: Array, bend: Array, share: float, margin: float) -> float:
        """The least t > 0 at which z + t × direction + (t / share)² × bend leaves a slack only this `margin` of it."""
        size, sides = self.layout.size, self.layout.sides
        first, second = reading(direction, size + 2 * sides) + size, reading(bend, size + 2 * sides) + size
        room, inverse = 1 - margin, _ROUNDING
        factor = 4 * room / share / share
        for k in range(sides):
            rate = first[k] / self._z[size + k]
            inverse = greater(inverse, sqrt(rate * rate - factor * second[k] / self._z[size + k]) - rate)  # or NaN
        return 2 * room / inverse if sides else INFINITY

    def unknowns_toward(self, to_end: Array, margin: float) -> Array:
        """value + multiplier after this step, with a side active if less is left of its slack than of its multiplier.

        That is Tapia's indicator, which does not depend on their units. An active side's multiplier keeps a `margin`.
        """
        layout, size, sides = self.layout, self.layout.size, self.layout.sides
        ends, unknowns, others = copied(self._z, size + 2 * sides), empty(size), empty(size)
        end, step, z = data(ends), reading(to_end, size + 2 * sides), self._z
        for k in range(size + 2 * sides):
            end[k] += step[k]
        for k in range(sides):
            slack, own = size + k, size + sides + k
            if end[slack] * z[own] < end[own] * z[slack]:
                end[own], end[layout._entries[k]] = larger(end[own], margin * z[own]), layout._limits[k]
            else:
                end[own] *= 0.0
        layout._unpack(end, data(unknowns), data(others))
        for k in range(size):
            data(unknowns)[k] += data(others)[k]
        return unknowns

    @cython.cfunc
    def _stiffness(self) -> Array:
        """For each variable and row, Σ multiplier / slack over its sides."""
        layout, sums = self.layout, zeros(self.layout.size)
        slacks, into = self._z + layout.size, data(sums)
        for k in range(layout.sides):
            into[layout._entries[k]] += slacks[layout.sides + k] / slacks[k]
        return sums


@cython.cfunc
@cython.exceptval(check=False)
def _weighted(values: Doubles, weights: Doubles, size: Index) -> float:
    even = odd = 0.0
    for k in range(size // 2):
        first, second = values[2 * k] * weights[2 * k], values[2 * k + 1] * weights[2 * k + 1]
        even, odd = even + first * first, odd + second * second
    last = values[size - 1] * weights[size - 1] if size % 2 else 0.0
    return even + odd + last * last


@cython.cclass
class Condensed:
    """The homotopy's derivative at an anchor. Eliminating the sides leaves the KKT matrix plus `diagonal`."""

    anchor = cython.declare(Point, visibility="readonly")
    matrix = cython.declare(object, visibility="readonly")
    diagonal = cython.declare(object, visibility="readonly")
    proximal = cython.declare(cython.double, visibility="readonly")
    factors = cython.declare(object, visibility="public")
    _dual: cython.double
    _pattern: Any
    _numbers: object
    _pull: Doubles
    """The diagonal (ρ W + the secants, −δ)."""
    _compliance: Doubles
    """A side's residual moves its multiplier. For a row, this carries that to its value."""

    def __init__(
        self, anchor: Point, matrix: Array, proximal: float, dual: float, secants: Array | None = None
    ) -> None:
        layout, n, size = anchor.layout, anchor.layout.variables, anchor.layout.size
        self.anchor, self.matrix, self.proximal, self._dual = anchor, matrix, proximal, dual
        self.diagonal, self._numbers, self._pattern = anchor._stiffness(), empty(2 * size), layout.system.pattern
        self._pull, self._compliance = data(self._numbers), data(self._numbers) + size
        diagonal, x, pull, compliance = data(self.diagonal), data(anchor.leading), self._pull, self._compliance
        ranged, pin = layout._ranged, 1 / layout._least_slope
        for k in range(n):
            pull[k], compliance[k] = proximal * (1 / larger(fabs(x[k]), 1.0) + diagonal[k]), 1.0
        if secants is not None:
            added = reading(secants, n)
            for k in range(n):
                pull[k] += added[k]
        for k in range(n):
            diagonal[k] = diagonal[k] + (1 - ranged[k]) * pin + pull[k]
        for k in range(n, size):
            pull[k], compliance[k] = -dual, ranged[k] / larger(diagonal[k], layout._least_slope)
            diagonal[k] = -compliance[k] - dual

    def regularised(self, primal: float, dual: float) -> Array:
        n, size = self.anchor.layout.variables, self.anchor.layout.size
        diagonal = copied(data(self.diagonal), size)
        for k in range(size):
            data(diagonal)[k] += primal if k < n else -dual
        return diagonal

    def multiply(self, change: Array) -> Array:
        return self._pattern.multiply(self.matrix, change, None, self.diagonal)

    def direction(self, residual: Array, barrier: float, allowed: tuple) -> tuple[Array, Any]:
        """The change of z that removes this residual and brings each slack × multiplier to `barrier`.

        It is refined until no more is left of the adjoint equations, and of the rows, than the two numbers `allowed`.
        With it comes the largest multiple of them that is left.
        """
        layout, excesses = self.anchor.layout, empty(self.anchor.layout.sides)
        n, size, sides = layout.variables, layout.size, layout.sides
        slacks, excess = self.anchor._z + size, data(excesses)
        for k in range(sides):
            excess[k] = (slacks[k] * slacks[sides + k] - barrier) / slacks[k]
        carried = zeros(size)
        rhs = self._condensed(reading(residual, size), excess, data(carried))
        head, units, left = self.factors.solve(rhs), empty(size), empty(size)
        product = self.multiply(head)
        unit, missed, wanted, found = data(units), data(left), data(rhs), reading(product, size)
        of_variables: float = allowed[0]
        of_rows: float = allowed[1]
        for k in range(size):
            unit[k] = of_variables if k < n else of_rows
            missed[k] = (wanted[k] - found[k]) / unit[k]
        worst = peak(missed, size)
        if not worst <= 1:
            for k in range(size):
                missed[k] = wanted[k] - found[k]
            correction, _, _, worst = refinement(left, self.factors.solve, self.multiply, 1 / worst, units)
            head = head + correction
        return self._expanded(reading(head, size), excess, data(carried)), worst

    @cython.ccall
    def unforeseen(self, point: Point, t: float, residual: Array) -> Array:
        """What the linear model has missed at a `point` a share t along the direction for this `residual`."""
        anchor, size = self.anchor, self.anchor.layout.size
        if point.layout is not anchor.layout:
            raise ValueError("The point belongs to another system.")
        missed, removed = empty(size), reading(residual, size)
        into, found, there, here = data(missed), data(point.residual), data(point.leading), data(anchor.leading)
        for k in range(size):
            into[k] = found[k] + self._pull[k] * (there[k] - here[k]) + (t - 1) * removed[k]
        return missed

    def bend(self, point: Point, t: float, residual: Array, barrier: float) -> Array:
        """The second-order term, from a `point` a share t along the direction for this `residual` and `barrier`."""
        return self.chord(point, self.unforeseen(point, t, residual), barrier, t)

    @cython.ccall
    def chord(self, point: Point, residual: Array, barrier: float, t: float = 1.0) -> Array:
        """The change that removes a `residual` at another point, and takes its sides a share t toward `barrier`."""
        anchor, size, sides = self.anchor, self.anchor.layout.size, self.anchor.layout.sides
        if point.layout is not anchor.layout:
            raise ValueError("The point belongs to another system.")
        excesses, carried = empty(sides), zeros(size)
        excess, new, old = data(excesses), point._z + size, anchor._z + size
        for k in range(sides):
            excess[k] = (new[k] * new[sides + k] - t * barrier + (t - 1) * (old[k] * old[sides + k])) / old[k]
        head = self.factors.solve(self._condensed(reading(residual, size), excess, data(carried)))
        return self._expanded(reading(head, size), excess, data(carried))

    @cython.final
    @cython.cfunc
    def _condensed(self, residual: Doubles, excess: Doubles, carried: Doubles) -> object:
        layout, rhs = self.anchor.layout, empty(self.anchor.layout.size)
        into, compliance = data(rhs), self._compliance
        for k in range(layout.sides):
            carried[layout._entries[k]] += layout._outward[k] * excess[k]
        for k in range(layout.size):
            carried[k] *= compliance[k]
            into[k] = carried[k] - residual[k]
        return rhs

    @cython.final
    @cython.cfunc
    def _expanded(self, head: Doubles, excess: Doubles, carried: Doubles) -> Array:
        layout = self.anchor.layout
        size, sides, ranged, compliance = layout.size, layout.sides, layout._ranged, self._compliance
        change = empty(size + 2 * sides)
        into, slacks = data(change), self.anchor._z + size
        for k in range(layout.variables):
            into[k] = head[k] * ranged[k]
        for k in range(layout.variables, size):
            into[k] = head[k] * (compliance[k] + (1 - ranged[k])) + carried[k]
        for k in range(sides):
            closing = into[layout._entries[k]] * layout._outward[k]
            into[size + k], into[size + sides + k] = -closing, slacks[sides + k] / slacks[k] * closing - excess[k]
        return change

    def slope(self, direction: Array, barrier: float) -> float:
        """That of the barrier function. The cost's follows from the Lagrangian's and from the linearised rows."""
        anchor, layout = self.anchor, self.anchor.layout
        change, ranged = reading(direction, layout.size + 2 * layout.sides), layout._ranged
        residual, leading, trailing = data(anchor.residual), data(anchor.leading), data(anchor.trailing)
        slope = rates = 0.0
        for k in range(layout.variables):
            slope += (residual[k] - trailing[k]) * change[k]
        for k in range(layout.variables, layout.size):
            slope -= leading[k] * (change[k] * (ranged[k] + self._dual * (1 - ranged[k])) - residual[k])
        for k in range(layout.size, layout.size + layout.sides):
            rates += change[k] / anchor._z[k]
        return slope - barrier * rates
