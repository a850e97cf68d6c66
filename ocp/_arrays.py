"""The array type, and the evaluation of CasADi functions at many points."""

from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]


def evaluate(function: ca.Function, points: Array) -> Array:
    """A function of one dense vector, for each row of `points`. Buffers avoid the cost of converting to DM."""
    points = np.ascontiguousarray(points, dtype=float)
    values = np.zeros((len(points), function.nnz_out(0)))
    if values.size:
        buffer, run = _mapped(function, len(points)).buffer()
        buffer.set_arg(0, (points if points.size else np.zeros(1)).data)
        buffer.set_res(0, values.data)
        run()
    return values


@lru_cache(maxsize=32)
def _mapped(function: ca.Function, count: int) -> ca.Function:
    return function.map(count)
