"""Piecewise polynomials that are given by their values. In each interval one has `terms` of those, from its `first`."""

from collections.abc import Sequence
from typing import Any

import cython
import numpy as np
from cython.cimports.libc.math import fabs
from cython.cimports.ocp._kernels.views import (
    GivenIndexTable,
    GivenIndices,
    GivenTable,
    GivenVector,
    Index,
    IndexTable,
    Indices,
    Table,
    Vector,
)

Array = np.ndarray[Any, np.dtype[Any]]

_EXACT = cython.declare(cython.double, 1e-13)  # a weight this near to 0 or 1 is taken for that


@cython.cclass
class Family:
    """The Lagrange bases on the unit interval, one for each number of terms."""

    _points: Table
    _factors: Table
    _shares: Table

    def __init__(self, points: Sequence[Array], shares: Sequence[Array]) -> None:
        """For rising numbers of terms: where those are values, and their weights in a quadrature."""
        tables = np.zeros((3, len(points[-1]) + 1, len(points[-1])))
        for own, weights in zip(points, shares):
            factors = 1 / np.prod(own[:, None] - own + np.eye(own.size), axis=1)
            tables[:, own.size, : own.size] = own, factors, weights
        self._points, self._factors, self._shares = tables

    def basis(self, first: Array, terms: Array, interval: Array, local: Array) -> tuple[Array, Array]:
        """Which terms give the value at each place, and with what weights. A row is filled up with weights of 0."""
        starts: GivenIndices = np.asarray(first, np.intp)
        counts: GivenIndices = np.asarray(terms, np.intp)
        pieces: GivenIndices = np.asarray(interval, np.intp)
        at: GivenVector = np.asarray(local, float)
        width: Index = 1
        before: cython.double
        after: cython.double
        weight: cython.double
        for k in range(len(pieces)):
            width = max(width, counts[pieces[k]])
        last, found = _size(starts, counts) - 1, (np.empty((len(at), width), np.intp), np.zeros((len(at), width)))
        columns: IndexTable = found[0]
        weights: Table = found[1]
        for k in range(len(at)):
            count, before, after = counts[pieces[k]], 1.0, 1.0
            for j in range(width):
                columns[k, j] = min(starts[pieces[k]] + j, last)
            for j in range(count):
                weights[k, j], before = before, before * (at[k] - self._points[count, j])
            for j in range(count - 1, -1, -1):
                weight = weights[k, j] * after * self._factors[count, j]
                weights[k, j] = 0.0 if fabs(weight) < _EXACT else 1.0 if fabs(weight - 1) < _EXACT else weight
                after *= at[k] - self._points[count, j]
        return found

    def places(self, first: Array, terms: Array) -> tuple[Array, Array]:
        """The interval in which each term is a value, which is the earliest that has it, and the point there."""
        starts: GivenIndices = np.asarray(first, np.intp)
        counts: GivenIndices = np.asarray(terms, np.intp)
        found = np.zeros(_size(starts, counts), np.intp), np.zeros(_size(starts, counts))
        interval: Indices = found[0]
        local: Vector = found[1]
        for k in range(len(counts) - 1, -1, -1):
            for j in range(counts[k]):
                interval[starts[k] + j], local[starts[k] + j] = k, self._points[counts[k], j]
        return found

    def weights(self, first: Array, terms: Array, edges: Array) -> Array:
        """Those of the terms in a quadrature, where the intervals have these edges."""
        starts: GivenIndices = np.asarray(first, np.intp)
        counts: GivenIndices = np.asarray(terms, np.intp)
        ends: GivenVector = edges
        found = np.zeros(_size(starts, counts))
        weights: Vector = found
        for k in range(len(counts)):
            for j in range(counts[k]):
                weights[starts[k] + j] += (ends[k + 1] - ends[k]) * self._shares[counts[k], j]
        return found


@cython.cfunc
def _size(starts: GivenIndices, counts: GivenIndices) -> Index:
    size: Index = 0
    for k in range(len(counts)):
        size = max(size, starts[k] + counts[k])
    return size


def combined(values: Array, columns: Array, weights: Array) -> Array:
    """For each row of a basis, and each column of `values`: the weighted sum of some of its entries."""
    given: GivenTable = values
    chosen: GivenIndexTable = np.asarray(columns, np.intp)
    factors: GivenTable = weights
    found = np.empty((chosen.shape[0], given.shape[1]))
    sums: Table = found
    for entry in range(given.shape[1]):
        for k in range(chosen.shape[0]):
            whole: cython.double = 0.0
            for j in range(chosen.shape[1]):
                whole += factors[k, j] * given[chosen[k, j], entry]
            sums[k, entry] = whole
    return found
