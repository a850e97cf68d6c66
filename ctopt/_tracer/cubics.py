"""The cubic between two points of a curve that has their tangents."""

import numpy as np

from .._arrays import Array, length
from .curve import Point


def end_slopes(start: Point, end: Point) -> Array:
    """The derivatives of z at both ends of a step, by the fraction of the step."""
    weights = start.curve.weights(start.z)
    span = length((end.z - start.z) * weights)
    tangents = start.tangent, end.tangent if end.arrival is None else end.arrival
    return np.array([tangent * (span / length(tangent * weights)) for tangent in tangents])


def interpolate(start: Point, end: Point, fraction: float) -> Array:
    chord = end.z - start.z
    early, late = end_slopes(start, end) - chord
    return start.z + fraction * (chord + (1 - fraction) * ((1 - fraction) * early - fraction * late))
