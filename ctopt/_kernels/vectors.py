"""Norms, sums and iterative refinement. On short vectors, a NumPy call costs far more than its arithmetic."""

from collections.abc import Callable
from typing import Any

import cython
import numpy as np
from cython.cimports import numpy as cnp
from cython.cimports.ctopt._kernels.door import (
    Index,
    copied,
    data,
    empty,
    floats,
    inner,
    peak,
    reading,
    size_of,
    writing,
)
from cython.cimports.libc.math import fabs, sqrt

cnp.import_array()

Array = np.ndarray[Any, np.dtype[Any]]
_float64 = cython.declare(object, np.float64)

# Refinement that has not converged after this many solves is held back by the factors, not by the matrix.
REFINEMENTS = 8
NEGLIGIBLE = 1e-14  # residuals of scaled equations mean nothing below this
NULL_SHARE = 1e-8  # a matrix that is this much smaller than its regularisation in some direction is singular


def largest(values: Array) -> float:
    """The maximum norm: 0 for an empty array, NaN if any entry is."""
    values = floats(values)
    return peak(data(values), size_of(values))


def total(values: Array) -> float:
    """The 1-norm."""
    values = floats(values)
    own, whole = data(values), 0.0
    for k in range(size_of(values)):
        whole += fabs(own[k])
    return whole


def dot(first: Array, second: Array) -> Any:
    """A NumPy float, by which one can divide when it is 0."""
    first, second = floats(first), floats(second)
    size = size_of(first)
    return _float64(inner(data(first), reading(second, size), size))


def length(vector: Array) -> float:
    vector = floats(vector)
    return sqrt(inner(data(vector), data(vector), size_of(vector)))


def add_to(target: Array, factor: float, vector: Array) -> Array:
    """target += factor × vector, in place."""
    vector = floats(vector)
    size = size_of(vector)
    into, added = writing(target, size), data(vector)
    for k in range(size):
        into[k] += factor * added[k]
    return target


def refinement(
    rhs: Array,
    solve: Callable[[Array], Array],
    multiply: Callable[[Array], Array],
    accuracy: float,
    sizes: Array | None = None,
    first: Array | None = None,
) -> tuple[Array, float, float, float]:
    """Iterative refinement to a relative residual, accelerated by conjugate residuals.

    Unlike plain refinement, it removes the few directions in which the regularisation exceeds the matrix. Each
    equation counts relative to its entry of `sizes`. `first` is `solve(rhs)`, if that is known. With the solution
    come the length of the right-hand side, and the length and the largest entry of the residual.
    """
    rhs = floats(rhs)
    count = size_of(rhs)
    first = floats(solve(rhs) if first is None else first)
    solution = copied(reading(first, size_of(first)), size_of(first))
    unknowns, residual = size_of(solution), _relative(rhs, sizes, count)
    x, r = data(solution), data(residual)
    size = sqrt(inner(r, r, count))
    image = _relative(multiply(solution), sizes, count)
    _add(r, -1.0, data(image), count)
    goal: float = max(accuracy * size, NEGLIGIBLE)
    earlier = []  # type: list[tuple[Array, Array]]
    left = sqrt(inner(r, r, count))
    while not left <= goal and len(earlier) < REFINEMENTS:
        direction = floats(solve(copied(r, count) if sizes is None else _product(residual, sizes, count)))
        direction = copied(reading(direction, unknowns), unknowns)
        image = _relative(multiply(direction), sizes, count)
        d, y = data(direction), data(image)
        for old_direction, old_image in earlier:
            overlap = inner(y, data(old_image), count)
            _add(d, -overlap, data(old_direction), unknowns)
            _add(y, -overlap, data(old_image), count)
        norm = sqrt(inner(y, y, count))
        if not norm > NULL_SHARE * left:  # what is left has no solution
            break
        _scale(d, 1 / norm, unknowns)
        _scale(y, 1 / norm, count)
        gain = inner(r, y, count)
        _add(x, gain, d, unknowns)
        _add(r, -gain, y, count)
        earlier.append((direction, image))
        left = sqrt(inner(r, r, count))
    return solution, size, left, peak(r, count)


@cython.cfunc
def _relative(vector: object, sizes: object, count: Index) -> Any:
    vector = floats(vector)
    source = reading(vector, count)
    if sizes is None:
        return copied(source, count)
    result = empty(count)
    into, units = data(result), reading(sizes, count)
    for k in range(count):
        into[k] = source[k] / units[k]
    return result


@cython.cfunc
def _product(vector: object, sizes: object, count: Index) -> Any:
    result = empty(count)
    into, source, units = data(result), data(vector), reading(sizes, count)
    for k in range(count):
        into[k] = source[k] * units[k]
    return result


@cython.cfunc
@cython.exceptval(check=False)
def _add(target: cython.p_double, factor: float, vector: cython.p_double, size: Index) -> cython.void:
    for k in range(size):
        target[k] += factor * vector[k]


@cython.cfunc
@cython.exceptval(check=False)
def _scale(target: cython.p_double, factor: float, size: Index) -> cython.void:
    for k in range(size):
        target[k] *= factor
