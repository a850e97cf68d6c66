"""The pattern of a sparse matrix from its terms, and a constant one for products that allocate nothing."""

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
)

cnp.import_array()

Array = np.ndarray[Any, np.dtype[Any]]


def distinct(rows: Array, columns: Array, height: Index, width: Index) -> tuple[Array, Array, Array]:
    """The number of each term's nonzero, and the rows and columns of those, column by column. It takes linear time."""
    own_rows, own_columns = indices(rows, height), indices(columns, width)
    count: Index = len(own_rows)
    if len(own_columns) != count:
        raise ValueError("Each entry needs a row and a column.")
    down, across = places(own_rows), places(own_columns)
    by_rows = _sorted(down, height, cython.NULL, count)
    by_columns = _sorted(across, width, places(by_rows), count)
    found = zero_places(count), zero_places(count), zero_places(count)
    numbers, lines, others, sequence = places(found[0]), places(found[1]), places(found[2]), places(by_columns)
    size: Index = 0
    for k in range(count):
        term = sequence[k]
        if not size or down[term] != lines[size - 1] or across[term] != others[size - 1]:
            lines[size], others[size], size = down[term], across[term], size + 1
        numbers[term] = size - 1
    return found[0].astype(np.intp), found[1][:size].astype(np.intp), found[2][:size].astype(np.intp)


@cython.cfunc
def _sorted(keys: Places, bound: Index, given: Places, count: Index) -> object:
    """The terms by their keys, and otherwise in the `given` sequence, if there is one."""
    counts, found = zero_places(bound + 1), zero_places(count)
    starts, sequence = places(counts), places(found)
    for k in range(count):
        starts[keys[k] + 1] += 1
    for k in range(bound):
        starts[k + 1] += starts[k]
    for k in range(count):
        term = given[k] if given else k
        sequence[starts[keys[term]]] = term
        starts[keys[term]] += 1
    return found


@cython.cclass
class Compressed:
    """By rows. Entries in one place add up."""

    height = cython.declare(Index, visibility="readonly")
    width = cython.declare(Index, visibility="readonly")
    _starts: object
    _columns: object
    _factors: object

    def __init__(self, rows: Array, columns: Array, factors: Array, height: Index, width: Index) -> None:
        own_rows, own_columns, factors = indices(rows, height), indices(columns, width), floats(factors)
        count: Index = len(own_rows)
        if len(own_columns) != count:
            raise ValueError("Each entry needs a row and a column.")
        given, down, across = reading(factors, count), places(own_rows), places(own_columns)
        kept = zero_places(height + 2), zero_places(count), empty(count)
        starts, sorted_columns, sorted_factors = places(kept[0]), places(kept[1]), data(kept[2])
        for k in range(count):
            starts[down[k] + 2] += 1
        for k in range(height):
            starts[k + 2] += starts[k + 1]
        for k in range(count):
            place = starts[down[k] + 1]
            sorted_columns[place], sorted_factors[place], starts[down[k] + 1] = across[k], given[k], place + 1
        self._starts, self._columns, self._factors = kept
        self.height, self.width = height, width

    def multiply(self, vector: Array, product: Array) -> Array:
        """Into `product`, which must not overlap the vector."""
        given, into = reading(vector, self.width), writing(product, self.height)
        if not self.height:
            return product
        starts, columns, factors = places(self._starts), places(self._columns), data(self._factors)
        if starts[self.height] < LONG:
            _multiply(starts, columns, factors, self.height, given, into)
        else:
            with cython.nogil:
                _multiply(starts, columns, factors, self.height, given, into)
        return product


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _multiply(
    starts: Places, columns: Places, factors: Doubles, height: Index, vector: Doubles, product: Doubles
) -> cython.void:
    for row in range(height):
        whole = 0.0
        for k in range(starts[row], starts[row + 1]):
            whole += factors[k] * vector[columns[k]]
        product[row] = whole
