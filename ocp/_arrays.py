"""The array type, the evaluation of CasADi functions at many points, and a cache for functions of small arrays."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import casadi as ca
import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
T = TypeVar("T")

BATCH = 512  # points; building a map takes about as long as running it once
KEPT, SMALL = 24, 100_000  # so many results are remembered, for arguments of up to so many bytes


def evaluate(function: ca.Function, points: Array) -> Array:
    """A function of one dense vector, for each row of `points`. Buffers avoid the cost of converting to DM."""
    points = np.ascontiguousarray(points, dtype=float)
    values = np.zeros((len(points), function.nnz_out(0)))
    if values.size:
        count = min(len(points), BATCH)
        buffer, run = _mapped(function, count).buffer()
        for first in *range(0, len(points) - count, count), len(points) - count:
            buffer.set_arg(0, (points[first : first + count] if points.size else np.zeros(1)).data)
            buffer.set_res(0, values[first : first + count].data)
            run()
    return values


@lru_cache(maxsize=32)
def _mapped(function: ca.Function, count: int) -> ca.Function:
    return function.map(count)


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """For a pure function of vectors, numbers and texts, which returns arrays. They become read-only."""

    @lru_cache(maxsize=KEPT)
    def recalled(*keys: Any) -> T:
        result = function(*(np.frombuffer(*key) if isinstance(key, tuple) else key for key in keys))
        for array in result if isinstance(result, tuple) else (result,):
            array.flags.writeable = False  # type: ignore[union-attr]
        return result

    @wraps(function)
    def wrapper(*arguments: Any) -> T:
        if sum(own.nbytes for own in arguments if isinstance(own, np.ndarray)) > SMALL:
            return function(*arguments)
        return recalled(*((own.tobytes(), own.dtype) if isinstance(own, np.ndarray) else own for own in arguments))

    return wrapper
