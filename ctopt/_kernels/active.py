"""The vector work of Newton's method on the exact KKT conditions. `_kkt/pairs.py` explains its unknowns."""

from typing import Any

import cython
import numpy as np
from cython.cimports import numpy as cnp
from cython.cimports.ctopt._kernels.door import Index, data, empty, floats, larger, peak, reading, size_of, smaller
from cython.cimports.libc.math import fabs

cnp.import_array()

Array = np.ndarray[Any, np.dtype[Any]]


def sides_of(unknowns: Array, lower: Array, upper: Array) -> Array:
    """−1 where the lower limit is active, +1 where the upper is, 0 between them. An equality is active."""
    unknowns, lower, upper = floats(unknowns), floats(lower), floats(upper)
    size: cnp.npy_intp = size_of(unknowns)
    own, low, high = data(unknowns), reading(lower, size), reading(upper, size)
    sides = cnp.PyArray_EMPTY(1, cython.address(size), cnp.NPY_INT8, 0)
    into = cython.cast(cython.p_schar, cnp.PyArray_DATA(sides))
    for k in range(size):
        into[k] = -1 if own[k] < low[k] or low[k] == high[k] else own[k] > high[k]
    return sides


def held_on(sides: Array, unknowns: Array, lower: Array, upper: Array) -> tuple:
    """The values and the multipliers with each entry held on its side, and their derivatives by the unknowns."""
    unknowns, lower, upper = floats(unknowns), floats(lower), floats(upper)
    sides = cnp.PyArray_FROMANY(sides, cnp.NPY_INT8, 1, 1, cnp.NPY_ARRAY_IN_ARRAY | cnp.NPY_ARRAY_FORCECAST)
    size, side = len(sides), cython.cast(cython.p_schar, cnp.PyArray_DATA(sides))
    own, low, high = reading(unknowns, size), reading(lower, size), reading(upper, size)
    outputs = empty(size), empty(size), empty(size), empty(size)
    values, multipliers, free, held = data(outputs[0]), data(outputs[1]), data(outputs[2]), data(outputs[3])
    for k in range(size):
        values[k] = high[k] if side[k] > 0 else low[k] if side[k] else own[k]
        multipliers[k], free[k], held[k] = own[k] - values[k], side[k] == 0, side[k] != 0
    return outputs


def symmetric_form(n: Index, value_slopes: Array, multiplier_slopes: Array, shift: Any, least_slope: float) -> tuple:
    """For the derivative of the residual by the unknowns, which is matrix × moving + own, where `own` is a diagonal.

    It gives `moving`, the same with `least_slope` for 0, `own`, and the diagonal own / moving of the symmetric form.
    `shift`, a number or a vector, is added to the matrix's diagonal.
    """
    value_slopes, multiplier_slopes, shift = floats(value_slopes), floats(multiplier_slopes), floats(shift)
    size, stride = size_of(value_slopes), cython.cast(Index, size_of(shift) != 1)
    values = data(value_slopes)
    multipliers = reading(multiplier_slopes, size)
    shifts = reading(shift, size if stride else 1)
    outputs = empty(size), empty(size), empty(size), empty(size)
    moving, divisors, own, diagonal = data(outputs[0]), data(outputs[1]), data(outputs[2]), data(outputs[3])
    for k in range(size):
        moving[k], trailing = values[k] if k < n else multipliers[k], multipliers[k] if k < n else -values[k]
        divisors[k] = larger(moving[k], least_slope)
        own[k], diagonal[k] = trailing + shifts[k * stride] * moving[k], trailing / divisors[k] + shifts[k * stride]
    return outputs


def relative_move(n: Index, change: Array, values: Array, value_slopes: Array) -> tuple[Array, Any]:
    """The change of each of the n variables, relative to its size or to 1, and the largest of them."""
    size = size_of(change)
    if not 0 <= n <= size:
        raise ValueError("A kernel was given a vector of the wrong size.")
    move, given, value, slopes = empty(n), data(change), reading(values, size), reading(value_slopes, size)
    into = data(move)
    for k in range(n):
        into[k] = given[k] * slopes[k] / larger(fabs(value[k]), 1.0)
    return move, peak(into, n)


def margins(n: Index, unknowns: Array, lower: Array, upper: Array, value_slopes: Array) -> Array:
    """How far a bound's multiplier, or an inactive row's value, can be off and still be on the same side."""
    size = size_of(unknowns)
    room, own, slopes = empty(size), data(unknowns), reading(value_slopes, size)
    into, low, high = data(room), reading(lower, size), reading(upper, size)
    for k in range(size):
        corner = smaller(smaller(fabs(own[k] - low[k]), fabs(own[k] - high[k])), 1.0)
        into[k] = (1.0 if low[k] == high[k] else corner / 2) * (1 - slopes[k] if k < n else slopes[k])
    return room
