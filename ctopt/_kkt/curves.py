"""Curves of exact KKT points, which have a corner wherever a constraint becomes active or is released."""

import copy
from abc import abstractmethod
from math import sqrt
from typing import Self

import numpy as np

from .._arrays import Array, largest
from .._tracer.curve import Curve
from .pairs import Pairs, corner_gaps, pairs_on
from .system import Iterate, KKTSystem


class KKTCurve(Curve):
    """z is the unknowns of the KKT system and then the parameter. `sides` is this piece's active set."""

    def __init__(self, system: KKTSystem, sides: Array, cornered: Array, parameter_unit: float) -> None:
        """Only the `cornered` entries have corners. `parameter_unit` is a large change of the parameter."""
        self.system, self.sides = system, sides
        self._smooth, self._parameter_unit = ~np.tile(cornered, 2), parameter_unit

    @abstractmethod
    def limits(self, parameter: float) -> tuple[Array, Array]:
        """The scaled lower and upper limits."""

    def pairs(self, z: Array) -> Pairs:
        return pairs_on(self.sides, z[:-1], *self.limits(z[-1]))

    def iterate(self, z: Array) -> Iterate:
        return self.system.iterate(*self.pairs(z)[:2])

    def weights(self, z: Array) -> Array:
        """Each value counts relative to its own size, and the multipliers relative to the largest of them."""
        pairs = self.pairs(z)
        sizes = pairs.value_slopes * np.abs(pairs.values) + pairs.multiplier_slopes * largest(pairs.multipliers)
        return 1 / np.append(np.maximum(sizes, 1.0) * sqrt(self.system.variables), self.parameter_size(z[-1]))

    def parameter_size(self, parameter: float) -> float:
        return self._parameter_unit

    def gaps(self, z: Array) -> Array:
        gaps = corner_gaps(self.sides, z[:-1], *self.limits(z[-1]))
        gaps[self._smooth] = np.inf
        return gaps

    def swapped(self, corners: Array) -> Self:
        upper, entries = np.divmod(corners, self.sides.size)
        other = copy.copy(self)
        other.sides = self.sides.copy()
        other.sides[entries] = np.where(self.sides[entries] == 0, 2 * upper - 1, 0)
        return other

    def corner_event(self, corner: int) -> tuple[str, str]:
        """The kind of event that led onto this piece through a corner, and the constraint's name."""
        entry = corner % self.sides.size
        return "activation" if self.sides[entry] else "release", self.system.problem._name(entry)
