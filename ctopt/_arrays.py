"""The array type and the vector operations that every layer shares."""

from functools import lru_cache
from typing import Any

import numpy as np

from ._kernels.vectors import add_to, dot, largest, length, total

__all__ = ["add_to", "dot", "largest", "length", "total"]

Array = np.ndarray[Any, np.dtype[Any]]

# The relative error that rounding may leave in a sum of terms: a few units in the last place of each.
ROUNDING = 32 * np.finfo(float).eps.item()
TINY = np.finfo(float).tiny.item()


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
