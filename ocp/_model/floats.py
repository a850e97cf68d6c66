"""The one door for the user's numbers: lists, arrays, masked arrays and pandas objects become floats here."""

import datetime
import sys
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Array
from .expressions import brief

ROUNDING = 16 * np.finfo(float).eps  # two numbers that differ by this share of the largest of their list are the same
SINGLE = 4 * float(np.finfo(np.float32).eps)  # and the same for single precision
CLOSE = 1e-6  # as a share of the horizon: no time is moved further than this
_DATES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64


def unmasked(given: Any) -> Any:
    """The same with None for each masked entry and for pandas's NA, at any depth of lists."""
    if np.ma.isMaskedArray(given):
        return given.tolist() if np.ma.is_masked(given) else given.data
    if isinstance(given, list | tuple):
        return [item if type(item) is float else unmasked(item) for item in given]
    if (pandas := sys.modules.get("pandas")) and given is pandas.NA:
        return None
    if pandas and isinstance(
        given, pandas.Series | pandas.DataFrame | pandas.Index | pandas.api.extensions.ExtensionArray
    ):
        return unmasked(array.tolist()) if (array := given.to_numpy()).dtype == object else array
    return given


def only_entry(item: Any) -> Any:
    """That of a list of one, such as a row of a column. Anything else as it is."""
    return item[0] if isinstance(item, list) and len(item) == 1 else item


def floats(given: Any, role: str, are_times: bool = False) -> Array:
    """NaN stands for None, for a masked entry, and for pandas's NA.

    Times in single precision are read as the decimals that they print as, so that 0.7 is 0.7.
    """
    dates = (
        f"{role} are dates or time spans, which have no unit here. Convert them to numbers, as with "
        "(times - times[0]) / numpy.timedelta64(1, 'h')."
    )
    if isinstance(given, ca.DM):
        return given.full()
    if isinstance(given, ca.SX | ca.MX):
        raise TypeError(f"{role} must be numbers, not the expression {brief(given)}.")
    if isinstance(given := unmasked(given), list) and (symbol := _first_symbol(given)) is not None:
        raise TypeError(f"{role} must be numbers, but they hold the expression {brief(symbol)}.")
    try:
        array = np.asarray(given)
    except ValueError:
        raise ValueError(f"{role} have rows of different lengths.") from None
    if array.dtype.kind in "mM":
        raise TypeError(dates)
    if array.dtype.kind in "biuf":
        return (array.astype(str) if are_times and array.dtype in (np.float16, np.float32) else array).astype(float)
    converted = []
    for item in map(unmasked, np.asarray(given, dtype=object).flat):
        if isinstance(item, (*_DATES, getattr(sys.modules.get("pandas"), "Period", datetime.date))):
            raise TypeError(dates)
        if isinstance(item, str | bytes):
            raise TypeError(f"{role} hold the text {brief(repr(item))}. They must be numbers, with NaN for a gap.")
        if isinstance(item, ca.SX | ca.MX):
            raise TypeError(f"{role} must be numbers, but they hold the expression {brief(item)}.")
        try:
            converted.append(np.nan if item is None else float(item))
        except (TypeError, ValueError):
            raise TypeError(f"{role} must be numbers, but they hold {brief(repr(item))}.") from None
    return np.reshape(converted, array.shape)


def _first_symbol(items: list[Any]) -> Any:
    """NumPy would turn it into NaN."""
    for item in items:
        found = _first_symbol(item) if isinstance(item, list) else item
        if isinstance(found, ca.SX | ca.MX):
            return found
    return None


def snapped(times: Array, known: Array) -> Array:
    """The times, with each that is a `known` one to single precision replaced by that.

    One of the two must show that it has been through single precision: its digits end where those do.
    """
    if (known := np.unique(known[np.isfinite(known)])).size < 2:
        return times
    after = np.searchsorted(known, times).clip(1, known.size - 1)
    nearest = known[after - (times - known[after - 1] < known[after] - times)]
    gaps, times = np.abs(nearest - times), times.copy()
    near = (gaps > 0) & (gaps <= np.minimum(SINGLE * np.abs(times), CLOSE * np.ptp(known)))
    times[near] = np.where(_is_single(times[near]) | _is_single(nearest[near]), nearest[near], times[near])
    return times


def _is_single(values: Array) -> Array:
    single = values.astype(np.float32)
    return (single == values) | (single.astype(str).astype(float) == values)


def without_repeats(points: Array, values: Array, role: str) -> tuple[Array, Array]:
    """Of rising points and their values, those that do not repeat the one before up to rounding.

    A smooth curve through both of such a pair would take its slope from their rounding errors.
    """
    repeats = np.diff(points) <= ROUNDING * np.abs(points).max()
    jumps = np.abs(np.diff(values, axis=0)).reshape(repeats.size, -1).max(axis=1, initial=0.0)
    if (conflicts := repeats & (jumps > CLOSE * np.abs(values).max())).any():
        raise ValueError(f"{role} holds {points[1:][conflicts][0]:g} twice, up to rounding, with different values.")
    kept = np.append(True, ~repeats)
    return points[kept], values[kept]
