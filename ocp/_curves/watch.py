"""What is checked at each point of a model's sweep: whether its mesh still serves, and whether the sweep ends."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any

import numpy as np

import ctopt

from .._arrays import Array
from .._solving.checks import checked
from .._solving.ordering import is_in_order, is_pressed
from .._solving.solved import Settings, Solved
from .margins import Margins

MOST_UNCHECKED = 7  # points between two estimates of the error
GROWTH = 2.0  # the factor by which the error is expected to grow in a step, until that has been seen
SLOW_STEPS, LEAST_MOVE = 4, 2e-3  # so many steps must move the parameter, or else a knot by this share of the horizon
SHRUNK = 0.3  # as a share of the largest orbit of a leg

Until = Callable[[Solved], Any]


class Fault(Enum):
    """Why a mesh serves no further."""

    ARCS = auto()
    """One of their margins has failed."""
    ORDER = auto()
    """A knot has met or passed another."""
    BRANCH = auto()
    """The cost has become flat in a switching time, as it does where a touch turns into an arc."""
    COARSE = auto()
    NEEDLESS = auto()
    """It has come as far as it is needed."""
    SLOW = auto()
    """The cost hardly decides its arcs, so that the steps have become tiny."""
    ORBIT = auto()
    """It has shrunk so far that a Hopf point may be near, and is approached in shorter steps."""


class Watch:
    """The `until` and the `callback` of one ctopt.sweep."""

    def __init__(
        self,
        start: Solved,
        settings: Settings,
        until: Until | None,
        least_progress: float,
        is_strict: bool,
        margins: Margins | None,
        is_enough: Until,
    ) -> None:
        """Several steps that together cover less than `least_progress` are too short.

        If it `is_strict`, an error above the tolerance is a fault, up to the first fold.
        """
        self.start, self._settings, self._until = start, settings, until
        self._least_progress, self._is_strict = least_progress, is_strict
        self.margins, self._is_enough = margins, is_enough
        self.points: list[Solved] = []
        """Those without a fault."""
        self.errors: list[Array] = [] if start.errors is None else [start.errors]
        """Of the intervals, at each of those points and at one that is too coarse. Between estimates, the larger."""
        self.fault: Fault | None = None
        self.ending: Solved | None = None
        """The last point at which the sweep was to end, with the reason if that is a failure."""
        self._largest = 0.0
        self._growth = GROWTH

    def until(self, result: ctopt.Result) -> bool:
        solved = Solved.of(self.start.discretisation, result)
        if (ending := self._ending(solved)) is not None:
            self.ending = ending
        if self.ending is not None:  # the other calls only locate that end
            return ending is not None
        if (fault := self.fault or (self._fault_at(solved) if self.points else None)) is not None:
            self.fault = fault
            return False
        self.points.append(solved)
        if self.margins:
            self.margins.note(result)
        self.fault = Fault.NEEDLESS if len(self.points) > 1 and self._is_enough(solved) else None
        if self._is_due():
            self.check()
        return False

    def check(self) -> None:
        """Estimates the errors at the last point. If they are too large, the run ends at the estimate before."""
        tolerance, count = self._settings.mesh_tol, len(self.points)
        if not tolerance or count <= len(self.errors):
            return
        solved, known = self.points[-1], len(self.errors)
        errors = solved.discretisation.estimate(solved.result, tolerance, seeks_arcs=False).errors
        if known and self._is_strict and errors.max() > tolerance and not self._has_turned():
            self.back_to(known - 1)
            if self.fault is not Fault.SLOW:  # a finer mesh would stall there too
                self.fault, self.errors = Fault.COARSE, [*self.errors, errors]
        else:
            self._growth = (
                (errors.max() / self.errors[-1].max()) ** (1 / (count - known))
                if known and self.errors[-1].any()
                else GROWTH
            )
            self.errors += [np.maximum(errors, self.errors[-1] if known else 0.0)] * (count - known - 1) + [errors]

    def _is_due(self) -> bool:
        """Whether the errors may have reached the tolerance, by how they have grown so far."""
        unchecked = len(self.points) - len(self.errors)
        if not self.errors or unchecked > MOST_UNCHECKED:
            return True
        return bool(self.errors[-1].max() * max(self._growth, 1.0) ** unchecked > (self._settings.mesh_tol or np.inf))

    def back_to(self, number: int, fault: Fault = Fault.SLOW) -> Fault:
        """Forgets what came after this point."""
        del (
            self.points[number + 1 :],
            self.errors[number + 1 :],
            (self.margins.history if self.margins else [])[number + 1 :],
        )
        return fault

    def callback(self, progress: ctopt.Progress) -> bool:
        own = self._settings.options.get("callback")
        self._settings.was_stopped = self._settings.was_stopped or bool(own and own(progress))
        return self._settings.was_stopped or self.fault is not None

    def order(self, result: ctopt.Result) -> float:
        """Negative once a knot has met or passed another."""
        own = self.start.discretisation
        if own.statement.timing.constants and (
            is_pressed(own, result.lam_x) or not is_in_order(own, result.x, result.p)
        ):
            return -1.0
        return 1.0

    def _has_turned(self) -> bool:
        steps = np.diff([own.result.p for own in self.points], axis=0).sum(axis=1)
        return bool(steps.min() < 0 < steps.max())

    def _fault_at(self, solved: Solved) -> Fault | None:
        discretisation, result, points = solved.discretisation, solved.result, self.points
        if discretisation.statement.orbit and self._has_shrunk(solved):
            return Fault.ORBIT
        if len(points) > SLOW_STEPS and np.abs(result.p - points[-SLOW_STEPS].result.p).max() < self._least_progress:
            now, then = (discretisation.collocation.knots(own.x, own.p) for own in (result, points[-SLOW_STEPS].result))
            if np.abs(now - then).max() < LEAST_MOVE * np.ptp(now):
                return Fault.SLOW
        return Fault.ORDER if self.margins and self.order(result) < 0 else None

    def _has_shrunk(self, solved: Solved) -> bool:
        """Past its Hopf point the curve goes back along the same orbits, shifted by half a period."""
        here, before = orbit(solved), orbit(self.points[-1])
        self._largest = max(self._largest, float(np.linalg.norm(before)))
        if here @ before <= SHRUNK / 2 * (before @ before):
            return True
        return bool(len(self.points) > 1 and np.linalg.norm(here) <= SHRUNK * self._largest)

    def _ending(self, solved: Solved) -> Solved | None:
        if solved.discretisation.statement.orbit and self.points and self._has_shrunk(solved):
            return None
        judged = checked(solved, warns=False)
        return judged if not judged.success or (self._until and self._until(solved)) else None


def orbit(solved: Solved) -> Array:
    """The periodic states less their means, so that its length is their root mean square."""
    discretisation, parts = solved.discretisation, []
    for name in sorted(discretisation.statement.orbit):
        block = discretisation.collocation.layout.blocks[name]
        values, weights = block.unknowns(solved.result.x), block.own_weights(solved.mesh.positions())
        centred = values - np.average(values, axis=0, weights=weights)
        parts.append((np.sqrt(weights)[:, None] * centred).ravel())
    return np.concatenate(parts)
