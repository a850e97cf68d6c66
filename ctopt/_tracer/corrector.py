"""Newton's method on a curve's equations, within a hyperplane."""

from math import isfinite
from typing import NamedTuple

import numpy as np

from .._arrays import Array, dot, has_any, largest, length
from .curve import Curve, Point
from .linear import Bordered

CONVERGED_STEP = 1e-9  # Newton's method leaves an error far below its last step
CONVERGED_RESIDUAL = 1e-13  # where equations are redundant the steps never vanish, but the residual does
NOISY_STEP = 1e-7  # steps this small that no longer shrink are rounding error
FRESH_STEP = 1e-6  # a Jacobian taken this close to the curve gives its tangent to about this accuracy
STEP_ACCURACY = 1e-6
TANGENT_ACCURACY = 1e-10
ITERATIONS = 8
DIVERGING = 0.75  # a contraction above this means that the guess is out of reach
CLOSE_BY = 1e-3
CHORD_PAYS = 0.05  # with a contraction below this, reusing the factors is quicker than renewing them


class Correction(NamedTuple):
    point: Point
    contraction: float
    """How the first Newton step shrank the next: 0 on a linear problem, and growing with the step."""


def correct(curve: Curve, z: Array, heading: Array, normal: Array | None = None) -> Correction | None:
    """The point of the curve near z, with its tangent oriented along `heading`, or None if out of reach.

    It lies in the hyperplane through z with this `normal`, or else across `heading`.
    """
    weights = curve.weights(z)
    along = heading * weights * weights
    normal = along if normal is None else normal
    residual = curve.residual(z)
    first, guess = None, z
    for _ in range(ITERATIONS):
        if not np.isfinite(residual).all():
            return None
        jacobian, taken_at = curve.linearize(z), z
        z, residual, contraction, converged = _chord_steps(curve, jacobian, z, residual, normal, weights)
        first = contraction if first is None else first
        if converged and length((z - taken_at) * weights) <= FRESH_STEP:
            point = _point(curve, z, jacobian, weights, along)
            return None if point is None else Correction(point, first)
        # Along a flat valley a step of the chord may grow, and yet Newton's method converges.
        if not (contraction <= DIVERGING or length((z - guess) * weights) <= CLOSE_BY):
            return None
        residual = curve.residual(z) if converged else residual
    return None


def _chord_steps(
    curve: Curve, jacobian: Bordered, z: Array, residual: Array, normal: Array, weights: Array
) -> tuple[Array, Array, float, bool]:
    """Step with one Jacobian while that pays. Returns z, its residual, the contraction, and convergence."""
    contraction, previous = 0.0, np.inf
    for count in range(ITERATIONS):
        if largest(residual) <= CONVERGED_RESIDUAL:
            return z, residual, contraction, True
        step = jacobian.solve(residual, normal, STEP_ACCURACY)
        size = length(step * weights)
        ratio = size / previous
        if size <= CONVERGED_STEP or (size <= NOISY_STEP and ratio > DIVERGING):
            return z - step, residual, contraction, True
        contraction = ratio if count <= 1 else contraction
        if not ratio <= DIVERGING:
            break
        z, previous = z - step, size
        residual = curve.residual(z)
        if ratio > CHORD_PAYS or not np.isfinite(residual).all():
            break
    return z, residual, contraction, False


def start(curve: Curve, z: Array, heading: Array) -> Point | None:
    """The Point at a z that is already on the curve. None if the Jacobian is not finite there."""
    weights, jacobian = curve.weights(z), curve.linearize(z)
    return _point(curve, z, jacobian, weights, heading * weights * weights)


def parameter_axis(size: int) -> Array:
    """As a heading, it raises the parameter. As a normal, it holds the parameter fixed."""
    axis = np.zeros(size)
    axis[-1] = 1.0
    return axis


def _point(curve: Curve, z: Array, jacobian: Bordered, weights: Array, along: Array) -> Point | None:
    tangent = jacobian.tangent(weights, TANGENT_ACCURACY)
    agreement = dot(tangent, along)
    if not isfinite(agreement) or not (
        agreement or has_any(tangent)
    ):  # a null vector whose length overflows is scaled to 0
        return None
    return Point(curve, z, tangent if agreement >= 0 else -tangent, jacobian.square.inertia)
