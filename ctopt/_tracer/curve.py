"""What the tracer follows, what it yields, and how closely it follows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .linear import Bordered

PROBE = 1e-6


class Curve(ABC):
    """N equations in N + 1 unknowns z, of which the last is the parameter.

    A curve with corners is one smooth piece at a time: `gaps` says where the piece ends, and `swapped`
    gives the next. A curve never changes, so a run can restart from any point.
    """

    @abstractmethod
    def residual(self, z: Array) -> Array: ...

    @abstractmethod
    def linearize(self, z: Array) -> Bordered: ...

    @abstractmethod
    def weights(self, z: Array) -> Array:
        """The local metric: a change dz has the length of weights × dz."""

    @property
    def has_inertia(self) -> bool:
        """Whether the Jacobian's inertia changes at singular points. If not, branch points go unseen."""
        return True

    def gaps(self, z: Array) -> Array:
        """The distances to the corners, all ≥ 0 on this piece."""
        return np.empty(0)

    def gap_rates(self, z: Array, direction: Array) -> Array:
        """Their derivatives, and 0 for a gap that is infinite. Gaps are all but linear, so a quotient serves."""
        here, ahead = self.gaps(z), self.gaps(z + PROBE * direction)
        return np.subtract(ahead, here, out=np.zeros(here.size), where=np.isfinite(here)) / PROBE

    def sharpen(self, z: Array) -> bool:
        """From this point on, make the inertia on this piece as exact as it can be. False if it is that already."""
        return False

    def onto(self, z: Array, corners: Array) -> Array:
        """A point that is all but on these corners, put on them exactly."""
        return z

    def swapped(self, corners: Array) -> "Curve":
        """The piece beyond these corners. Each keeps its place in `gaps`."""
        raise NotImplementedError("This curve has no corners.")


class Mark(NamedTuple):
    """An event at a point. `which` is the corner, or the entry of the watch, that caused it."""

    kind: str
    which: int = 0


class Point(NamedTuple):
    """A point of a curve, with its unit tangent and the index of the Jacobian there."""

    curve: Curve
    z: Array
    tangent: Array
    inertia: int
    marks: tuple[Mark, ...] = ()
    arrival: Array | None = None
    """The tangent on the way in, where the curve turns at this point."""

    @property
    def parameter(self) -> float:
        return self.z.item(-1)

    def reversed(self) -> "Point":
        return self._replace(tangent=-self.tangent, marks=())

    def has(self, kind: str) -> bool:
        return any(mark.kind == kind for mark in self.marks)


@dataclass(frozen=True)
class Tracking:
    """Step lengths, in the curve's own metric."""

    first_step: float
    longest_step: float
