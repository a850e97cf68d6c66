"""`table`: a spline through values on a grid, as a function that takes symbols."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Array, evaluate
from .expressions import column, nodes, operations
from .numbers import choice, warn
from .series import DEGREES, floats, read_times

NAME = "table"
MOST_DIMENSIONS = 5
REACH = 1e6  # the straight continuation ends this many widths of the grid beyond it, where the value is then held
MARGIN = 1e-6  # a point this share of the grid's width beyond it is on its edge


class Lookup:
    """Call it with an argument for each dimension: expressions, or numbers, which may be arrays."""

    def __init__(self, function: ca.Function, limits: Array) -> None:
        self._function, self._limits = function, limits

    def __call__(self, *arguments: Any) -> Any:
        dimensions = len(self._limits)
        symbolic = any(isinstance(argument, ca.SX | ca.MX) for argument in arguments)
        if symbolic:
            point = ca.vertcat(*(ca.vec(argument) for argument in arguments))
            if dimensions == len(arguments) == 1 and point.numel() > 1:
                return ca.vertcat(*map(self, ca.vertsplit(point)))
        elif len(arguments) == 1 and dimensions > 1:
            arguments = tuple(np.moveaxis(np.atleast_1d(np.squeeze(floats(arguments[0], "The arguments"))), -1, 0))
        if (count := point.numel() if symbolic else len(arguments)) != dimensions:
            raise ValueError(f"This table takes {dimensions} argument{'s' * (dimensions > 1)}, not {count}.")
        if symbolic:
            return self._function(point, ca.DM(self._limits))
        points = np.stack(np.broadcast_arrays(*(floats(item, "The arguments") for item in arguments)), axis=-1)
        for values, (lower, upper) in zip(points.reshape(-1, dimensions).T, self._limits):
            if (value := farthest_outside(values, lower, upper)) is not None:
                warn(f"A table is read at {value:g}, outside its grid [{lower:g}, {upper:g}], and goes straight on.")
        x = ca.MX.sym("x", dimensions)
        bound = ca.Function("bound", [x], [self._function(x, ca.DM(self._limits))])
        values = evaluate(bound, points.reshape(-1, dimensions)).reshape(points.shape[:-1])
        return float(values) if values.ndim == 0 else values


def table(grid: Any, values: Any, kind: str = "cubic") -> Lookup:
    """A function through `values`, which is "cubic" or "linear" between the points of `grid`.

    `grid` is a list of numbers, or one such list for each axis of `values`. Beyond it the function goes
    straight on, and a solution that reads it there gets a warning.
    """
    from scipy.interpolate import make_interp_spline

    degree = DEGREES[choice(kind, ("cubic", "linear"), "The kind of a table")]
    coefficients = floats(values, "The values of a table")
    several = isinstance(grid, list | tuple) and len(grid) > 0 and np.ndim(grid[0]) > 0
    axes = [read_times(axis, "The points of a table's grid") for axis in (grid if several else [grid])]
    sizes = tuple(axis.size for axis in axes)
    coefficients = coefficients.ravel() if len(axes) == 1 and coefficients.size == sizes[0] else coefficients
    if coefficients.shape != sizes:
        raise ValueError(f"The values of a table have shape {coefficients.shape}, but its grid has {sizes} points.")
    if len(axes) > MOST_DIMENSIONS:
        raise ValueError(f"A table may have {MOST_DIMENSIONS} dimensions, not {len(axes)}.")
    if not np.isfinite(coefficients).all():
        place = tuple(np.argwhere(~np.isfinite(coefficients))[0].tolist())
        raise ValueError(f"A table needs a value at every point of its grid, but has {coefficients[place]} at {place}.")
    knots = []
    for axis in axes:
        order = np.argsort(axis)
        if axis.size < 2 or not np.diff(axis[order]).all():
            raise ValueError("Each axis of a table's grid needs two points or more, and none of them twice.")
        spline = make_interp_spline(axis[order], coefficients[order], min(degree, axis.size - 1))
        extended, coefficients = _continued(spline, axis[order], degree)
        knots.append(extended.tolist())
        coefficients = np.moveaxis(coefficients, 0, -1)
    # The limits are an argument only so that they can be read from any expression that calls the table.
    x, limits = ca.MX.sym("x", len(axes)), ca.MX.sym("limits", len(axes), 2)
    held = ca.fmin(ca.fmax(x, [axis[0] for axis in knots]), [axis[-1] for axis in knots])
    value = ca.bspline(held, ca.DM(coefficients.ravel("F")), knots, [degree] * len(axes), 1, {})
    function = ca.Function(NAME, [x, limits], [value], {"never_inline": True})
    return Lookup(function, np.array([[axis.min(), axis.max()] for axis in axes]))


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


def farthest_outside(values: Array, lower: float, upper: float) -> float | None:
    excess = np.nan_to_num(np.maximum(lower - values, values - upper))
    return float(values[excess.argmax()]) if values.size and excess.max() > MARGIN * (upper - lower) else None


class Reading(NamedTuple):
    """One argument of a table in an expression, and the range of its grid."""

    argument: ca.SX
    lower: float
    upper: float


def readings(expression: ca.SX) -> Iterator[Reading]:
    if ca.OP_CALL not in operations(expression):
        return
    for node, arguments in nodes(expression):
        if node.is_call() and node.which_function().name() == NAME:
            count = len(arguments) // 3
            limits = ca.evalf(column(arguments[count:])).full().reshape(2, count)
            yield from map(Reading, arguments[:count], *limits)
