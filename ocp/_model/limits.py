"""Bounds, end values, scales and coefficients, each checked where the user states it."""

from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Array
from .expressions import column, entries
from .floats import floats, only_entry, unmasked
from .numbers import flattened, numbers, pair
from .symbols import Shape, Symbols, entry_name

NO_BOUND = 1e19
MEASURED = (
    1e-6  # a state that is measured may start past a limit by this share, as the last solve has only that accuracy
)
BOUNDS, INITIAL, FINAL = slice(0, 2), slice(2, 4), slice(4, 6)
"""The columns of a table of limits, which has a row for each entry: each is a lower and an upper limit."""


def read_limits(
    symbols: Symbols, name: str, shape: Shape, bounds: Any, initial: Any = None, final: Any = None
) -> tuple[ca.SX, float]:
    """Each limit may be a number or an expression of the parameters. Also the least size that has counted as none."""
    size, ignored = shape[0] * shape[1], [np.inf]

    def read(value: Any, role: str) -> list[Any]:
        items = _items(unmasked(value), shape, role)
        if len(items) not in (1, size):
            raise ValueError(f"{role} has {len(items)} entries, but {name} has {size}.")
        converted = [None if item is None else symbols.adopt(item, role) for item in items]
        for item in converted:
            if item is not None and (
                not item.is_scalar() or set(map(symbols.kind, symbols.leaves(item))) - {"parameter"}
            ):
                raise ValueError(f"{role} must be numbers or parameters. State anything else with subject_to.")
        return converted * (size // len(items))

    def bound(item: Any, absent: float) -> Any:
        is_absent = item is None or (item.is_constant() and float(item) * np.sign(absent) >= NO_BOUND)
        ignored.extend([abs(float(item))] if is_absent and item is not None else [])
        return ca.SX(absent) if is_absent else item

    sides = zip(pair(bounds, f"The bounds of {name}"), ("lower", "upper"), (-np.inf, np.inf))
    columns = [
        [bound(item, absent) for item in read(given, f"The {side} bound of {name}")] for given, side, absent in sides
    ]
    for given, end in (initial, "initial"), (final, "final"):
        fixed = read(given, f"The {end} value of {name}")
        columns += [[limit if item is None else item for item, limit in zip(fixed, columns[side])] for side in (0, 1)]
    return ca.reshape(column(item for items in columns for item in items), size, len(columns)), min(ignored)


def _items(value: Any, shape: Shape, role: str) -> list[Any]:
    if isinstance(value, ca.SX | ca.DM):
        items = entries(ca.SX(value))
        return [items[k] for k in flattened(np.arange(len(items)).reshape(value.shape, order="F"), shape, role, "F")]
    if not isinstance(value, list | tuple):
        return list(flattened(np.array(value, dtype=object), shape, role))
    if shape[1] > 1 and all(isinstance(row, list | tuple | np.ndarray) for row in value):
        if [len(row) for row in value] != [shape[1]] * shape[0]:
            raise ValueError(f"{role} must have shape {shape}.")
        return [row[j] for j in range(shape[1]) for row in value]
    return [only_entry(item) for item in value]


def check_limits(name: str, shape: Shape, limits: Array) -> None:
    for i, (lower, upper, *ends) in enumerate(limits.tolist()):
        entry = entry_name(name, shape, i)
        if not lower <= upper or lower == np.inf or upper == -np.inf:
            raise ValueError(f"The lower bound of {entry}, {lower:g}, is not below its upper bound, {upper:g}.")
        for end, (low, high) in ("initial", ends[:2]), ("final", ends[2:]):
            slack = MEASURED * max(abs(low), upper - lower if upper - lower < np.inf else 0.0) * (end == "initial")
            if low == high and not (lower - slack <= low <= upper + slack and np.isfinite(low)):
                raise ValueError(f"The {end} value of {entry}, {low:g}, is outside its bounds ({lower:g}, {upper:g}).")


def read_scale(name: str, shape: Shape, scale: Any) -> Array | None:
    if scale is None:
        return None
    values = numbers(scale, shape, f"The scale of {name}")
    if values.min() <= 0:
        raise ValueError(f"The scale of {name} must be positive, not {values.min():g}.")
    return values


def read_coefficients(name: str, size: int, terms: int, given: Any) -> Array:
    """A row for each entry of the control, padded with zeros."""
    role = f"The coefficients of {name}"
    array = np.atleast_2d(given.full().T if isinstance(given, ca.DM) and given.is_column() else floats(given, role))
    if array.ndim > 2 or len(array) not in (1, size) or array.shape[1] > terms:
        raise ValueError(f"{role} have shape {np.shape(given)}, but it has {size} × {terms} of them.")
    padded = np.zeros((size, terms))
    padded[:, : array.shape[1]] = numbers(array.ravel(), (array.size, 1), role).reshape(array.shape)
    return padded
