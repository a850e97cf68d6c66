"""The LDLᵀ factorisation of sparse_factors.py, with each number as the sum of two floats."""

from typing import Any

import cython
import numpy as np
from cython.cimports import numpy as cnp
from cython.cimports.ctopt._kernels.door import (
    Doubles,
    Index,
    Places,
    data,
    empty,
    floats,
    places,
    reading,
    writing,
    zero_places,
    zeros,
)
from cython.cimports.ctopt._kernels.doubled import Pair, exact_sum, less, times
from cython.cimports.ctopt._kernels.elimination import Elimination

cnp.import_array()

Array = np.ndarray[Any, np.dtype[Any]]


@cython.final
@cython.cclass
class DoubledFactors:
    """Small pivots make the factors grow by up to the inverse of their product. Here there are 32 digits to lose."""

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
        entries, added = reading(matrix, shape.entries), reading(diagonal, order)
        writing(tally, 3)[0] += 1
        self._shape, self._tally, self._numbers = shape, tally, empty(2 * (shape.fill + order))
        scratch, more = zeros(4 * order), zero_places(order)
        lower, row, ends = data(self._numbers), data(scratch), places(more)
        with cython.nogil:
            self._factor(entries, added, lower, row, ends)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _factor(self, entries: Doubles, added: Doubles, lower: Doubles, row: Doubles, ends: Places) -> cython.void:
        """The low parts of L stand `fill` places after the high ones, and those of the others `order` places."""
        order, fill, starts = self._shape.order, self._shape.fill, self._shape.column_starts
        inverses, gathered = lower + 2 * fill, row + 2 * order
        place: Index
        other: Index
        column: Index
        for k in range(order):
            for place in range(self._shape.starts[k], self._shape.starts[k + 1]):
                row[self._shape.columns[place]] += entries[self._shape.sources[place]]
            pivot, ends[k] = exact_sum(row[k], added[self._shape.sequence[k]]), starts[k]
            place, row[k] = self._shape.row_starts[k], 0.0
            while place < self._shape.row_starts[k + 1]:
                # The columns of a supernode work on one gathered copy of the row, in a loop that can be vectorised.
                first = last = self._shape.row_columns[place]
                while last + 1 < k and self._shape.alike[last] > 1:
                    last += 1
                rows, length = self._shape.column_rows + starts[first], ends[first] - starts[first]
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
        rhs, order, fill = floats(rhs), self._shape.order, self._shape.fill
        solution, scratch = empty(order), zeros(2 * order)
        given, found, own, lower = reading(rhs, order), data(solution), data(scratch), data(self._numbers)
        starts, rows, sequence = self._shape.column_starts, self._shape.column_rows, self._shape.sequence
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
