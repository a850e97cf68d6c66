"""Stepping from a branch point onto the other branch."""

from collections.abc import Iterator

import numpy as np

from .._arrays import Array, dot, length
from .corrector import correct
from .curve import Point

# How far from the branch point to step. Too close, the inertia is unclear; too far, the branch has bent away.
OFFSETS = (1e-2, 1e-3, 3e-2, 1e-4, 1e-1, 1e-5, 1.0, 10.0, 1e2, 1e3, 1e4)


def branches_off(point: Point, seed: Array) -> Iterator[Point]:
    """Points on the other branch, to either side and heading away. `seed` is any generic right-hand side.

    The bordered matrix is singular at a branch point, so one solve with it gives the null vector across
    the tangent. In the hyperplane a little way along that vector, the old branch is out of reach.
    """
    curve, weights = point.curve, point.curve.weights(point.z)
    along = point.tangent * weights**2
    # Slightly short of the point the elimination is accurate, and the null vector still dominates.
    jacobian = curve.linearize(point.z - 1e-6 * point.tangent)
    across = np.append(seed, 0.0)
    for _ in range(3):
        across = jacobian.solve(across[:-1] + 1e-3 * seed, along, None)
        across /= length(across * weights)
    for offset in OFFSETS:
        for direction in across, -across:
            correction = correct(curve, point.z + offset * direction, direction)
            if correction is not None and np.all(curve.gaps(correction.point.z) >= 0):
                yield correction.point


def leaving_tangent(point: Point, beyond: Point) -> Array:
    """The other branch's tangent at the branch point: that of the parabola which ends at `beyond`."""
    weights, chord = point.curve.weights(point.z), beyond.z - point.z
    along = chord * weights**2
    tangent = 2 * chord - beyond.tangent * (dot(chord, along) / dot(beyond.tangent, along))
    return tangent / length(tangent * weights)
