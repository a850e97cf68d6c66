"""The sums behind the choice of units. `_kkt/sampling.py`, `scaling.py` and `unit_fit.py` say what they mean."""

from typing import Any

import cython
import numpy as np
from cython.cimports import numpy as cnp
from cython.cimports.ctopt._kernels.door import (
    Doubles,
    Index,
    Places,
    clamp,
    copied,
    data,
    empty,
    floats,
    greater,
    indices,
    larger,
    places,
    reading,
    size_of,
    smaller,
    zeros,
)
from cython.cimports.ctopt._kernels.pattern import Pattern
from cython.cimports.libc.float import DBL_EPSILON
from cython.cimports.libc.math import INFINITY, fabs, sqrt

cnp.import_array()

Array = np.ndarray[Any, np.dtype[Any]]
_ROUNDING = cython.declare(cython.double, 32 * DBL_EPSILON)


def nominal_units(problem: Any, x: Array) -> Array:
    """The size of each variable, at least its `x_scale`, but no more than the width of its bounds."""
    held = floats(x), floats(problem.x_scale), floats(problem.lbx), floats(problem.ubx)
    n = size_of(held[0])
    units = empty(n)
    at = data(held[0])
    least = reading(held[1], n)
    lower = reading(held[2], n)
    upper = reading(held[3], n)
    into = data(units)
    for k in range(n):
        size, width = larger(fabs(at[k]), least[k]), upper[k] - lower[k]
        into[k] = smaller(size, width) if width > 0 else size
    return units


def nudged(problem: Any, x: Array, move: Array) -> Array:
    """x + move, or x − move in the entries that would leave their bounds."""
    held = floats(x), floats(move), floats(problem.lbx), floats(problem.ubx)
    n = size_of(held[0])
    moved, at, by, lower, upper = empty(n), data(held[0]), reading(held[1], n), reading(held[2], n), reading(held[3], n)
    into = data(moved)
    for k in range(n):
        into[k] = at[k] + by[k] if lower[k] < at[k] + by[k] < upper[k] else clamp(at[k] - by[k], lower[k], upper[k])
    return moved


def finite_sizes(gradient: Array, nonzeros: Array) -> Array:
    """Their absolute values, one after the other, with 0 for each that is not finite."""
    n, count = size_of(gradient), size_of(nonzeros)
    sizes = empty(n + count)
    into, slopes, entries = data(sizes), data(gradient), data(nonzeros)
    for k in range(n):
        into[k] = fabs(slopes[k]) if fabs(slopes[k]) < INFINITY else 0.0
    for k in range(count):
        into[n + k] = fabs(entries[k]) if fabs(entries[k]) < INFINITY else 0.0
    return sizes


