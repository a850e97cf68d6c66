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
    inner,
    places,
    reading,
    writing,
    zero_places,
    zeros,
)
from cython.cimports.ctopt._kernels.elimination import Elimination
from cython.cimports.libc.math import NAN, isinf

cnp.import_array()

Array = np.ndarray[Any, np.dtype[Any]]
_PANEL = cython.declare(Index, 64)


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
        entries, added = reading(matrix, shape.entries), reading(diagonal, order)
        writing(tally, 3)[0] += 1
        self._shape, self._tally, self._numbers = shape, tally, empty(shape.fill + order)
        self._lower = data(self._numbers)
        self._inverses = self._lower + shape.fill
        self._compute(entries, added)
        for k in range(order):
            if isinf(self._inverses[k]):
                self._numbers.fill(NAN)  # type: ignore[attr-defined]
                self.negatives = order
                break
            self.negatives += self._inverses[k] < 0

    @cython.cfunc
    def _compute(self, entries: Doubles, added: Doubles) -> cython.void:
        scratch, more = zeros(self._shape.order), zero_places(self._shape.order)
        row, ends = data(scratch), places(more)
        if self._shape.work < LONG:
            self._factor(entries, added, row, ends)
        else:
            with cython.nogil:
                self._factor(entries, added, row, ends)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _factor(self, entries: Doubles, added: Doubles, row: Doubles, ends: Places) -> cython.void:
        """`row` is the one being eliminated, and `ends` says how far each column of L has been filled."""
        inverses, order = self._inverses, self._shape.order
        starts, columns, sources = self._shape.starts, self._shape.columns, self._shape.sources
        column_starts, alike = self._shape.column_starts, self._shape.alike
        row_starts, row_columns = self._shape.row_starts, self._shape.row_columns
        place: Index
        for k in range(order):
            for place in range(starts[k], starts[k + 1]):
                row[columns[place]] += entries[sources[place]]
            pivot, row[k], ends[k] = row[k] + added[self._shape.sequence[k]], 0.0, column_starts[k]
            place = row_starts[k]
            while place < row_starts[k + 1]:
                column = row_columns[place]
                count = min(alike[column], k - column, 4)
                if count == 4:
                    pivot = self._apply(4, column, pivot, row, ends)
                elif count == 3:
                    pivot = self._apply(3, column, pivot, row, ends)
                elif count == 2:
                    pivot = self._apply(2, column, pivot, row, ends)
                else:
                    pivot = self._apply(1, column, pivot, row, ends)
                place += count
            inverses[k] = 1 / pivot

    @cython.final
    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(check=False)
    def _apply(self, count: Index, first: Index, pivot: float, row: Doubles, ends: Places) -> float:
        """Takes so many columns that are alike out of the row. With a literal `count`, the C compiler unrolls that."""
        starts, last = self._shape.column_starts, first + count - 1
        values, tails = cython.declare(cython.double[4]), cython.declare(Doubles[4])
        rows, length = self._shape.column_rows + starts[last], ends[last] - starts[last]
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
        if self._shape.fill < LONG:
            self._solve(given, found, own)
        else:
            with cython.nogil:
                self._solve(given, found, own)
        return solution

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _solve(self, given: Doubles, found: Doubles, own: Doubles) -> cython.void:
        lower, inverses, order, sequence = self._lower, self._inverses, self._shape.order, self._shape.sequence
        starts, rows = self._shape.column_starts, self._shape.column_rows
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
class BlockFactors(SparseFactors):
    """The same factors, for heavy fill. Each panel of columns that are alike is taken out of all the later columns at
    once, by a product of dense matrices. Until a column's turn, its pivot stands in the place of the inverse."""

    @cython.cfunc
    def _compute(self, entries: Doubles, added: Doubles) -> cython.void:
        self._numbers.fill(0.0)  # type: ignore[attr-defined]
        self._scatter(entries, added)
        with np.errstate(all="ignore"):
            self._eliminate()

    @cython.cfunc
    def _eliminate(self) -> cython.void:
        shape, first, spots = self._shape, cython.cast(Index, 0), zero_places(self._shape.order)
        while first < shape.order:
            width = min(cython.cast(Index, shape.alike[first]), _PANEL)
            height = 1 + shape.column_starts[first + 1] - shape.column_starts[first]
            panel, scaled = empty(height * width), empty(height * width)
            self._factor_panel(first, width, height, data(panel), data(scaled))
            rows: Places = shape.column_rows + shape.column_starts[first]
            start: Index = width
            while start < height:
                count = min(height - start, _PANEL)
                product = _product(scaled, panel, start, count, height, width)
                self._subtract(data(product), rows + (start - 1), count, height - start, places(spots))
                start += count
            first += width

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _scatter(self, entries: Doubles, added: Doubles) -> cython.void:
        starts, rows, lower, pivots = self._shape.column_starts, self._shape.column_rows, self._lower, self._inverses
        for k in range(self._shape.order):
            pivots[k] = added[self._shape.sequence[k]]
            for place in range(self._shape.starts[k], self._shape.starts[k + 1]):
                column, entry = self._shape.columns[place], entries[self._shape.sources[place]]
                if column == k:
                    pivots[k] += entry
                else:
                    lower[_place_of(k, rows, starts[column], starts[column + 1])] += entry

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _factor_panel(self, first: Index, width: Index, height: Index, panel: Doubles, scaled: Doubles) -> cython.void:
        """Finishes those columns of L. `panel` gets a copy by rows, and `scaled` gets that times D."""
        starts, inverses = self._shape.column_starts + first, self._inverses + first
        for row in range(height):
            own = scaled + row * width
            for k in range(min(row, width)):
                entry = self._lower + starts[k] + (row - k - 1)
                own[k] = entry[0] - inner(own, panel + k * width, k)
                panel[row * width + k] = entry[0] = own[k] * inverses[k]
            if row < width:
                inverses[row] = 1 / (inverses[row] - inner(own, panel + row * width, row))

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _subtract(self, product: Doubles, rows: Places, count: Index, length: Index, spots: Places) -> cython.void:
        """Line k of the product belongs to the column rows[k], and its entries to the `rows`.

        Columns that are alike have a row at the same distance from their ends. `spots` holds those distances.
        """
        starts, pivots, known = self._shape.column_starts, self._inverses, cython.cast(Index, 0)
        for k in range(count):
            column, line = rows[k], product + k * length
            end = starts[column + 1]
            if column >= known:
                place, known = starts[column], column + self._shape.alike[column]
                for other in range(k + 1, length):
                    place = _place_of(rows[other], self._shape.column_rows, place, end)
                    spots[other] = place - end
                    place += 1
            pivots[column] -= line[k]
            target = self._lower + end
            for other in range(k + 1, length):
                target[spots[other]] -= line[other]


@cython.cfunc
def _product(left: Any, right: Any, start: Index, count: Index, height: Index, width: Index) -> object:
    """Of `count` rows of one matrix with all of the other, both from `start` on. A small one is not worth BLAS."""
    length = height - start
    if count * length * width > LONG:
        return np.dot(left.reshape(height, width)[start : start + count], right.reshape(height, width)[start:].T)
    product = empty(count * length)
    found, own, others = data(product), data(left) + start * width, data(right) + start * width
    for k in range(count):
        for other in range(k, length):
            found[k * length + other] = inner(own + k * width, others + other * width, width)
    return product


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _place_of(row: Index, rows: Places, start: cython.int, end: cython.int) -> cython.int:
    """Among those ascending `rows`, which hold it. It is often the first."""
    while rows[start] != row:
        middle = start + (end - start) // 2
        if rows[middle] <= row:
            start = middle
        else:
            start, end = start + 1, middle
    return start
