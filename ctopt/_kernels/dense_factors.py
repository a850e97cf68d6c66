"""Bunch and Kaufman's LDLᵀ factorisation, for matrices so small that a call to LAPACK costs more than its work.

It passes over zeros, so a sparse matrix in a good order takes little more time than its searches for pivots.
"""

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
    indices,
    inner,
    peak,
    places,
    reading,
    writing,
    zero_places,
    zeros,
)
from cython.cimports.libc.math import fabs

cnp.import_array()

Array = np.ndarray[Any, np.dtype[Any]]
LARGEST_ORDER = 1000
_GROWTH = cython.declare(cython.double, (1 + 17**0.5) / 8)  # Bunch and Kaufman's α, which bounds the growth best


@cython.final
@cython.cclass
class Square:
    """Where the nonzeros of a symmetric pattern stand in a dense lower triangle, by columns, in a given `sequence`."""

    order = cython.declare(Index, visibility="readonly")
    _entries: Index
    _targets: object
    _sequence: object

    def __init__(self, rows: Array, columns: Array, sequence: Array) -> None:
        self.order = order = len(sequence)
        self._sequence, self._entries, ranks = indices(sequence, order), len(rows), np.full(order, -1)
        ranks[self._sequence] = np.arange(order)  # type: ignore[call-overload]
        if ranks.min(initial=0) < 0 or len(rows) != len(columns) or order > LARGEST_ORDER:
            raise ValueError("A short sequence must name each entry once, and each nonzero needs a row and a column.")
        first, second = ranks[indices(rows, order)], ranks[indices(columns, order)]
        self._targets = indices(np.minimum(first, second) * order + np.maximum(first, second), order * order)


@cython.final
@cython.cclass
class DenseFactors:
    """Of the matrix plus a diagonal. A pivot is one entry or a block of two."""

    pivoted = True
    negatives = cython.declare(Index, visibility="readonly")
    _order: Index
    _numbers: object
    _integers: object
    _tally: object
    _lower: Doubles
    _couplings: Doubles
    """The entry below the diagonal of each block of two, in its first column. It is 0 elsewhere."""
    _sequence: Places
    _ends: Places
    """Where the nonzeros of each column of L end."""

    def __init__(self, shape: Square, matrix: Array, diagonal: Array, tally: Array) -> None:
        """`tally` counts the factorisations and the solves."""
        matrix, diagonal, order = floats(matrix), floats(diagonal), shape.order
        entries, added, targets = reading(matrix, shape._entries), reading(diagonal, order), places(shape._targets)
        writing(tally, 3)[0] += 1
        self._order, self._tally = order, tally
        self._numbers, self._integers = zeros(order * (order + 1)), zero_places(2 * order)
        self._lower, self._sequence = data(self._numbers), places(self._integers)
        self._couplings, self._ends = self._lower + order * order, self._sequence + order
        for k in range(shape._entries):
            self._lower[targets[k]] += entries[k]
        for k in range(order):
            self._sequence[k] = places(shape._sequence)[k]
            self._lower[k * (order + 1)] += added[self._sequence[k]]
        k = 0
        while k < order:
            k += self._eliminate(k)
        for k in range(order):
            end = order
            while end > k + 1 and self._lower[k * order + end - 1] == 0:
                end -= 1
            self._ends[k] = end

    @cython.cfunc
    @cython.exceptval(check=False)
    def _eliminate(self, k: Index) -> Index:
        """Choose a pivot, and return its size."""
        order, lower = self._order, self._lower
        column = lower + k * order
        own, beside = fabs(column[k]), peak(column + k + 1, order - k - 1)
        if not own < _GROWTH * beside:
            return self._single(k)
        other = k + 1
        while other + 1 < order and fabs(column[other]) != beside:
            other += 1
        rival = peak(lower + other * (order + 1) + 1, order - other - 1)
        for j in range(k, other):
            rival = max(rival, fabs(lower[j * order + other]))
        if own >= _GROWTH * beside * (beside / rival):
            return self._single(k)
        if fabs(lower[other * (order + 1)]) >= _GROWTH * rival:
            self._swap(k, other)
            return self._single(k)
        self._swap(k + 1, other)
        return self._double(k)

    @cython.cfunc
    @cython.exceptval(check=False)
    def _swap(self, i: Index, j: Index) -> cython.void:
        """Exchange two rows and their columns, for i ≤ j."""
        order, a = self._order, self._lower
        self._sequence[i], self._sequence[j] = self._sequence[j], self._sequence[i]
        a[i * order + i], a[j * order + j] = a[j * order + j], a[i * order + i]
        for k in range(i):
            a[k * order + i], a[k * order + j] = a[k * order + j], a[k * order + i]
        for k in range(i + 1, j):
            a[i * order + k], a[k * order + j] = a[k * order + j], a[i * order + k]
        for k in range(j + 1, order):
            a[i * order + k], a[j * order + k] = a[j * order + k], a[i * order + k]

    @cython.cfunc
    @cython.exceptval(check=False)
    def _single(self, k: Index) -> Index:
        order, column = self._order, self._lower + k * self._order
        inverse = 1 / column[k]
        self.negatives += column[k] < 0
        for j in range(k + 1, order):
            if column[j] != 0:
                target, factor = self._lower + j * order, column[j] * inverse
                for i in range(j, order):
                    target[i] -= factor * column[i]
                column[j] = factor
        return 1

    @cython.cfunc
    @cython.exceptval(check=False)
    def _double(self, k: Index) -> Index:
        """Such a block has one eigenvalue of either sign."""
        order, left, right = self._order, self._lower + k * self._order, self._lower + (k + 1) * self._order
        coupling = self._couplings[k] = left[k + 1]
        top, bottom = left[k] / coupling, right[k + 1] / coupling
        inverse = 1 / (top * bottom - 1) / coupling
        self.negatives += 1
        left[k + 1] = 0.0
        for j in range(k + 2, order):
            if left[j] != 0 or right[j] != 0:
                target = self._lower + j * order
                first, second = inverse * (bottom * left[j] - right[j]), inverse * (top * right[j] - left[j])
                for i in range(j, order):
                    target[i] -= first * left[i] + second * right[i]
                left[j], right[j] = first, second
        return 2

    def solve(self, rhs: Array) -> Array:
        rhs, order, lower, ends = floats(rhs), self._order, self._lower, self._ends
        solution, scratch = empty(order), empty(order)
        given, found, own = reading(rhs, order), data(solution), data(scratch)
        data(self._tally)[1] += 1
        for k in range(order):
            own[k] = given[self._sequence[k]]
        for k in range(order):
            column, value = lower + k * order, own[k]
            for i in range(k + 1, ends[k]):
                own[i] -= column[i] * value
        k = 0
        while k < order:
            if self._couplings[k] == 0:
                own[k] /= lower[k * (order + 1)]
            else:
                coupling = self._couplings[k]
                top, bottom = lower[k * (order + 1)] / coupling, lower[(k + 1) * (order + 1)] / coupling
                first, second, divisor = own[k] / coupling, own[k + 1] / coupling, top * bottom - 1
                own[k], own[k + 1] = (bottom * first - second) / divisor, (top * second - first) / divisor
                k += 1
            k += 1
        for k in range(order - 1, -1, -1):
            own[k] -= inner(lower + k * (order + 1) + 1, own + k + 1, ends[k] - k - 1)
            found[self._sequence[k]] = own[k]
        return solution
