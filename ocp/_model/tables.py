"""`table`: a spline through values on a grid, as a function that takes symbols."""

from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Array, evaluate
from .floats import floats, without_repeats
from .numbers import choice, warn
from .readings import Entries, farthest_outside
from .series import DEGREES, read_times

MOST_DIMENSIONS = 5
REACH = 1e6  # the straight continuation ends this many widths of the grid beyond it, where the value is then held


class Lookup:
    """Call it with an argument for each dimension: expressions, or numbers, which may be arrays. NaN gives NaN."""

    def __init__(self, entries: Entries, kind: str) -> None:
        self._entries, self._kind, self._function = entries, kind, _function(entries, kind)
        self._limits = [axis[[0, -1]] for axis in entries.axes]

    def __reduce__(self) -> tuple[Any, ...]:
        return Lookup, (self._entries, self._kind)

    def __call__(self, *arguments: Any) -> Any:
        dimensions = len(self._limits)
        symbolic = any(isinstance(argument, ca.SX | ca.MX) for argument in arguments)
        if symbolic:
            point = ca.vertcat(*(ca.vec(argument) for argument in arguments))
            if dimensions == len(arguments) == 1 and point.numel() > 1:
                return ca.vertcat(*map(self, ca.vertsplit(point)))
        elif len(arguments) == 1 and dimensions > 1:
            arguments = tuple(np.moveaxis(np.atleast_1d(np.squeeze(_read(arguments[0]))), -1, 0))
        if (count := point.numel() if symbolic else len(arguments)) != dimensions:
            raise ValueError(f"This table takes {dimensions} argument{'s' * (dimensions > 1)}, not {count}.")
        if symbolic:
            return self._function(point)
        points = np.stack(np.broadcast_arrays(*map(_read, arguments)), axis=-1)
        for values, (lower, upper) in zip(points.reshape(-1, dimensions).T, self._limits):
            if (value := farthest_outside(values, lower, upper)) is not None:
                warn(f"A table is read at {value:g}, outside its grid [{lower:g}, {upper:g}], and goes straight on.")
        values = evaluate(self._function, points.reshape(-1, dimensions)).reshape(points.shape[:-1])
        return float(values) if values.ndim == 0 else values


def _read(argument: Any) -> Array:
    return floats(argument, "The arguments", are_times=True)


def table(grid: Any, values: Any, kind: str = "cubic") -> Lookup:
    """A function through `values`, which is "cubic", "monotone" or "linear" between the points of `grid`.

    "monotone" is cubic too, with less smoothness and no overshoot. `grid` is a list of numbers, or one such list
    for each axis of `values`. Beyond it the function goes straight on. A solution that reads it there, or that
    uses an overshoot, gets a warning.
    """
    kind = choice(kind, ("cubic", "linear", "monotone"), "The kind of a table")
    return Lookup(_entries(grid, values, kind), kind)


def _function(entries: Entries, kind: str) -> ca.Function:
    coefficients, knots = entries.values, []
    for axis in entries.axes:
        extended, coefficients = _continued(_spline(axis, coefficients, kind), axis, DEGREES[kind])
        knots.append(extended.tolist())
        coefficients = np.moveaxis(coefficients, 0, -1)
    x = ca.MX.sym("x", len(knots))
    first, last = ([axis[end] for axis in knots] for end in (0, -1))
    held = ca.fmin(ca.fmax(x, first), last)
    value = ca.bspline(held, ca.DM(coefficients.ravel("F")), knots, [DEGREES[kind]] * len(knots), 1, {})
    value += ca.if_else(
        ca.sum1(ca.logic_or(x >= first, x <= last)) == x.numel(), 0.0, np.nan
    )  # fmin and fmax drop a NaN
    return ca.Function("table", [x], [value], {"never_inline": True, **entries.as_options()})


def _entries(grid: Any, given: Any, kind: str) -> Entries:
    """Checked, and with rising axes."""
    values = floats(given, "The values of a table")
    several = isinstance(grid, list | tuple) and len(grid) > 0 and np.ndim(grid[0]) > 0
    axes = [read_times(axis, "The points of a table's grid") for axis in (grid if several else [grid])]
    sizes = tuple(axis.size for axis in axes)
    values = values.ravel() if len(axes) == 1 and values.size == sizes[0] else values
    if values.shape != sizes:
        raise ValueError(f"The values of a table have shape {values.shape}, but its grid has {sizes} points.")
    if len(axes) > MOST_DIMENSIONS:
        raise ValueError(f"A table may have {MOST_DIMENSIONS} dimensions, not {len(axes)}.")
    if not np.isfinite(values).all():
        place = tuple(np.argwhere(~np.isfinite(values))[0].tolist())
        raise ValueError(f"A table needs a value at every point of its grid, but has {values[place]} at {place}.")
    for k, axis in enumerate(axes):
        axes[k], values = np.sort(axis), values[np.argsort(axis)]
        if kind != "linear" and axis.size > 1 and np.diff(axes[k]).all():  # straight lines make a jump of such a pair
            axes[k], values = without_repeats(axes[k], values, "A table's grid")
        if axes[k].size < 2 or not np.diff(axes[k]).all():
            raise ValueError("Each axis of a table's grid needs two points or more, and none of them twice.")
        values = np.moveaxis(values, 0, -1)
    return Entries(axes, values)


def _spline(axis: Array, values: Array, kind: str) -> Any:
    """Along the first axis of the values."""
    from scipy.interpolate import BSpline, PchipInterpolator, make_interp_spline

    if kind != "monotone":
        return make_interp_spline(axis, values, min(DEGREES[kind], axis.size - 1))
    # With double knots the coefficients are the inner Bézier points, which Fritsch and Carlson's slopes keep in range.
    slopes, thirds = PchipInterpolator(axis, values)(axis, 1), np.diff(axis).reshape(-1, *[1] * (values.ndim - 1)) / 3
    inner = np.stack((values[:-1] + thirds * slopes[:-1], values[1:] - thirds * slopes[1:]), axis=1)
    coefficients = np.concatenate((values[:1], inner.reshape(-1, *values.shape[1:]), values[-1:]))
    return BSpline(np.pad(axis, 1, "edge").repeat(2), coefficients, 3)


def _continued(spline: Any, axis: Array, degree: int) -> tuple[Array, Array]:
    """The knots and coefficients of a spline that equals this one on the grid, and its tangents beyond."""
    from scipy.interpolate import make_interp_spline

    ends, reach = axis[[0, -1]], REACH * np.ptp(axis)
    if spline.k < degree:
        points = np.linspace(axis[0], axis[-1], degree + 1)
        spline = make_interp_spline(points, spline(points), degree)
    # With knots of full multiplicity at the ends, the pieces outside are in Bernstein form, and so a line is one.
    steps = (reach * np.arange(1, degree + 1) / degree).reshape(-1, *[1] * (spline.c.ndim - 1))
    before, after = spline.c[0] - steps[::-1] * spline(ends[0], 1), spline.c[-1] + steps * spline(ends[1], 1)
    far = np.ones(degree + 1)
    knots = np.concatenate(((ends[0] - reach) * far, spline.t[1:-1], (ends[1] + reach) * far))
    return knots, np.concatenate((before, spline.c, after))
