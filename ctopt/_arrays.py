"""The array type and the vector operations that every layer shares.

Up to a few thousand entries, a NumPy call costs more than its arithmetic. BLAS is called in a third of that time.
"""

from functools import lru_cache
from math import sqrt
from typing import Any

import numpy as np
from scipy.linalg.blas import dasum, daxpy, ddot, idamax

Array = np.ndarray[Any, np.dtype[Any]]

# The relative error that rounding may leave in a sum of terms: a few units in the last place of each.
ROUNDING = 32 * np.finfo(float).eps.item()
TINY = np.finfo(float).tiny.item()
THREADED = 8000  # the length from which BLAS may use threads


def largest(values: Array) -> float:
    """The maximum norm: 0 for an empty array, NaN if any entry is."""
    if values.ndim == 1 and 0 < values.size < THREADED:
        whole = dasum(values)  # idamax may pass over a NaN
        return abs(values.item(idamax(values))) if whole == whole else whole
    return abs(values.item(np.abs(values).argmax())) if values.size else 0.0


def total(values: Array) -> float:
    """The 1-norm."""
    return dasum(values) if 0 < values.size < THREADED else float(np.abs(values).sum())


def dot(first: Array, second: Array) -> float:
    """BLAS starts threads for long vectors, and on a busy machine that costs a thousand times the product."""
    return np.float64(ddot(first, second)) if 0 < first.size < THREADED else np.einsum("i,i", first, second)


def length(vector: Array) -> float:
    return sqrt(ddot(vector, vector) if 0 < vector.size < THREADED else dot(vector, vector))


def add_to(target: Array, factor: float, vector: Array) -> Array:
    """target += factor × vector, for a contiguous target of floats."""
    if factor and 0 < (size := target.size) < THREADED:
        return daxpy(vector, target, size, factor)
    target += factor * vector
    return target


def has_any(mask: Array) -> bool:
    return bool(np.count_nonzero(mask))  # a quarter of the time of any()


def has_all(mask: Array) -> bool:
    return int(np.count_nonzero(mask)) == mask.size


@lru_cache(maxsize=8)
def scatter(size: int) -> Array:
    """A fixed vector with no pattern, its entries between ½ and 1 in size, to break ties and symmetries."""
    random = np.random.default_rng(size)
    vector = random.uniform(0.5, 1.0, size) * random.choice([-1.0, 1.0], size)
    vector.flags.writeable = False
    return vector


def clipped(values: Array | float, lower: Array | float, upper: Array | float) -> Array:
    return np.minimum(np.maximum(values, lower), upper)  # a fifth of the time of clip() on short arrays
