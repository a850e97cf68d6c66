"""A model's sweep, as legs that each have one sequence of arcs, and how it ends."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import ctopt

from .._solving.solved import Settings, Solved
from .._solving.starts import Start
from .._solving.switches import released
from .arcs import bare, is_singular
from .bridges import Bridges, Transition
from .legs import Follower, Leg, Run, is_monotone
from .watch import Fault, Until, orbit

BLURRED = 1e-4  # with a larger error, the nodes do not show the arcs
SMALLEST_ORBIT, APPROACH = 1e-3, 0.9  # as shares of the largest orbit, and of the way to the Hopf point
MOST_LEGS = 200


class Curve(NamedTuple):
    legs: list[Leg]
    transitions: list[Transition]
    status: ctopt.Status
    message: str
    hopf: float | None = None
    has_arcs: bool = True
    """False if the last leg lies on a mesh that does not follow them."""
    jumps: Sequence[int] = ()
    """The points at which an envelope leaves a branch, or takes one up after a gap."""


def sweep(
    first: Solved,
    start: Start,
    parameter: str,
    to: float,
    max_step: float | None,
    until: Until | None,
    settings: Settings,
) -> Curve:
    follower = Follower(parameter, max_step, settings)
    if not first.success:
        problem = first.discretisation.problem.replace(p=first.result.p)
        empty = ctopt.sweep(problem, parameter, to, max_step=max_step, max_time=0, progress=False)
        message = f"No starting point at {parameter} = {follower.value(first):g}. {first.message}"
        return Curve([Leg(first.discretisation, empty, np.inf)], [], first.status, message)
    return _Sweep(follower, start, follower.value(first), to, until).follow(first)


class _Sweep:
    def __init__(self, follower: Follower, start: Start, origin: float, to: float, until: Until | None) -> None:
        self._follower, self._settings, self._until = follower, follower.settings, until
        self._origin, self._to, self._bridges = origin, to, Bridges(follower, start, origin, to)
        self._legs: list[Leg] = []
        self._transitions: list[Transition] = []

    def follow(self, solved: Solved) -> Curve:
        if not self._settings.mesh_tol or (own := bare(solved, self._settings)) is None:
            return self._without_arcs(solved)
        solved = own
        while len(self._legs) < MOST_LEGS:
            runs, self._bridges.is_flat = (
                self._onward(solved, has_arcs=True),
                self._bridges.is_flat or is_singular(solved),
            )
            run = runs[-1]
            if (
                run.watch.ending
                or self._settings.is_halted
                or run.fault is Fault.ORBIT
                or (run.path.success and not run.fault)
            ):
                return self._ended(runs)
            if not is_monotone(run.path):
                return self._without_arcs(solved) if run.fault else self._ended(runs)
            if (bridge := self._bridges.beyond(runs)) is None:
                if failed := self._bridges.edge(run):
                    return self._at_the_edge(runs, failed)
                is_final = self._settings.is_halted or not (run.fault or solved.mesh.structure)
                return self._ended(runs) if is_final else self._without_arcs(run.last, runs)
            legs, transitions, solved = bridge
            self._legs += legs
            self._transitions += transitions
        return self._without_arcs(solved)

    def _onward(self, solved: Solved, has_arcs: bool) -> list[Run]:
        """An orbit that shrinks is followed in runs that each stop short of where it would vanish."""
        follower = self._follower
        if has_arcs and self._bridges.is_untraceable and follower.value(solved) != self._to:
            return [follower.runs(solved, follower.value(solved), self._until, True)[-1]._replace(fault=Fault.FLAT)]
        runs, largest = follower.runs(solved, self._to, self._until, has_arcs), 0.0
        while (run := runs[-1]).fault is Fault.ORBIT or (
            run.to != self._to and run.path.success and not run.watch.ending
        ):
            points, here = [point for own in runs[-2:] for point in own.watch.points], follower.value(run.last)
            largest = max(largest, *map(_orbit_size, points))
            rest = follower.extrapolated(points[-2:], _orbit_size) if len(points) > 1 else self._to
            if _orbit_size(run.last) <= SMALLEST_ORBIT**2 * largest or len(runs) > MOST_LEGS:
                return [*runs[:-1], run._replace(fault=Fault.ORBIT, boundary=rest)]
            goal = here + APPROACH * (rest - here) * (1.0 if len(run.watch.points) > 1 else 0.1)
            is_growing = len(points) > 1 and _orbit_size(points[-1]) > _orbit_size(points[-2])
            goal = self._to if is_growing or (goal - self._to) * (self._to - here) >= 0 else goal
            runs += follower.runs(run.last, goal, self._until, has_arcs)
        return runs

    def _at_the_edge(self, runs: list[Run], failed: Solved) -> Curve:
        where = f"{self._follower.parameter} = {runs[-1].boundary:.6g}, short of {self._to:g}"
        message = f"The sweep ends at {where}. At {self._follower.value(failed):.6g} there is no solution."
        return self._ended(runs)._replace(status=failed.status, message=f"{message} {failed.message}")

    def _without_arcs(self, solved: Solved, before: list[Run] | None = None) -> Curve:
        """The rest on one mesh, where every node that a junction passes is an event. `before` leads to its start."""
        if solved.mesh.structure or solved.mesh.steps or solved.discretisation.collocation.anchor:
            plain = solved.on(replace(released(solved), steps={}), self._settings)
            if not plain.success:
                here = self._follower.value(solved)
                message = f"The sweep ends at {self._follower.parameter} = {here:.8g}. {plain.message}"
                curve = self._ended(before or self._follower.runs(solved, here, None, has_arcs=False))
                return curve._replace(status=plain.status, message=message)
            solved = plain
        self._legs += map(self._follower.leg, before or [])
        curve = self._ended(self._onward(solved, has_arcs=False))
        if curve.legs[-1].error <= BLURRED or not self._settings.mesh_tol:
            return curve._replace(has_arcs=False)
        where = f"{self._follower.parameter} = {self._follower.value(solved):.8g}"
        return curve._replace(
            message=f"{curve.message} Beyond {where} its arcs are unclear, and no transition is listed."
        )

    def _ended(self, runs: list[Run]) -> Curve:
        run, name, settings = runs[-1], self._follower.parameter, self._settings
        status, message, ending = run.path.status, run.path.message, run.watch.ending
        legs, where = [*self._legs, *map(self._follower.leg, runs)], f"{name} = {run.boundary:.8g}"
        if run.fault is Fault.ORBIT:
            status, message = ctopt.Status.STALLED, f"The orbit shrinks to rest at a Hopf point, {where}."
        elif ending and not ending.success:
            status, message = ending.status, f"The sweep ends at {where}. {ending.message}"
        elif settings.was_stopped:
            status, message = ctopt.Status.STOPPED, "Stopped by the callback."
        elif run.fault and settings.is_spent:
            status, message = ctopt.Status.LIMIT, f"Stopped at max_time = {settings.max_time:g} s."
        elif run.fault:
            status, message = (
                ctopt.Status.STALLED,
                (
                    f"The sweep ends at {where}, short of {self._to:g}. Just beyond, a time that moves meets a "
                    "breakpoint, and the mesh needs other edges: solve there, and sweep on from that solution."
                ),
            )
        elif run.path.success and len(legs) > 1:
            message = (
                f"Followed the curve from {name} = {self._origin:g} {'until' if ending else 'to'} {run.boundary:.8g}."
            )
        if self._bridges.is_flat and self._transitions:
            message += (
                " Beside a singular arc, other arcs may be within mesh_tol too, so the transitions are uncertain."
            )
        if self._bridges.has_gaps:
            message += " Where no mesh follows the curve, it has only separate points, and at() solves between them."
        if self._bridges.vague:
            message += f" The cost is too flat to place every transition: {', and '.join(self._bridges.vague)}."
        if (error := max(leg.error for leg in legs)) > (settings.mesh_tol or np.inf):
            message += (
                f" Its mesh has an error estimate of {error:.1e}, above mesh_tol; at() refines each point further."
            )
        return Curve(legs, self._transitions, status, message, run.boundary if run.fault is Fault.ORBIT else None)


def _orbit_size(solved: Solved) -> float:
    """The square of its amplitude, in which the parameter is linear near a Hopf point."""
    return float(orbit(solved) @ orbit(solved))
