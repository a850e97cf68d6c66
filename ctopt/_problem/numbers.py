"""Numbers as users pass them, turned into checked float vectors."""

from collections.abc import Sequence
from math import isfinite, isnan
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Array, has_any, largest

NO_BOUND = 1e19  # IPOPT's convention: a bound of this size or more is absent


def as_vector(name: str, value: Any, size: int, absent: float) -> Array:
    """A new read-only vector of `size` floats. A scalar is broadcast, and None stands for `absent`.

    A masked entry is no bound where `absent` is infinite, and NaN elsewhere.
    """
    array = _as_floats(name, value, absent)
    if array.size == 1:
        vector = np.full(size, array.item())
    elif array.size == size and (size == 0 or max(array.shape) == size):
        vector = array.reshape(size)
    else:
        raise ValueError(f"{name} has shape {array.shape}, but a vector of length {size} is expected.")
    vector.flags.writeable = False
    return vector


def _as_floats(name: str, value: Any, absent: float) -> Array:
    if value is None:
        return np.array(absent)
    if type(value) is float or (type(value) is np.ndarray and value.dtype == float):
        return np.array(value)
    if np.ma.isMaskedArray(value):
        known = _as_floats(name, np.ma.filled(value, 0), absent)
        return np.where(np.ma.getmaskarray(value), absent if np.isinf(absent) else np.nan, known)
    if isinstance(getattr(value, "cat", None), ca.DM):  # a struct of casadi.tools
        value = value.cat
    if isinstance(value, ca.SX | ca.MX):
        try:
            value = ca.evalf(value)
        except RuntimeError:
            raise TypeError(f"{name} must hold numbers, not the symbolic expression {value}.") from None
    if isinstance(value, ca.DM):
        return np.array(value.full())
    if isinstance(value, list | tuple) and all(item is None or isinstance(item, int | float) for item in value):
        return np.array([absent if item is None else item for item in value], dtype=float)
    if isinstance(value, list | tuple):
        parts = [_as_floats(name, item, absent) for item in value]
        if all(part.size == 1 for part in parts):
            return np.array([part.item() for part in parts])
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"{name} is ragged: its entries have shapes {[part.shape for part in parts]}.")
        return np.array(parts)
    array = np.asarray(value)
    if array.dtype == object and array.ndim > 0:
        return _as_floats(name, array.tolist(), absent)
    try:
        if array.dtype.kind not in "biufO":
            raise TypeError
        return np.array(array, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold real numbers, not {value!r}.") from None


def finite_vector(name: str, value: Any, names: Sequence[str], absent: float = 0.0) -> Array:
    """One finite number for each of `names`."""
    vector = as_vector(name, value, len(names), absent)
    if not isfinite(largest(vector)):
        index = int(np.argmin(np.isfinite(vector)))
        raise ValueError(f"{name}[{index}], for {names[index]}, is {_word(vector[index])}: it must be finite.")
    return vector


def bound_vector(name: str, value: Any, names: Sequence[str], absent: float) -> tuple[Array, float]:
    """One bound for each of `names`, infinite where there is none. And the least size that has counted as none."""
    vector = as_vector(name, value, len(names), absent)
    if isnan(largest(vector)):
        index = int(np.argmax(np.isnan(vector)))
        raise ValueError(f"{name}[{index}], for {names[index]}, is NaN. Use None or inf for no bound.")
    is_absent = (sizes := np.abs(vector)) >= NO_BOUND
    vector = np.where(is_absent, np.copysign(np.inf, vector), vector)
    vector.flags.writeable = False
    return vector, float(sizes.min(where=is_absent, initial=np.inf))


def check_order(letter: str, lower: Array, upper: Array, names: Sequence[str]) -> None:
    """Refuse bounds between which no number lies. `letter` is x or g."""
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if has_any(empty):
        i = int(np.argmax(empty))
        raise ValueError(
            f"No value of {names[i]} lies between its lower bound lb{letter}[{i}] = {lower[i]:g} "
            f"and its upper bound ub{letter}[{i}] = {upper[i]:g}."
        )


def real_number(name: str, value: Any) -> float:
    if value is None:
        raise TypeError(f"{name} must be a number, not None.")
    number = float(value if isinstance(value, int | float) else as_vector(name, value, 1, 0.0)[0])
    if not isfinite(number):
        raise ValueError(f"{name} is {_word(number)}: it must be finite.")
    return number


def positive_number(name: str, value: Any) -> float:
    """A setting such as a tolerance."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 < value < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")
    return float(value)


def _word(value: float) -> str:
    return "NaN or masked" if np.isnan(value) else str(value)
