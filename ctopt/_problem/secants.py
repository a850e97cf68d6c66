"""A quasi-Newton Hessian, for a dense one whose differences would take a gradient for every variable.

Damped BFGS updates lead to the neighbourhood of a solution. There one Hessian by differences lets Newton's method
reach rounding error, which the certificate needs. SR1 updates follow that, as it may be indefinite.
"""

from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from .._arrays import Array, dot, largest, length
from .buffers import Buffered

if TYPE_CHECKING:
    from .functions import Functions

FEW = 20  # variables whose differences cost less than the further steps that secants take
NEAR, NOISE = 1e-3, 1e-7  # relative steps: one near a solution, and one whose secant is mostly rounding error
DAMPING, SKIP = 0.2, 1e-6


def pays(rows: Array, columns: Array) -> bool:
    """For the pattern of a Hessian's upper triangle."""
    size = np.union1d(rows, columns).size
    return size > FEW and 2 * rows.size == size * (size + 1)


class Secants:
    """Stands in for the `Buffered` of `second`."""

    def __init__(
        self, functions: "Functions", slopes: ca.Function, inputs: list[Array], rows: Array, columns: Array
    ) -> None:
        self._inputs, self._others = inputs, [own.copy() for own in inputs]
        self._differences, self._slopes = Buffered(functions.second, inputs), Buffered(slopes, inputs)
        self._first = Buffered(functions.first, self._others, reverse=True)
        self._curved = np.union1d(rows, columns)
        self._places = np.searchsorted(self._curved, rows), np.searchsorted(self._curved, columns)
        self.output, self.calls = np.zeros(self._differences.output.size), 0
        self.forget()

    def forget(self) -> None:
        self._matrix = np.zeros((self._curved.size,) * 2)
        self._last: Array | None = None
        self._measured: Array | None = None
        """Where the last differences were taken."""
        self._updates = 0

    def at(self, inputs: Array) -> Array:
        x, weight, count = self._inputs[0], self._inputs[2].item(), self._places[0].size
        if weight and self._last is not None and (size := _distance(x, self._last)) > NOISE:
            is_far = self._measured is None or _distance(x, self._measured) > 10 * NEAR
            if (size < NEAR and is_far) or self._updates > self._curved.size:
                self._measure()
            elif is_far:
                self._update(self._last)
        self._last = x.copy() if weight else self._last
        self.output[:count], self.output[count:] = self._matrix[self._places] * bool(weight), self._slopes.at(inputs)
        self.calls += 1
        return self.output

    def _measure(self) -> None:
        if np.isfinite(upper := self._differences()[: self._places[0].size]).all():
            self._matrix[self._places] = self._matrix[self._places[::-1]] = upper
            self._measured, self._updates = self._inputs[0].copy(), 0

    def _gradient(self, x: Array) -> Array:
        """With the present parameters and multipliers."""
        for own, values in zip(self._others, (x, *self._inputs[1:])):
            own[...] = values
        return self._first()[self._curved]

    def _update(self, last: Array) -> None:
        step, change = (self._inputs[0] - last)[self._curved], self._gradient(self._inputs[0]) - self._gradient(last)
        if not (step.any() and np.isfinite(change).all()):
            return
        self._updates += 1
        if not self._matrix.any():
            np.fill_diagonal(self._matrix, length(change) / length(step))
        expected = self._matrix @ step
        curvature, seen = dot(step, expected), dot(step, change)
        if self._measured is not None:
            miss = change - expected
            if abs(seen - curvature) > SKIP * length(miss) * length(step):
                self._matrix += np.outer(miss, miss) / (seen - curvature)
        elif curvature > 0:
            share = 1.0 if seen >= DAMPING * curvature else (1 - DAMPING) * curvature / (curvature - seen)
            change = share * change + (1 - share) * expected
            self._matrix += np.outer(change, change) / dot(step, change) - np.outer(expected, expected) / curvature


def _distance(x: Array, other: Array) -> float:
    return largest((x - other) / np.maximum(np.abs(x), 1.0))
