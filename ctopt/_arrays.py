"""The array type and the norms that every layer shares."""

from functools import lru_cache
from math import sqrt
from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]

# The relative error that rounding may leave in a sum of terms: a few units in the last place of each.
ROUNDING = 32 * np.finfo(float).eps.item()
TINY = np.finfo(float).tiny.item()
THREADED = 8000  # the length from which BLAS may use threads


def largest(values: Array) -> float:
    """The maximum norm: 0 for an empty array, NaN if any entry is."""
    return abs(values.item(np.abs(values).argmax())) if values.size else 0.0  # a third of the time of max()


def dot(first: Array, second: Array) -> float:
    """BLAS starts threads for long vectors, and on a busy machine that costs a thousand times the product."""
    return first.dot(second) if first.size < THREADED else np.einsum("i,i", first, second)


def length(vector: Array) -> float:
    return sqrt(vector.dot(vector) if vector.size < THREADED else dot(vector, vector))


@lru_cache(maxsize=8)
def scatter(size: int) -> Array:
    """A fixed vector with no pattern, its entries between ½ and 1 in size, to break ties and symmetries."""
    random = np.random.default_rng(size)
    vector = random.uniform(0.5, 1.0, size) * random.choice([-1.0, 1.0], size)
    vector.flags.writeable = False
    return vector


def clipped(values: Array | float, lower: Array | float, upper: Array | float) -> Array:
    return np.minimum(np.maximum(values, lower), upper)  # a fifth of the time of clip() on short arrays
