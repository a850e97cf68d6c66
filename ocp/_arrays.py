"""The array type, and the evaluation of CasADi functions at many points."""

from typing import Any

import casadi as ca
import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]


def evaluate(function: ca.Function, points: Array) -> Array:
    """A function of one dense vector, for each row of `points`. Buffers avoid the cost of converting to DM."""
    points = np.ascontiguousarray(points, dtype=float)
    values = np.zeros((len(points), function.nnz_out(0)))
    if values.size:
        buffer, run = function.map(len(points)).buffer()
        buffer.set_arg(0, (points if points.size else np.zeros(1)).data)
        buffer.set_res(0, values.data)
        run()
    return values
