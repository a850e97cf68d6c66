"""Values against time, from lists, arrays or pandas objects: measurements, data and tables of guesses."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .floats import floats, snapped, without_repeats
from .numbers import choice
from .symbols import Measurements, Shape

DEGREES = {"step": 0, "linear": 1, "cubic": 3, "monotone": 3}


def read_times(times: Any, role: str, known: Array | None = None) -> Array:
    """Each that is one of the `known` times, but for single precision, becomes that."""
    array = np.atleast_1d(np.squeeze(floats(times, role, are_times=True)))
    if array.ndim > 1 or not array.size:
        raise ValueError(f"{role} must be a list of one or more numbers, but they have shape {array.shape}.")
    if not np.isfinite(array).all():
        place = int(np.argmin(np.isfinite(array)))
        raise ValueError(f"{role} must be finite, but entry {place} is {array[place]} or masked.")
    return array if known is None else snapped(array, known)


def read_rows(values: Any, count: int, shape: Shape | None, role: str) -> Array:
    """A row for each of `count` times. Without a `shape`, the rows may have any length."""
    array = np.atleast_1d(floats(values, role))
    if count == 1 and array.ndim == 1:
        array = array[None]
    if len(array) != count:
        turned = " A row belongs to each time, so transpose them." * (array.ndim == 2 and array.shape[1] == count)
        raise ValueError(f"{role} have length {len(array)}, but there are {count} times.{turned}")
    rows = array.reshape(count, -1, order="F")
    if shape and (rows.shape[1] != shape[0] * shape[1] or (array.ndim > 2 and array.shape[1:] != shape)):
        expected = shape[0] if shape[1] == 1 else shape
        found = rows.shape[1] if array.ndim <= 2 else array.shape[1:]
        raise ValueError(f"{role} have {found} entries at each time, but {expected} are expected.")
    if np.isinf(rows).any():
        raise ValueError(f"{role} hold {rows[np.isinf(rows)][0]}. Use NaN for a gap.")
    return rows


def read_measurements(times: Array, measured: Any, sigma: Any, shape: Shape, side: str | None) -> Measurements:
    values = read_rows(measured, times.size, shape, "The measured values")
    gaps = np.isnan(values)
    if gaps.all():
        raise ValueError("The measured values are all gaps, so there is nothing to fit.")
    spread = np.ones(1) if sigma is None else floats(sigma, "The values of sigma")
    if spread.shape != (values.shape[1],) and spread.size > 1:
        width = None if spread.size == times.size else shape
        spread = read_rows(spread, times.size, width, "The values of sigma")
    spread = np.where(gaps, np.inf, spread.ravel() if spread.size == 1 else spread)
    if not (sound := (spread > 0) & (gaps | np.isfinite(spread))).all():
        raise ValueError(f"sigma must be positive wherever there is a measurement, but it holds {spread[~sound][0]}.")
    kept = np.flatnonzero(~gaps.all(axis=1))
    kept = kept[np.argsort(times[kept], kind="stable")]
    return Measurements(times[kept], np.nan_to_num(values[kept]), 1 / spread[kept], sigma is not None, side)


def without_gaps(times: Array, rows: Array, role: str) -> list[tuple[Array, Array]]:
    """For each column, its times in order and its values. A repeated time counts with the mean of its values."""
    columns = []
    for values in rows.T:
        known = ~np.isnan(values)
        if not known.any():
            raise ValueError(f"{role} are all gaps{' in one column' * (rows.shape[1] > 1)}.")
        distinct, groups = np.unique(times[known], return_inverse=True)
        columns.append((distinct, np.bincount(groups, values[known]) / np.bincount(groups)))
    return columns


@dataclass(frozen=True, eq=False)
class Series:
    """Data as a polynomial from each of its `breakpoints` to the next."""

    name: str
    kind: str
    times: Array
    """As they were given, which is the order of any new values too."""
    shape: Shape

    @classmethod
    def read(cls, name: str, times: Array, values: Any, kind: Any) -> "Series":
        rows = read_rows(values := floats(values, role := f"The values of {name}"), times.size, None, role)
        shape = values.shape[1:] if values.ndim == 3 else (rows.shape[1], 1)
        return cls(name, choice(kind, tuple(DEGREES), f"The kind of {name}"), times, (shape[0], shape[1]))

    @property
    def breakpoints(self) -> Array:
        return np.unique(self.times)

    @property
    def table_shape(self) -> tuple[int, int, int]:
        """Pieces, powers of the time since a piece's start, and entries."""
        return self.breakpoints.size - (self.kind != "step"), DEGREES[self.kind] + 1, self.shape[0] * self.shape[1]

    @property
    def span(self) -> tuple[float, float]:
        return self.times.min(), np.inf if self.kind == "step" else self.times.max()

    def table(self, values: Any) -> Array:
        """The coefficients, flattened. The curve passes over a gap as if that time were not there."""
        role, breakpoints = f"The values of {self.name}", self.breakpoints
        if self.kind != "step" and breakpoints.size < 2:
            raise ValueError(f"{self.name} is {self.kind}, so it needs two different times or more.")
        if (values := floats(values, role)).ndim == 0:
            values = np.full((self.times.size, self.table_shape[2]), values)
        rows = read_rows(values, self.times.size, self.shape, role)
        table = np.zeros(self.table_shape)
        for entry, (times, column) in enumerate(without_gaps(self.times, rows, role)):
            self._refuse_conflicts(rows[:, entry], times, column)
            for end in (0,) if self.kind == "step" else (0, -1):
                if times[end] != breakpoints[end]:
                    raise ValueError(f"{role} have a gap at t = {breakpoints[end]:g}, which is an end of their times.")
            table[:, :, entry] = self._pieces(times, column, breakpoints[: len(table)])
        return table.ravel()

    def piece(self, times: Array) -> Array:
        """The first and the last piece go on beyond the data."""
        return (np.searchsorted(self.breakpoints, times, "right") - 1).clip(0, self.table_shape[0] - 1)

    def weights(self, pieces: Array, times: Array, order: int) -> Array:
        """Those of each piece's coefficients in a derivative at these times."""
        powers = np.arange(self.table_shape[1])
        factors = [math.perm(power, order) for power in powers]
        return factors * (times - self.breakpoints[pieces])[:, None] ** np.maximum(powers - order, 0)

    def _refuse_conflicts(self, values: Array, times: Array, means: Array) -> None:
        differs = np.abs(values - np.interp(self.times, times, means)) > 1e-12 * np.abs(means).max()
        if differs.any():
            raise ValueError(f"{self.name} has different values at the same time, t = {self.times[differs][0]:g}.")

    def _pieces(self, times: Array, values: Array, starts: Array) -> Array:
        from scipy.interpolate import CubicSpline, PchipInterpolator

        own = np.searchsorted(times, starts, "right") - 1
        if self.kind == "step":
            return values[own, None]
        if self.kind == "linear":
            return np.column_stack((np.interp(starts, times, values), (np.diff(values) / np.diff(times))[own]))
        times, values = without_repeats(times, values, f"The list of times of {self.name}")
        spline = (CubicSpline if self.kind == "cubic" else PchipInterpolator)(times, values)
        return np.column_stack([spline(starts, order) / math.factorial(order) for order in range(4)])