@cython.final
@cython.cclass
class Sizes:
    """What two samples of `finite_sizes` say, `here` at a point and `there` beside it, for units of the variables."""

    moving = cython.declare(object, visibility="readonly")
    """The units, and 0 for a fixed variable."""
    row_units = cython.declare(object, visibility="readonly")
    """Each row's largest derivative by a variable in that variable's unit."""
    cost_unit = cython.declare(cython.double, visibility="readonly")
    influence = cython.declare(object, visibility="readonly")
    """The largest scaled effect of each variable on a row or on the cost."""
    least_influence = cython.declare(cython.double, visibility="readonly")
    """Of the variables that move and have any."""
    slope = cython.declare(cython.double, visibility="readonly")
    """The cost's steepest, here, over a unit."""
    curvature = cython.declare(cython.double, visibility="readonly")
    """The cost's greatest along a variable, over its unit."""
    is_constant = cython.declare(cython.bint, visibility="readonly")
    """Whether the two samples have the same matrix."""
    _pattern: Pattern

    def __init__(
        self, pattern: Pattern, problem: Any, units: Array, here: Array, there: Array, share: float, distance: float
    ) -> None:
        """Where a derivative vanishes here, its change over this `share` of a unit counts, from a `distance` away."""
        n, m, count = pattern.variables, pattern.order - pattern.variables, pattern.entries
        held = floats(units), floats(problem.lbx), floats(problem.ubx)
        unit, lower, upper = reading(held[0], n), reading(held[1], n), reading(held[2], n)
        near, far, larger_ones = reading(here, n + count), reading(there, n + count), empty(count)
        self._pattern, self.moving, self.row_units, self.influence = pattern, empty(n), zeros(m), zeros(n)
        moving = data(self.moving)
        row_units = data(self.row_units)
        influence = data(self.influence)
        sizes = data(larger_ones)
        steepest = bend = 0.0
        for k in range(n):
            moving[k] = unit[k] * (lower[k] < upper[k])
            steepest = larger(steepest, greater(near[k], far[k]) * moving[k])
            self.slope = larger(self.slope, near[k] * moving[k])
        self.is_constant = True
        for k in range(count):
            row, column, sizes[k] = pattern.rows[k], pattern.columns[k], greater(near[n + k], far[n + k])
            self.is_constant &= near[n + k] == far[n + k]
            if row < n:
                bend = larger(bend, sizes[k] * moving[row] * moving[column])
            else:
                sizes[k] *= share / distance if near[n + k] < 0.1 * far[n + k] else 1.0
                row_units[row - n] = larger(row_units[row - n], sizes[k] * moving[column])
        for k in range(m):
            row_units[k] = row_units[k] or 1.0
        self.cost_unit = larger(steepest, share * bend) or 1.0
        for k in range(count):
            row, column = pattern.rows[k], pattern.columns[k]
            if row >= n:
                influence[column] = larger(influence[column], sizes[k] / row_units[row - n])
            elif row == column:
                influence[column] = sqrt(sizes[k] / self.cost_unit)
                self.curvature = larger(self.curvature, sizes[k] * moving[row] * moving[row])
        self.least_influence = INFINITY
        for k in range(n):
            influence[k] = larger(influence[k], greater(near[k], far[k]) / self.cost_unit) * unit[k]
            if moving[k] > 0 and 0 < influence[k] < self.least_influence:
                self.least_influence = influence[k]

    def per_function(self, sample: Array) -> Array:
        """The sum of the scaled derivatives of each row, and last of the cost."""
        pattern, n, moving = self._pattern, self._pattern.variables, data(self.moving)
        sums, sizes, of_cost = zeros(pattern.order - n + 1), reading(sample, n + pattern.entries), 0.0
        into = data(sums)
        for k in range(n):
            of_cost += sizes[k] * moving[k]
        for k in range(pattern.curvatures):
            of_cost += sizes[n + k] * (moving[pattern.rows[k]] * moving[pattern.columns[k]])
        for k in range(pattern.curvatures, pattern.entries):
            into[pattern.rows[k] - n] += sizes[n + k] * moving[pattern.columns[k]]
        into[pattern.order - n] = of_cost
        return sums


def growths(here: Array, there: Array) -> tuple[Any, Any]:
    """The least and the greatest ratio of the second to the first, where that is positive."""
    least, greatest, first, second = INFINITY * 1.0, 0.0, reading(here, size_of(here)), reading(there, size_of(here))
    for k in range(size_of(here)):
        if first[k] > 0:
            least, greatest = min(least, second[k] / first[k]), greater(greatest, second[k] / first[k])
    return least, greatest


def slack_range(limits: tuple, values: Array, units: Array) -> tuple[Any, Any]:
    """In these units, the largest violation, and the largest distance from an inequality to its nearer limit."""
    size, violation, widest = size_of(values), 0.0, 0.0
    lower, upper, value, unit = reading(limits[0], size), reading(limits[1], size), data(values), reading(units, size)
    for k in range(size):
        slack = smaller(value[k] - lower[k], upper[k] - value[k]) / unit[k]
        violation = larger(violation, -slack)
        if lower[k] < upper[k] and slack < INFINITY:
            widest = greater(widest, fabs(slack))
    return violation, widest


