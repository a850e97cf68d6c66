"""What is checked at each point of a model's sweep: whether its mesh and its arcs still hold, and whether it ends."""

from collections.abc import Callable, Hashable
from enum import Enum, auto
from typing import Any

import numpy as np

import ctopt

from .._accuracy import arcs
from .._accuracy.hidden import hidden_arcs
from .._arrays import Array
from .._solving import signs
from .._solving.checks import checked
from .._solving.ordering import is_in_order, is_pressed
from .._solving.solved import Settings, Solved
from .._solving.switches import NO_GAIN, PATIENCE, signature
from .._transcription.junctions import inequalities_of
from .._transcription.timeline import SWITCH

SHORTEST_ARC = 1e-4  # as a share of the horizon
UNCHANGED = 0.05
SLOW_STEPS = 6
PASSED = 1e-8  # a limit that is left out may be passed by this share of the variation
WEAK = 1e-6  # a regular control's contact that decides less of the cost comes and goes with the errors of the mesh
SHRUNK = 0.3  # as a share of the largest orbit of a leg

Until = Callable[[Solved], Any]


class Fault(Enum):
    """Why a mesh cannot serve at a point."""

    ORDER = auto()
    """A knot has met or passed another."""
    VANISHED = auto()
    SIGN = auto()
    """A limit is held that should be released."""
    CONTACT = auto()
    """The limits that are left to the solver are active in other places."""
    COARSE = auto()
    FLAT = auto()
    """The cost hardly decides its arcs, so that the steps have become tiny."""
    ORBIT = auto()
    """It has shrunk so far that a Hopf point may be near, and is approached in shorter steps."""


class Watch:
    """The `until` and the `callback` of one ctopt.sweep. An end is located, but a fault only stops the run."""

    def __init__(
        self, start: Solved, settings: Settings, until: Until | None, has_arcs: bool, least_progress: float
    ) -> None:
        """Several steps that together cover less than `least_progress` are too short."""
        self._least_progress = least_progress
        self.start, self._settings, self._until, self._has_arcs = start, settings, until, has_arcs
        self.points: list[Solved] = []
        """Those without a fault."""
        self.errors: list[Array] = []
        """Of the intervals, at each of those points, and at one that is too coarse."""
        self.fault: Fault | None = None
        self.beyond: Solved | None = None
        """The point with the fault."""
        self.ending: Solved | None = None
        """The last point at which the sweep was to end, with the reason if that is a failure."""
        self._pattern = _pattern(start) if has_arcs else None
        self._largest = 0.0
        self._estimated: tuple[Array, Array] | None = None

    def until(self, result: ctopt.Result) -> bool:
        solved = Solved.of(self.start.discretisation, result)
        if (ending := self._ending(solved)) is not None:
            self.ending = ending
        if self.ending is not None:  # the other calls only locate that end
            return ending is not None
        self.fault = self.fault_at(solved) if self.points else None
        if self.fault is None and (tolerance := self._settings.mesh_tol):
            self.errors.append(self._errors(solved, tolerance))
            if self.points and self._has_arcs and solved.mesh.structure and self.errors[-1].max() > tolerance:
                self.fault = Fault.COARSE
        if self.fault:
            self.beyond = solved
        else:
            self.points.append(solved)
        return False

    def _errors(self, solved: Solved, tolerance: float) -> Array:
        """Earlier ones that are well within the tolerance serve while the solution and its intervals hardly change."""
        x, widths = solved.result.x, interval_widths(solved)
        if self._estimated and self.errors[-1].max() <= tolerance / 2:
            known, known_widths = self._estimated
            moves = np.abs(x - known) / solved.discretisation.problem.x_scale
            if moves.max() <= UNCHANGED and np.all(widths <= (1 + UNCHANGED) * known_widths):
                return self.errors[-1]
        self._estimated = x, widths
        return solved.discretisation.estimate(solved.result, tolerance).errors

    def callback(self, progress: ctopt.Progress) -> bool:
        own = self._settings.options.get("callback")
        self._settings.was_stopped = self._settings.was_stopped or bool(own and own(progress))
        return self._settings.was_stopped or self.fault is not None

    def suspicion(self, solved: Solved) -> Fault | None:
        """From the point alone, without a solve."""
        discretisation, result = solved.discretisation, solved.result
        if shortest_arc(solved) <= min(SHORTEST_ARC, shortest_arc(self.start) / 2):
            return Fault.VANISHED
        if discretisation.statement.timing.constants and not (
            is_in_order(discretisation, result.x, result.p) and not is_pressed(discretisation, result.lam_x)
        ):
            return Fault.ORDER
        if self._has_arcs and (_pattern(solved) != self._pattern or _has_hidden_arc(solved)):
            return Fault.CONTACT
        if not (self._has_arcs and solved.mesh.structure and (tolerance := self._settings.mesh_tol)):
            return None
        return Fault.SIGN if signs.opened(solved, tolerance) or signs.late_turns(solved, tolerance) else None

    def fault_at(self, solved: Solved) -> Fault | None:
        """Where constraints are redundant the multipliers are not unique, so only a gain proves a sign wrong."""
        if solved.discretisation.statement.orbit and self._has_shrunk(solved):
            return Fault.ORBIT
        is_slow = (
            len(self.points) > SLOW_STEPS
            and np.abs(solved.result.p - self.points[-SLOW_STEPS].result.p).max() < self._least_progress
        )
        if is_slow and self._has_arcs and solved.mesh.structure:
            return Fault.FLAT
        if (fault := self.suspicion(solved)) is not Fault.SIGN:
            return fault
        tolerance = self._settings.mesh_tol
        assert tolerance
        if signs.late_turns(solved, tolerance) or (mesh := signs.opened(solved, tolerance)) is None:
            return fault
        other = solved.on(mesh, self._settings, PATIENCE)
        gain = solved.result.f - other.result.f
        return fault if not other.success or gain > NO_GAIN * tolerance * solved.cost_scale else None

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


