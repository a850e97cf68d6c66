"""The cubic between two points of a curve that has their tangents."""

import numpy as np

from .._arrays import Array
from .curve import Point
from .linear import length


def end_slopes(start: Point, end: Point) -> Array:
    """The derivatives of z at both ends of a step, by the fraction of the step."""
    weights = start.curve.weights(start.z)
    span = length((end.z - start.z) * weights)
    tangents = start.tangent, end.tangent if end.arrival is None else end.arrival
    return np.array([tangent * (span / length(tangent * weights)) for tangent in tangents])


def cubic(first: Array, last: Array, bends: Array, fraction: float) -> Array:
    """`bends` are the slopes at the two ends, less the chord."""
    return first + fraction * (
        last - first + (1 - fraction) * ((1 - fraction) * bends[0] - fraction * bends[1])
    )


def interpolate(start: Point, end: Point, fraction: float) -> Array:
    return cubic(start.z, end.z, end_slopes(start, end) - (end.z - start.z), fraction)


def crossing(first: float, last: float, bends: Array, value: float) -> float:
    """The fraction at which a scalar cubic takes a value that lies between its ends."""
    rise, early, late, wanted = float(last - first), float(bends[0]), float(bends[1]), float(value - first)
    low, high = 0.0, 1.0
    for _ in range(40):
        t = (low + high) / 2
        reached = t * (rise + (1 - t) * ((1 - t) * early - t * late))
        low, high = (t, high) if (wanted - reached) * rise > 0 else (low, t)
    return t
