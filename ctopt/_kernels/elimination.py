"""Where the factors of a sparse symmetric matrix have their nonzeros. elimination.pxd describes the fields."""

from typing import Any

import cython
import numpy as np
from cython.cimports import numpy as cnp
from cython.cimports.ctopt._kernels.door import Places, indices, places, zero_places
from cython.cimports.libc.string import memcpy

cnp.import_array()

Array = np.ndarray[Any, np.dtype[Any]]
_PADDING = cython.declare(cython.double, 0.05)  # a column may get this share of zeros, to be alike with the next


class Elimination:
    """The symbolic analysis of a symmetric pattern, for a `sequence` in which the entries are eliminated."""

    def __init__(self, rows: Array, columns: Array, sequence: Array, most_work: float) -> None:
        """An entry stands for its mirror image too, and entries in one place add up."""
        self.order = order = len(sequence)
        self.fill, self.work = 0, 0.0
        own = indices(sequence, order)
        ranks = np.full(order, -1)
        ranks[own] = np.arange(order)
        if ranks.min(initial=0) < 0 or np.shape(rows) != np.shape(columns):
            raise ValueError("The sequence must name each entry once, and each nonzero needs a row and a column.")
        down, across = indices(ranks[indices(rows, order)], order), indices(ranks[indices(columns, order)], order)
        first, second, self.entries = places(down), places(across), len(down)
        self._kept = list[object]()
        self.sequence, self.starts = self._keep(own), self._keep(zero_places(order + 2))
        self.columns, self.sources = self._keep(zero_places(self.entries)), self._keep(zero_places(self.entries))
        for k in range(self.entries):
            self.starts[max(first[k], second[k]) + 2] += 1
        for k in range(order):
            self.starts[k + 2] += self.starts[k + 1]
        for k in range(self.entries):
            next_free = self.starts + max(first[k], second[k]) + 1
            self.columns[next_free[0]], self.sources[next_free[0]] = min(first[k], second[k]), k
            next_free[0] += 1
        self._analyse(most_work)

    def _keep(self, array: object) -> Places:
        self._kept.append(array)
        return places(array)

    def _analyse(self, most_work: float) -> cython.void:
        order, scratch = self.order, zero_places(3 * self.order)
        parents = places(scratch)
        marks, counts = parents + order, parents + 2 * order
        for k in range(order):
            parents[k] = -1
        self._visit(parents, marks, counts, cython.NULL, most_work)
        alike = self.alike = self._keep(zero_places(order))
        for k in range(order - 1, -1, -1):
            alike[k] = 1
            if parents[k] == k + 1 and counts[k + 1] + 1 - counts[k] <= _PADDING * counts[k]:
                alike[k], counts[k] = alike[k + 1] + 1, counts[k + 1] + 1
        starts = self.column_starts = self._keep(zero_places(order + 1))
        for k in range(order):
            self.fill += counts[k]
            if self.work > most_work or self.fill >= 2147483647:
                return
            starts[k + 1], counts[k] = self.fill, starts[k]
        rows = self.column_rows = self._keep(zero_places(self.fill))
        self._visit(parents, marks, counts, rows, most_work)
        for k in range(order - 1, -1, -1):
            if counts[k] < starts[k + 1]:
                rows[starts[k]] = k + 1
                memcpy(
                    rows + starts[k] + 1,
                    rows + starts[k + 1],
                    (starts[k + 2] - starts[k + 1]) * cython.sizeof(cython.int),
                )
        self.is_affordable = True
        row_starts = self.row_starts = self._keep(zero_places(order + 1))
        columns = self.row_columns = self._keep(zero_places(self.fill))
        for k in range(self.fill):
            row_starts[rows[k] + 1] += 1
        for k in range(order):
            counts[k] = row_starts[k]
            row_starts[k + 1] += row_starts[k]
        for k in range(order):
            for place in range(starts[k], starts[k + 1]):
                columns[counts[rows[place]]] = k
                counts[rows[place]] += 1

    def _visit(self, parents: Places, marks: Places, counts: Places, rows: Places, most_work: float) -> cython.void:
        """Count each nonzero of L in its column, by walks up the elimination tree, and note it in `rows` if given."""
        for k in range(self.order):
            if self.work > most_work:
                return
            marks[k] = k
            for place in range(self.starts[k], self.starts[k + 1]):
                column = self.columns[place]
                while marks[column] != k:
                    if parents[column] < 0:
                        parents[column] = k
                    if rows:
                        rows[counts[column]] = k
                    else:
                        self.work += counts[column] + 1
                    counts[column] += 1
                    marks[column], column = k, parents[column]
