"""An LDLᵀ factorisation without pivoting, on a pattern that is analysed once.

It is the up-looking one of Davis (ACM Transactions on Mathematical Software 31, 2005), except that the pattern of each
row of L is kept, so that no factorisation walks the elimination tree. Up to four columns of a supernode, which share
their rows, are applied in one pass.
"""

from typing import Any

import cython
import numpy as np
from cython.cimports import numpy as cnp
from cython.cimports.ctopt._kernels.door import (
    LONG,
    Doubles,
    Index,
    Places,
    data,
    empty,
    floats,
    indices,
    places,
    reading,
    writing,
    zero_places,
    zeros,
)
from cython.cimports.ctopt._kernels.doubled import Pair, exact_sum, less, times
from cython.cimports.libc.math import NAN

cnp.import_array()

Array = np.ndarray[Any, np.dtype[Any]]


@cython.final
@cython.cclass
class Elimination:
    """The symbolic analysis of a symmetric pattern, for a `sequence` in which the entries are eliminated."""

    order = cython.declare(Index, visibility="readonly")
    work = cython.declare(cython.double, visibility="readonly")
    """The multiplications of one factorisation."""
    is_affordable = cython.declare(cython.bint, visibility="readonly")
    """If not, the analysis was given up, and there can be no factors."""
    _entries: Index
    _fill: Index
    _kept: list[Array]
    _sequence: Places
    # The lower triangle by rows, in the new numbering: where each starts, the columns, and the places in the matrix.
    _starts: Places
    _columns: Places
    _sources: Places
    # L below its diagonal, by columns and by rows.
    _column_starts: Places
    _column_rows: Places
    _row_starts: Places
    _row_columns: Places
    _alike: Places
    """For each column, how many from it on have the same rows below themselves, up to 4."""

    def __init__(self, rows: Array, columns: Array, sequence: Array, most_work: float) -> None:
        """An entry stands for its mirror image too, and entries in one place add up."""
        self.order = order = len(sequence)
        own = indices(sequence, order)
        ranks = np.full(order, -1)
        ranks[own] = np.arange(order)
        if ranks.min(initial=0) < 0 or np.shape(rows) != np.shape(columns):
            raise ValueError("The sequence must name each entry once, and each nonzero needs a row and a column.")
        down, across = indices(ranks[indices(rows, order)], order), indices(ranks[indices(columns, order)], order)
        first, second, self._entries, self._kept = places(down), places(across), len(down), []
        self._sequence, self._starts = self._keep(own), self._keep(zero_places(order + 2))
        self._columns, self._sources = self._keep(zero_places(self._entries)), self._keep(zero_places(self._entries))
        for k in range(self._entries):
            self._starts[max(first[k], second[k]) + 2] += 1
        for k in range(order):
            self._starts[k + 2] += self._starts[k + 1]
        for k in range(self._entries):
            next_free = self._starts + max(first[k], second[k]) + 1
            self._columns[next_free[0]], self._sources[next_free[0]] = min(first[k], second[k]), k
            next_free[0] += 1
        self._analyse(most_work)

    @cython.cfunc
    def _keep(self, array: object) -> Places:
        self._kept.append(array)  # type: ignore[arg-type]
        return places(array)

    @cython.cfunc
    def _analyse(self, most_work: float) -> cython.void:
        order, scratch = self.order, zero_places(3 * self.order)
        parents = places(scratch)
        marks, counts = parents + order, parents + 2 * order
        for k in range(order):
            parents[k] = -1
        self._visit(parents, marks, counts, cython.NULL, most_work)
        starts = self._column_starts = self._keep(zero_places(order + 1))
        for k in range(order):
            self._fill += counts[k]
            if self.work > most_work or self._fill >= 2147483647:
                return
            starts[k + 1], counts[k] = self._fill, starts[k]
        rows = self._column_rows = self._keep(zero_places(self._fill))
        self._visit(parents, marks, counts, rows, most_work)
        self.is_affordable = True
        row_starts = self._row_starts = self._keep(zero_places(order + 1))
        columns = self._row_columns = self._keep(zero_places(self._fill))
        for k in range(self._fill):
            row_starts[rows[k] + 1] += 1
        for k in range(order):
            counts[k] = row_starts[k]
            row_starts[k + 1] += row_starts[k]
        for k in range(order):
            for place in range(starts[k], starts[k + 1]):
                columns[counts[rows[place]]] = k
                counts[rows[place]] += 1
        alike = self._alike = self._keep(zero_places(order))
        for k in range(order - 1, -1, -1):
            is_nested = parents[k] == k + 1 and starts[k + 1] - starts[k] == starts[k + 2] - starts[k + 1] + 1
            alike[k] = min(alike[k + 1] + 1, 4) if is_nested else 1

    @cython.cfunc
    @cython.exceptval(check=False)
    def _visit(self, parents: Places, marks: Places, counts: Places, rows: Places, most_work: float) -> cython.void:
        """Count each nonzero of L in its column, by walks up the elimination tree, and note it in `rows` if given."""
        for k in range(self.order):
            if self.work > most_work:
                return
            marks[k] = k
            for place in range(self._starts[k], self._starts[k + 1]):
                column = self._columns[place]
                while marks[column] != k:
                    if parents[column] < 0:
                        parents[column] = k
                    if rows:
                        rows[counts[column]] = k
                    else:
                        self.work += counts[column] + 1
                    counts[column] += 1
                    marks[column], column = k, parents[column]


