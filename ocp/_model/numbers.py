"""Reading the user's numbers, with errors that name what they are for."""

import os
import sys
import warnings
from math import isfinite
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Array
from .expressions import brief
from .floats import unmasked
from .symbols import Shape

MOST_ENTRIES = 10_000
SCALAR: Shape = (1, 1)
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(message: str) -> None:
    """A UserWarning that points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def whole_number(name: str, value: Any, limit: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if not 1 <= value <= limit:
        raise ValueError(f"{name} must be from 1 to {limit:,}, not {value:,}.")
    return int(value)


def read_shape(name: str, size: Any, shape: Any) -> Shape:
    if shape is None:
        return whole_number(f"The size of {name}", 1 if size is None else size, MOST_ENTRIES), 1
    sides = list(shape) if isinstance(shape, tuple | list) else [shape]
    if len(sides) not in (1, 2):
        raise ValueError(f"The shape of {name} must be (rows, columns), not {brief(shape)}.")
    rows, columns = (whole_number(f"Each side of the shape of {name}", n, MOST_ENTRIES) for n in [*sides, 1][:2])
    if size not in (None, rows * columns):
        raise ValueError(f"{name} has size={size}, but shape={shape}. Give one of them.")
    whole_number(f"The size of {name}", rows * columns, MOST_ENTRIES)
    return rows, columns


def flattened(array: Array, shape: Shape, role: str, order: Any = "C") -> Array:
    """A quantity's entries in CasADi's order. A matrix that is given for a vector is read in `order`."""
    if np.squeeze(array).ndim < 2:
        return array.ravel()
    if shape[1] > 1:
        if array.shape != shape:
            raise ValueError(f"{role} has shape {array.shape}, but {shape} is expected.")
        return array.ravel("F")
    if array.size == shape[0]:
        reading = "row by row, whereas casadi.reshape goes by columns" if order == "C" else "column by column"
        warn(f"{role} is a matrix, which is flattened in this order: {reading}. Declare it with shape= to keep it.")
    return array.ravel(order)


def numbers(value: Any, shape: Shape, role: str) -> Array:
    """Finite floats, a scalar being broadcast."""
    try:
        array = np.array(ca.evalf(value).full() if isinstance(value, ca.SX | ca.DM) else unmasked(value), dtype=float)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{role} must be numbers, not {brief(value)}.") from None
    size = shape[0] * shape[1]
    if array.size not in (1, size):
        raise ValueError(f"{role} has {array.size} entries, but {size} {'is' if size == 1 else 'are'} expected.")
    if not np.isfinite(array).all():
        raise ValueError(f"{role} must be finite, but it holds {_word(array[~np.isfinite(array)].flat[0])}.")
    return np.full(size, flattened(array, shape, role))


def count(value: Any) -> int:
    return int(value.numel() if isinstance(value, ca.SX | ca.DM) else np.size(unmasked(value)))


def _word(value: float) -> str:
    return "nan or a masked entry" if np.isnan(value) else str(value)


def number(value: Any, role: str) -> float:
    """One in single precision is read as the decimal that it prints as, as times are."""
    if type(value) is float and isfinite(value):
        return value
    return float(numbers(str(value) if isinstance(value, np.float32 | np.float16) else value, SCALAR, role)[0])


def positive(value: Any, role: str) -> float:
    if (found := number(value, role)) <= 0:
        raise ValueError(f"{role} must be positive, not {found:g}.")
    return found


def pair(bounds: Any, role: str) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ValueError(f"{role} must be a pair (lower, upper), not {brief(bounds)}.")
    return unmasked(bounds[0]), unmasked(bounds[1])


def choice(value: Any, choices: tuple[str, ...], role: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{role} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value
