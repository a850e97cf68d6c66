"""Curves of exact KKT points, which have a corner wherever a constraint becomes active or is released."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from math import sqrt
from typing import Self

import numpy as np

from .._arrays import Array, largest
from .._tracer.curve import Curve
from .pairs import Pairs, corner_gaps, pairs_on
from .system import Iterate, KKTSystem

REMEMBERED = 18
ROUGHER = 100.0


class KKTCurve(Curve):
    """z is the unknowns of the KKT system and then the parameter. `sides` is this piece's active set."""

    def __init__(self, system: KKTSystem, sides: Array, cornered: Array, parameter_unit: float) -> None:
        """Only the `cornered` entries have corners. `parameter_unit` is a large change of the parameter."""
        self.system, self.sides = system, sides
        self._smooth, self._parameter_unit = ~np.tile(cornered, 2), parameter_unit
        self._memory: dict[tuple[str, bytes], Array] = {}

    @abstractmethod
    def limits(self, parameter: float) -> tuple[Array, Array]:
        """The scaled lower and upper limits."""

    def pairs(self, z: Array) -> Pairs:
        return pairs_on(self.sides, z[:-1], *self.limits(z[-1]))

    def iterate(self, z: Array) -> Iterate:
        return self.system.iterate(*self.pairs(z)[:2])

    def weights(self, z: Array) -> Array:
        """Each value counts relative to its own size, and the multipliers relative to the largest of them."""
        return self._remembered(self._weights, z)

    def _weights(self, z: Array) -> Array:
        pairs = self.pairs(z)
        sizes = np.maximum(np.abs(pairs.values), pairs.multiplier_slopes * largest(pairs.multipliers))
        return 1 / np.append(np.maximum(sizes, 1.0) * sqrt(self.system.variables), self.parameter_size(z[-1]))

    def parameter_size(self, parameter: float) -> float:
        return self._parameter_unit

    def gaps(self, z: Array) -> Array:
        return self._remembered(self._gaps, z)

    def gap_rates(self, z: Array, direction: Array) -> Array:
        rates = corner_gaps(self.sides, direction[:-1], *direction[-1] * self.limit_rates(z[-1]))
        return np.where(np.isfinite(self._remembered(self._gaps, z)), rates / self._remembered(self._gap_units, z), 0.0)

    def _remembered(self, function: Callable[[Array], Array], z: Array) -> Array:
        """The tracer asks about the two ends of a step again and again."""
        if (key := (function.__name__, z.tobytes())) not in self._memory:
            if len(self._memory) >= REMEMBERED:
                del self._memory[next(iter(self._memory))]
            self._memory[key] = function(z)
        return self._memory[key]

    def _gaps(self, z: Array) -> Array:
        gaps = corner_gaps(self.sides, z[:-1], *self.limits(z[-1])) / self._remembered(self._gap_units, z)
        gaps[self._smooth] = np.inf
        return gaps

    def _gap_units(self, z: Array) -> Array:
        """Nearly dependent constraints turn the rounding error of a value into a far larger one of a multiplier."""
        units = np.where(self.sides == 0, 1.0, ROUGHER * max(largest(self.pairs(z).multipliers), 1.0))
        return np.concatenate((units, units))

    def limit_rates(self, parameter: float) -> Array:
        """The derivatives of the lower and the upper limits of the entries that have corners."""
        return np.zeros((2, self.sides.size))

    def onto(self, z: Array, corners: Array) -> Array:
        z, corners = z.copy(), corners[corners < 2 * self.sides.size]
        z[corners % self.sides.size] = np.concatenate(self.limits(z[-1]))[corners]
        return z

    def swapped(self, corners: Array) -> Self:
        upper, entries = np.divmod(corners, self.sides.size)
        other = copy.copy(self)
        other.sides, other._memory = self.sides.copy(), {}
        other.sides[entries] = np.where(self.sides[entries] == 0, 2 * upper - 1, 0)
        return other

    def corner_event(self, corner: int) -> tuple[str, str]:
        """The kind of event that led onto this piece through a corner, and the constraint's name."""
        entry = corner % self.sides.size
        return "activation" if self.sides[entry] else "release", self.system.problem.name_of(entry)