@cython.final
@cython.cclass
class SparseFactors:
    """Of the matrix plus a diagonal. At a zero pivot all eigenvalues count as negative, and each solve gives NaN."""

    pivoted = False
    negatives = cython.declare(Index, visibility="readonly")
    _shape: Elimination
    _numbers: object
    _lower: Doubles
    _inverses: Doubles
    _tally: object

    def __init__(self, shape: Elimination, matrix: Array, diagonal: Array, tally: Array) -> None:
        """`tally` counts the factorisations and the solves."""
        matrix, diagonal, order = floats(matrix), floats(diagonal), shape.order
        if not shape.is_affordable:
            raise ValueError("The analysis of this pattern was given up.")
        entries, added = reading(matrix, shape._entries), reading(diagonal, order)
        writing(tally, 3)[0] += 1
        self._shape, self._tally, self._numbers = shape, tally, empty(shape._fill + order)
        self._lower = data(self._numbers)
        self._inverses = self._lower + shape._fill
        scratch, more = zeros(order), zero_places(order)
        row, ends = data(scratch), places(more)
        if shape.work < LONG:
            self._factor(entries, added, row, ends)
        else:
            with cython.nogil:
                self._factor(entries, added, row, ends)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _factor(self, entries: Doubles, added: Doubles, row: Doubles, ends: Places) -> cython.void:
        """`row` is the one being eliminated, and `ends` says how far each column of L has been filled."""
        lower, inverses, order = self._lower, self._inverses, self._shape.order
        starts, columns, sources = self._shape._starts, self._shape._columns, self._shape._sources
        column_starts, alike = self._shape._column_starts, self._shape._alike
        row_starts, row_columns = self._shape._row_starts, self._shape._row_columns
        place: Index
        for k in range(order):
            for place in range(starts[k], starts[k + 1]):
                row[columns[place]] += entries[sources[place]]
            pivot, row[k], ends[k] = row[k] + added[self._shape._sequence[k]], 0.0, column_starts[k]
            place = row_starts[k]
            while place < row_starts[k + 1]:
                column = row_columns[place]
                count = min(alike[column], k - column)
                if count == 4:
                    pivot = self._apply(4, column, pivot, row, ends)
                elif count == 3:
                    pivot = self._apply(3, column, pivot, row, ends)
                elif count == 2:
                    pivot = self._apply(2, column, pivot, row, ends)
                else:
                    pivot = self._apply(1, column, pivot, row, ends)
                place += count
            if pivot == 0:
                for place in range(self._shape._fill + order):
                    lower[place] = NAN
                self.negatives = order
                return
            inverses[k] = 1 / pivot
            self.negatives = self.negatives + (pivot < 0)

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(check=False)
    def _apply(self, count: Index, first: Index, pivot: float, row: Doubles, ends: Places) -> float:
        """Takes so many columns that are alike out of the row. With a literal `count`, the C compiler unrolls that."""
        starts, last = self._shape._column_starts, first + count - 1
        values, tails = cython.declare(cython.double[4]), cython.declare(Doubles[4])
        rows, length = self._shape._column_rows + starts[last], ends[last] - starts[last]
        other: Index
        for k in range(count):
            value = row[first + k]
            for other in range(k):
                value -= tails[other][k - count] * values[other]
            values[k], tails[k], row[first + k] = value, self._lower + starts[first + k] + (count - 1 - k), 0.0
        for other in range(length):
            value = row[rows[other]]
            for k in range(count):
                value -= tails[k][other] * values[k]
            row[rows[other]] = value
        for k in range(count):
            tails[k][length] = value = values[k] * self._inverses[first + k]
            pivot -= value * values[k]
            ends[first + k] += 1
        return pivot

    def solve(self, rhs: Array) -> Array:
        rhs, order = floats(rhs), self._shape.order
        solution, scratch = empty(order), empty(order)
        given, found, own = reading(rhs, order), data(solution), data(scratch)
        data(self._tally)[1] += 1
        if self._shape._fill < LONG:
            self._solve(given, found, own)
        else:
            with cython.nogil:
                self._solve(given, found, own)
        return solution

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _solve(self, given: Doubles, found: Doubles, own: Doubles) -> cython.void:
        lower, inverses, order, sequence = self._lower, self._inverses, self._shape.order, self._shape._sequence
        starts, rows = self._shape._column_starts, self._shape._column_rows
        place: Index
        for k in range(order):
            own[k] = given[sequence[k]]
        for k in range(order):
            value = own[k]
            for place in range(starts[k], starts[k + 1]):
                own[rows[place]] -= lower[place] * value
        for k in range(order - 1, -1, -1):
            value = own[k] * inverses[k]
            for place in range(starts[k + 1] - 1, starts[k] - 1, -1):  # the entry that was found last comes last
                value -= lower[place] * own[rows[place]]
            own[k] = found[sequence[k]] = value


