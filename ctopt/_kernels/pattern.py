"""Products with a KKT matrix [[H, Jᵀ], [J, 0]], which is held as the nonzeros of one triangle."""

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
    smaller,
    zeros,
)
from cython.cimports.libc.math import fabs, sqrt

cnp.import_array()

Array = np.ndarray[Any, np.dtype[Any]]


class Pattern:
    """The first so many `curvatures` of its `entries` are those of H, and the others are those of J."""

    def __init__(self, rows: Array, columns: Array, variables: Index, order: Index) -> None:
        own_rows, own_columns = indices(rows, order), indices(columns, min(variables, order))
        curvatures = int(np.count_nonzero(own_rows < variables))
        if len(own_rows) != len(own_columns) or (own_rows[:curvatures] >= variables).any() or variables > order:
            raise ValueError("Each nonzero needs a row and a column, and those of the Hessian come first.")
        mirrors = indices(np.where(own_rows == own_columns, order, own_columns), order + 1)
        self._kept = own_rows, own_columns, mirrors
        self.rows, self.columns, self.mirrors = places(own_rows), places(own_columns), places(mirrors)
        self.variables, self.order, self.curvatures, self.entries = variables, order, curvatures, len(own_rows)

    def multiply(
        self, matrix: Array, vector: Array, moving: Array | None = None, diagonal: Array | None = None
    ) -> Array:
        """matrix @ (moving × vector) + diagonal × vector."""
        order, vector, matrix = self.order, floats(vector), floats(matrix)
        product, scratch = empty(order), zeros(2 * order + 1)
        given, entries, found = reading(vector, order), reading(matrix, self.entries), data(product)
        moved, sums = given, data(scratch) + order
        if moving is not None:
            moved, factors = data(scratch), reading(moving, order)
            for k in range(order):
                moved[k] = given[k] * factors[k]
        if self.entries < LONG:
            _multiply(self.rows, self.columns, self.mirrors, entries, self.entries, moved, sums)
        else:
            with cython.nogil:
                _multiply(self.rows, self.columns, self.mirrors, entries, self.entries, moved, sums)
        if diagonal is None:
            for k in range(order):
                found[k] = sums[k]
        else:
            added = reading(diagonal, order)
            for k in range(order):
                found[k] = sums[k] + added[k] * given[k]
        return product

    def hessian_sizes(self, hessian: Array, vector: Array) -> Array:
        """|H| @ vector."""
        hessian, vector, scratch = floats(hessian), floats(vector), zeros(self.order + 1)
        entries, given, sums = reading(hessian, self.curvatures), reading(vector, self.variables), data(scratch)
        for k in range(self.curvatures):
            sums[self.rows[k]] += fabs(entries[k]) * given[self.columns[k]]
            sums[self.mirrors[k]] += fabs(entries[k]) * given[self.rows[k]]
        return scratch[: self.variables]

    def equation_sizes(self, matrix: Array, moving: Array) -> Array:
        """Up to 1, the size of each variable's derivatives by what is `moving`, and of the diagonal of J H⁻¹ Jᵀ."""
        n, order, matrix = self.variables, self.order, floats(matrix)
        scratch, inverses = zeros(order + 1), empty(n)
        entries = reading(matrix, self.entries)
        moves = reading(moving, order)
        sums = data(scratch)
        roots = data(inverses)
        for k in range(self.curvatures):
            sums[self.rows[k]] += fabs(entries[k]) * moves[self.columns[k]]
        for k in range(self.entries):
            sums[self.mirrors[k]] += fabs(entries[k]) * moves[self.rows[k]]
        for k in range(n):
            roots[k] = moves[k] / sqrt(sums[k]) if sums[k] > 0 else 0.0
        for k in range(self.curvatures, self.entries):
            sums[self.rows[k]] += fabs(entries[k]) * roots[self.columns[k]]
        for k in range(order):
            size = sums[k] if k < n else sums[k] * sums[k]
            sums[k] = smaller(size, 1.0) if size > 0 else 1.0
        return scratch[:order]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _multiply(
    rows: Places, columns: Places, mirrors: Places, entries: Doubles, count: Index, vector: Doubles, sums: Doubles
) -> cython.void:
    """In four streams, since neighbouring entries add to one sum, and each would wait for the last."""
    quarter = count // 4
    for first in range(quarter):
        for stream in range(4):
            k = first + stream * quarter
            entry, row = entries[k], rows[k]
            sums[row] += entry * vector[columns[k]]
            sums[mirrors[k]] += entry * vector[row]
    for k in range(4 * quarter, count):
        sums[rows[k]] += entries[k] * vector[columns[k]]
        sums[mirrors[k]] += entries[k] * vector[rows[k]]
