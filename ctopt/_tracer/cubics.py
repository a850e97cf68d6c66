"""The cubic between two points of a curve that has their tangents."""

import numpy as np

from .._arrays import Array, length
from .curve import Point

STRAIGHT = 1e-13


def end_slopes(start: Point, end: Point) -> Array:
    """The derivatives of z at both ends of a step, by the fraction of the step."""
    weights = start.curve.weights(start.z)
    span = length((end.z - start.z) * weights)
    tangents = start.tangent, end.tangent if end.arrival is None else end.arrival
    return np.array([tangent * (span / length(tangent * weights)) for tangent in tangents])


def is_straight(start: Point, end: Point) -> bool:
    """Whether both tangents lie along the chord, to rounding."""
    weights = start.curve.weights(start.z)
    return length((end_slopes(start, end) - (end.z - start.z)).ravel() * np.tile(weights, 2)) <= STRAIGHT


def cubic(first: Array, chord: Array, early: Array, late: Array, t: Array | float) -> Array:
    """At the fractions `t` of a step. `early` and `late` are the slopes at its two ends, less the chord."""
    return first + t * (chord + (1 - t) * ((1 - t) * early - t * late))


def interpolate(start: Point, end: Point, fraction: float) -> Array:
    chord = end.z - start.z
    early, late = end_slopes(start, end) - chord
    return cubic(start.z, chord, early, late, fraction)