@cython.final
@cython.cclass
class DoubledFactors:
    """The same in doubled precision.

    Small pivots make the factors grow by up to the inverse of their product. Here there are 32 digits to lose.
    """

    pivoted = True
    """It is as accurate as that."""
    negatives = cython.declare(Index, visibility="readonly")
    _shape: Elimination
    _numbers: object
    _tally: object

    def __init__(self, shape: Elimination, matrix: Array, diagonal: Array, tally: Array) -> None:
        matrix, diagonal, order = floats(matrix), floats(diagonal), shape.order
        if not shape.is_affordable:
            raise ValueError("The analysis of this pattern was given up.")
        entries, added = reading(matrix, shape._entries), reading(diagonal, order)
        writing(tally, 3)[0] += 1
        self._shape, self._tally, self._numbers = shape, tally, empty(2 * (shape._fill + order))
        scratch, more = zeros(4 * order), zero_places(order)
        lower, row, ends = data(self._numbers), data(scratch), places(more)
        with cython.nogil:
            self._factor(entries, added, lower, row, ends)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _factor(self, entries: Doubles, added: Doubles, lower: Doubles, row: Doubles, ends: Places) -> cython.void:
        """The low parts of L stand `_fill` places after the high ones, and those of the others `order` places."""
        order, fill, starts = self._shape.order, self._shape._fill, self._shape._column_starts
        inverses, gathered = lower + 2 * fill, row + 2 * order
        place: Index
        other: Index
        column: Index
        for k in range(order):
            for place in range(self._shape._starts[k], self._shape._starts[k + 1]):
                row[self._shape._columns[place]] += entries[self._shape._sources[place]]
            pivot, ends[k] = exact_sum(row[k], added[self._shape._sequence[k]]), starts[k]
            place, row[k] = self._shape._row_starts[k], 0.0
            while place < self._shape._row_starts[k + 1]:
                # The columns of a supernode work on one gathered copy of the row, in a loop that can be vectorised.
                first = last = self._shape._row_columns[place]
                while last + 1 < k and self._shape._alike[last] > 1:
                    last += 1
                rows, length = self._shape._column_rows + starts[first], ends[first] - starts[first]
                gathered[0], gathered[order], row[first], row[order + first] = row[first], row[order + first], 0.0, 0.0
                for other in range(length):
                    gathered[1 + other], gathered[order + 1 + other] = row[rows[other]], row[order + rows[other]]
                for column in range(first, last + 1):
                    own, tail = gathered + (column - first), lower + starts[column]
                    value = exact_sum(own[0], own[order])
                    own[0] = own[order] = 0.0
                    for other in range(ends[column] - starts[column]):
                        left = less(
                            Pair(own[1 + other], own[order + 1 + other]), tail[other], tail[fill + other], value
                        )
                        own[1 + other], own[order + 1 + other] = left.high, left.low
                    entry = times(inverses[column], inverses[order + column], value)
                    lower[ends[column]], lower[fill + ends[column]] = entry.high, entry.low
                    pivot = less(pivot, entry.high, entry.low, value)
                    ends[column] += 1
                for other in range(length):
                    row[rows[other]], row[order + rows[other]] = gathered[1 + other], gathered[order + 1 + other]
                place += last + 1 - first
            # One step of Newton's method doubles the digits of the inverse. At a zero pivot, it gives NaN.
            pivot = exact_sum(pivot.high, pivot.low)
            inverses[k] = guess = 1 / pivot.high
            left = less(Pair(1.0, 0.0), guess, 0.0, pivot)
            inverses[order + k] = guess * (left.high + left.low)
            self.negatives = self.negatives + (guess < 0)

    def solve(self, rhs: Array) -> Array:
        rhs, order, fill = floats(rhs), self._shape.order, self._shape._fill
        solution, scratch = empty(order), zeros(2 * order)
        given, found, own, lower = reading(rhs, order), data(solution), data(scratch), data(self._numbers)
        starts, rows, sequence = self._shape._column_starts, self._shape._column_rows, self._shape._sequence
        inverses = lower + 2 * fill
        place: Index
        data(self._tally)[1] += 1
        with cython.nogil:
            for k in range(order):
                own[2 * k] = given[sequence[k]]
            for k in range(order):
                value = exact_sum(own[2 * k], own[2 * k + 1])
                for place in range(starts[k], starts[k + 1]):
                    target = own + 2 * rows[place]
                    left = less(Pair(target[0], target[1]), lower[place], lower[fill + place], value)
                    target[0], target[1] = left.high, left.low
                value = times(inverses[k], inverses[order + k], value)
                own[2 * k], own[2 * k + 1] = value.high, value.low
            for k in range(order - 1, -1, -1):
                value = Pair(own[2 * k], own[2 * k + 1])
                for place in range(starts[k + 1] - 1, starts[k] - 1, -1):
                    target = own + 2 * rows[place]
                    value = less(value, lower[place], lower[fill + place], Pair(target[0], target[1]))
                value = exact_sum(value.high, value.low)
                own[2 * k], own[2 * k + 1], found[sequence[k]] = value.high, value.low, value.high
        return solution