def origins_for(limits: tuple, values: Array, units: Array, far: float) -> Array:
    """Zero, or the limit next to it, loses no digits of a small value. A value that is `far` from that is its own."""
    size = size_of(values)
    origins, value, unit = empty(size), data(values), reading(units, size)
    into, lower, upper = data(origins), reading(limits[0], size), reading(limits[1], size)
    for k in range(size):
        origin, own = clamp(0.0, lower[k], upper[k]), clamp(value[k], lower[k], upper[k])
        into[k] = own if fabs(own - origin) > far * unit[k] else origin
    return origins


@cython.final
@cython.cclass
class Ballot:
    """Each vote asks that its size plus the level of its column be the level of its row, all as logarithms.

    The last row and the last column keep the level 0.
    """

    levels = cython.declare(object, visibility="readonly")
    """Those of the columns."""
    _kept: object
    _count: Index
    _last_row: Index
    _last_column: Index
    _rows: Places
    _columns: Places
    _sizes: Doubles
    _weights: Doubles
    _trust: Doubles

    def __init__(
        self, rows: Array, columns: Array, sizes: Array, weights: Array, last_row: cython.uint, last_column: cython.uint
    ) -> None:
        count = size_of(sizes)
        kept = [indices(rows, last_row + 1), indices(columns, last_column + 1)]
        kept += [copied(reading(part, count), count) for part in (sizes, weights, weights)]
        if len(kept[0]) != count or len(kept[1]) != count:
            raise ValueError("Each vote needs a row and a column.")
        self._kept, self.levels, self._count = kept, zeros(last_column + 1), count
        self._last_row = last_row
        self._last_column = last_column
        self._rows = places(kept[0])
        self._columns = places(kept[1])
        self._sizes, self._weights, self._trust = data(kept[2]), data(kept[3]), data(kept[4])

    def sweep(self, inertia: float, huber: float) -> float:
        """Fit the rows' levels and then the columns', and reweigh the votes by Huber's loss. The largest change."""
        rows, columns, sizes, trust, levels = self._rows, self._columns, self._sizes, self._trust, data(self.levels)
        last_row, last_column = self._last_row, self._last_column
        scratch = zeros(2 * (last_row + last_column + 2))
        of_rows, row_trust = data(scratch), data(scratch) + last_row + 1
        of_columns, column_trust = row_trust + last_row + 1, row_trust + last_row + last_column + 2
        for k in range(self._count):
            of_rows[rows[k]] += trust[k] * (sizes[k] + levels[columns[k]])
            row_trust[rows[k]] += trust[k]
        for k in range(last_row + 1):
            of_rows[k] = of_rows[k] / (row_trust[k] + _ROUNDING) if k < last_row else 0.0
        for k in range(self._count):
            of_columns[columns[k]] += trust[k] * (of_rows[rows[k]] - sizes[k])
            column_trust[columns[k]] += trust[k]
        for k in range(last_column + 1):
            of_columns[k] = of_columns[k] / (column_trust[k] + inertia) if k < last_column else 0.0
        # Only the last row and column feel a common factor in all the others, so it is fitted by itself.
        pull = weight = change = 0.0
        for k in range(self._count):
            misfit = sizes[k] + of_columns[columns[k]] - of_rows[rows[k]]
            anchor = (trust[k] if columns[k] == last_column else 0.0) - (trust[k] if rows[k] == last_row else 0.0)
            pull, weight = pull + anchor * misfit, weight + fabs(anchor)
            renewed = self._weights[k] / greater(1.0, fabs(misfit) / huber)
            change, trust[k] = greater(change, fabs(renewed - trust[k])), renewed
        for k in range(last_column):
            level = of_columns[k] + pull / (weight + inertia * last_column)
            change, levels[k] = larger(change, fabs(level - levels[k])), level
        return change
