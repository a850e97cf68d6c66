"""The array type, the evaluation of CasADi functions at many points, and a cache."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import casadi as ca
import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
T = TypeVar("T")
Owner = TypeVar("Owner")
Key = TypeVar("Key")

BATCH = 64  # points; one map then serves every mesh, and building one takes longer than a loop over them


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


def finite(values: Array, otherwise: float = 0.0) -> Array:
    """With another number in place of each NaN and infinity. On short arrays, `nan_to_num` is slow."""
    return np.where(np.isfinite(values), values, otherwise)


@lru_cache(maxsize=32)
def _mapped(function: ca.Function, count: int) -> ca.Function:
    return function.map(count)


def last_remembered(function: Callable[[Owner, Key], T]) -> Callable[[Owner, Key], T]:
    """For a function of two objects that do not change. The first keeps the answer for the latest second one."""
    name = f"_last_{function.__name__}"

    @wraps(function)
    def wrapper(owner: Owner, key: Key) -> T:
        if (last := vars(owner).get(name)) is None or last[0] is not key:
            last = vars(owner)[name] = key, function(owner, key)
        return last[1]

    return wrapper
