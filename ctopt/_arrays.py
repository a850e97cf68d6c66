"""The array type and the norms that every layer shares."""

from math import sqrt
from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]

THREADED = 8000  # the length from which BLAS may use threads


def largest(values: Array) -> float:
    """The maximum norm: 0 for an empty array, NaN if any entry is."""
    return abs(values.item(np.abs(values).argmax())) if values.size else 0.0  # a third of the time of max()


def dot(first: Array, second: Array) -> float:
    """BLAS starts threads for long vectors, and on a busy machine that costs a thousand times the product."""
    return first.dot(second) if first.size < THREADED else np.einsum("i,i", first, second)


def length(vector: Array) -> float:
    return sqrt(vector.dot(vector) if vector.size < THREADED else dot(vector, vector))
