"""Linear algebra on a curve's Jacobian [A | b]: Newton steps and tangents, by bordering."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from .._arrays import Array, add_to, dot, largest, length
from .._kernels.vectors import NEGLIGIBLE, refinement

SHORTFALL, USABLE = 100.0, 1e-3  # better factors are sought if refinement misses by this factor, or this residual
_ZERO, _ONE = np.zeros(1), np.ones(1)


class Square(Protocol):
    """The derivative A of a curve's equations by all unknowns but the parameter."""

    @property
    def inertia(self) -> int:
        """An integer that changes exactly where A is singular."""

    def solve(self, rhs: Array) -> Array:
        """A⁻¹ rhs, approximately. It stays finite where A is singular."""

    def multiply(self, change: Array) -> Array: ...

    def stabilise(self) -> bool:
        """Make `solve` slower and more accurate. False if it is as accurate as it gets."""


class Bordered:
    """A with the parameter's column b. With one more row, it is regular even at a fold, where A is not."""

    def __init__(self, square: Square, column: Array) -> None:
        self.square, self._column = square, column
        self._find_null_vector()

    def _find_null_vector(self) -> None:
        self._null = np.concatenate((-self.square.solve(self._column), _ONE))

    def solve(self, rhs: Array, normal: Array, accuracy: float | None) -> Array:
        """The step with [A | b] step = rhs and normal · step = 0, refined to `accuracy` if that is given."""
        if accuracy is None:
            return self._eliminated(rhs, normal)
        return refined(rhs, lambda vector: self._eliminated(vector, normal), self.multiply, accuracy, self._stabilise)

    def tangent(self, weights: Array, accuracy: float | None) -> Array:
        """A null vector of [A | b], of weighted length 1. Its orientation is the caller's to choose."""
        tangent = self._null / length(self._null * weights)
        if accuracy is None:
            return tangent
        defect = self.multiply(tangent)
        allowed = accuracy * abs(tangent[-1]) * length(self._column)
        if length(defect) <= allowed:
            return tangent
        needed = max(accuracy, allowed / length(defect))
        tangent = tangent - self.solve(defect, tangent * weights**2, needed)
        return tangent / length(tangent * weights)

    def multiply(self, step: Array) -> Array:
        return add_to(self.square.multiply(step[:-1]), step.item(-1), self._column)

    def _eliminated(self, rhs: Array, normal: Array) -> Array:
        step = np.concatenate((self.square.solve(rhs), _ZERO))
        return add_to(step, -dot(normal, step) / dot(normal, self._null), self._null)

    def _stabilise(self) -> bool:
        changed = self.square.stabilise()
        if changed:
            self._find_null_vector()
        return changed


def solve_square(square: Square, rhs: Array, accuracy: float, noise: Array | None = None) -> Array:
    """A⁻¹ rhs, refined. With `noise`, each equation counts relative to the residual that is negligible for it."""
    if noise is None:
        return refined(rhs, square.solve, square.multiply, accuracy, square.stabilise)
    sizes = (noise + accuracy * np.abs(rhs) + NEGLIGIBLE**2 * largest(noise)) / NEGLIGIBLE
    return refined(rhs, square.solve, square.multiply, accuracy, square.stabilise, sizes)


def refined(
    rhs: Array,
    solve: Callable[[Array], Array],
    multiply: Callable[[Array], Array],
    accuracy: float,
    stabilise: Callable[[], bool],
    sizes: Array | None = None,
) -> Array:
    """Iterative refinement, which starts again with better factors if it falls well short."""
    while True:
        solution, size, left, _ = refinement(rhs, solve, multiply, accuracy, sizes)
        if left <= max(accuracy * size, NEGLIGIBLE, min(SHORTFALL * accuracy, USABLE) * size) or not stabilise():
            return solution