def shortest_arc(solved: Solved) -> float:
    """Beside a switch, as a share of the horizon."""
    switch = solved.mesh.timeline.kinds == SWITCH
    knots = solved.discretisation.collocation.knots(solved.result.x, solved.result.p)
    return float(np.min(np.diff(knots)[switch[:-1] | switch[1:]] / np.ptp(knots), initial=np.inf))


def interval_widths(solved: Solved) -> Array:
    return np.diff(solved.mesh.edges(solved.discretisation.collocation.knots(solved.result.x, solved.result.p)))


def orbit(solved: Solved) -> Array:
    """The periodic states less their means, so that its length is their root mean square."""
    discretisation, parts = solved.discretisation, []
    for name in sorted(discretisation.statement.orbit):
        block = discretisation.collocation.layout.blocks[name]
        values, weights = block.unknowns(solved.result.x), block.own_weights(solved.mesh.positions())
        centred = values - np.average(values, axis=0, weights=weights)
        parts.append((np.sqrt(weights)[:, None] * centred).ravel())
    return np.concatenate(parts)


def contacts(solved: Solved) -> list[arcs.Contact]:
    discretisation, result = solved.discretisation, solved.result
    return list(arcs.contacts(discretisation.collocation, discretisation.trajectory(result.x, result.p), result))


def _has_hidden_arc(solved: Solved) -> bool:
    discretisation, result = solved.discretisation, solved.result
    trajectory = discretisation.trajectory(result.x, result.p)
    return any(shares.any() for shares in hidden_arcs(discretisation.statement, trajectory, result.lam_x).values())


def _pattern(solved: Solved) -> Hashable:
    """It changes when a limit is reached where it was not, or is passed where the mesh leaves it out."""
    discretisation, result = solved.discretisation, solved.result
    found = arcs.read(discretisation.collocation, discretisation.trajectory(result.x, result.p), result)
    own = contacts(solved) if solved.mesh.structure else []
    phases, columns = discretisation.statement.dynamics, inequalities_of(discretisation.collocation.elements)
    regular = {leaf for dynamics in phases for leaf in set(dynamics.controls) - dynamics.linear}
    least = WEAK * solved.cost_scale if own and regular else 0.0
    reached = tuple(
        (*contact[:2], contact.nodes * contact.is_imposed, contact.excess > PASSED)
        for contact in own
        if contact.pull > least * (columns[contact.column].leaf in regular) or not contact.is_imposed
    )
    return reached, signature([stretch for stretch in found if stretch.is_clear and stretch.turns])
