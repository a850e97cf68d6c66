"""The array type that every layer shares."""

from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]


def largest(values: Array) -> float:
    """The maximum norm: 0 for an empty array, NaN if any entry is."""
    return float(np.maximum.reduce(np.abs(values), axis=None, initial=0.0))
