"""A model's sweep, as legs that each have one sequence of arcs, and how it ends."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import ctopt

from .._solving.caveats import of_a_branch
from .._solving.solved import Settings, Solved
from .._solving.starts import Start
from .._solving.switches import released
from .brackets import STRIDES, Brackets, Side
from .joints import Joints
from .legs import Leg
from .runs import Course, Follower, Traced
from .seeds import seed_of
from .transitions import Transition, extrapolated, read_from_nodes
from .watch import Fault, Until, orbit

BLURRED = 1e-4  # with a larger error, the nodes do not show the arcs
OTHER_BRANCH = 1e-2  # the errors of a mesh gain less than this share of the cost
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
        self._origin, self._to, self._brackets = origin, to, Brackets(follower, start, origin, to)
        self._runs: list[tuple[Traced, float | None]] = []
        """In the order of the sweep, each with the value at which it is cut off."""
        self._joints = Joints(origin, to)

    def follow(self, solved: Solved) -> Curve:
        if not self._settings.mesh_tol:
            return self._without_arcs(solved)
        brackets, (seed, _, holds) = self._brackets, seed_of(solved, self._settings)
        behind = ahead = None
        if not holds and self._origin != self._to and not (self._until and self._until(solved)):
            behind = brackets.side(self._follower.at_rest(seed))
            if (ahead := brackets.next_side(behind)) is None:
                return self._without_arcs(solved)
            self._meet(behind.runs, behind, ahead)
            seed = ahead.seed
        while len(self._runs) < MOST_LEGS:
            run = (runs := self._onward(seed, Course(self._to, self._until)))[-1]
            if run.has_arrived or run.watch.ending or run.fault is Fault.ORBIT or self._settings.is_halted:
                return (
                    self._within_noise(behind, runs)
                    if behind and ahead and behind.kinds == ahead.kinds
                    else self._ended(runs)
                )
            if not run.is_monotone:
                return self._without_arcs(seed) if run.fault else self._ended(runs)
            behind = brackets.going_on(runs, behind, ahead)
            if (ahead := brackets.next_side(behind)) is None:
                return self._at_a_dead_end(behind)
            self._meet(runs, behind, ahead)
            seed = ahead.seed
        return self._without_arcs(seed)

    def _meet(self, runs: list[Traced], behind: Side, ahead: Side) -> None:
        """Cuts off at their joint all that has come before, and the runs back."""
        joint = self._joints.add(behind, ahead, self._follower.value(ahead.seed))

        def beyond(value: float) -> float:
            return (value - joint) * (self._to - self._origin)

        earlier = [*self._runs, *((run, None) for run in runs)]
        self._runs = [
            (run, joint if self._is_forward(run) and (end is None or beyond(end) > 0) else end)
            for k, (run, end) in enumerate(earlier)
            if not k or beyond(self._follower.value(run.watch.start)) < 0
        ]
        begun = [run for run in ahead.runs if beyond(self._follower.value(run.watch.start)) > 0]
        self._runs += [(run, joint) for run in begun[::-1]]

    def _is_forward(self, run: Traced) -> bool:
        return (run.to - self._follower.value(run.watch.start)) * (self._to - self._origin) >= 0

    def _onward(self, solved: Solved, course: Course) -> list[Traced]:
        """An orbit that shrinks is followed in runs that each stop short of where it would vanish."""
        follower, to = self._follower, course.to
        runs, largest = follower.runs(solved, course), 0.0
        while (run := runs[-1]).fault is Fault.ORBIT or (run.to != to and run.has_arrived):
            points, here = [point for own in runs[-2:] for point in own.watch.points], follower.value(run.last)
            largest, rest = max(largest, *map(_orbit_size, points)), self._hopf_point(runs)
            if _orbit_size(run.last) <= SMALLEST_ORBIT**2 * largest or len(runs) > MOST_LEGS:
                return [*runs[:-1], run._replace(fault=Fault.ORBIT)]
            goal = here + APPROACH * (rest - here) * (1.0 if len(run.watch.points) > 1 else 0.1)
            is_growing = len(points) > 1 and _orbit_size(points[-1]) > _orbit_size(points[-2])
            goal = to if is_growing or (goal - to) * (to - here) >= 0 else goal
            runs += follower.runs(run.last, course._replace(to=goal))
        return runs

    def _hopf_point(self, runs: list[Traced]) -> float:
        points = [point for own in runs[-2:] for point in own.watch.points][-2:]
        sizes, values = (np.array([own(point) for point in points]) for own in (_orbit_size, self._follower.value))
        return extrapolated(sizes, values) if len(points) > 1 else self._to

    def _within_noise(self, behind: Side, runs: list[Traced]) -> Curve:
        """The end of runs whose arcs may have been seen to fail, and have held on by the noise."""
        end = behind.boundary
        if not (end.is_seen and abs(self._follower.value(runs[-1].last) - end.p) < end.reach):
            return self._ended(runs)
        if not (behind := self._brackets.with_beyond(behind)).beyond:
            return self._unclear_beyond(end.p, self._ended(runs))
        self._joints.add_beyond(behind)
        return self._ended(runs)

    def _at_a_dead_end(self, behind: Side) -> Curve:
        """Where no solution ahead has clear arcs on the same branch."""
        run, value, failed = behind.runs[-1], self._follower.value, self._brackets.failure
        if failed and (value(failed) - behind.boundary.p) / (self._to - self._origin) <= 2 * min(STRIDES):
            where = f"{self._follower.parameter} = {behind.boundary.p:.6g}, short of {self._to:g}"
            message = f"The sweep ends at {where}. At {value(failed):.6g} there is no solution. {failed.message}"
            return self._ended(behind.runs)._replace(status=failed.status, message=message)
        if (behind := self._brackets.with_beyond(behind)).beyond:
            self._joints.add_beyond(behind)
        if (last := self._brackets.at_the_end) and not self._settings.is_halted:
            self._runs, self._joints.have_gaps = [*self._runs, *((own, None) for own in behind.runs)], True
            return self._unclear_beyond(value(run.last), self._ended(self._follower.at_rest(last)))
        is_final = self._settings.is_halted or not (run.fault or run.last.mesh.structure)
        if is_final:
            return self._ended(behind.runs)
        if self._brackets.has_parted or run.has_fold:
            return self._without_arcs(behind.seed)  # a solve at the end could fall onto another branch
        return self._without_arcs(run.last, behind.runs)

    def _without_arcs(self, solved: Solved, before: list[Traced] | None = None) -> Curve:
        """The rest on one mesh, where every node that a junction passes is an event. `before` leads to its start."""
        where = f"{self._follower.parameter} = {self._follower.value(solved):.8g}"
        if solved.mesh.structure or solved.mesh.steps or solved.discretisation.collocation.anchor:
            plain = solved.on(released(solved), self._settings)
            if plain.success and solved.result.f - plain.result.f > OTHER_BRANCH * solved.cost_scale:
                plain = plain.failing(ctopt.Status.STALLED, "Without its arcs, the solution falls onto another branch.")
            if not plain.success:
                curve = self._ended(before or self._follower.at_rest(solved))
                return curve._replace(status=plain.status, message=f"The sweep ends at {where}. {plain.message}")
            solved = plain
        self._runs += [(run, None) for run in before or []]
        curve = self._ended(self._onward(solved, Course(self._to, self._until, has_arcs=False)))
        legs = curve.legs[len(self._runs) :]
        is_sharp = not self._settings.mesh_tol or legs[-1].error <= BLURRED
        if is_sharp and not curve.transitions:
            return curve._replace(has_arcs=False)
        if is_sharp and any(event.kind == "fold" for leg in legs for event in leg.path.events):
            return curve._replace(transitions=[*curve.transitions, *read_from_nodes(legs)])
        return self._unclear_beyond(self._follower.value(solved), curve)

    def _unclear_beyond(self, value: float, curve: Curve) -> Curve:
        where = f"{self._follower.parameter} = {value:.8g}"
        return curve._replace(
            message=f"{curve.message} Beyond {where} its arcs are unclear, and no later transition is listed."
        )

    def _ended(self, runs: list[Traced]) -> Curve:
        follower, run, settings = self._follower, runs[-1], self._settings
        legs = [follower.leg(own, end)._replace(is_reversed=not self._is_forward(own)) for own, end in self._runs]
        legs += map(follower.leg, runs)
        hopf = self._hopf_point(runs) if run.fault is Fault.ORBIT else None
        status, message, ending, name = run.path.status, run.path.message, run.watch.ending, follower.parameter
        where = f"{name} = {(end := follower.value(run.last)):.8g}"
        if hopf is not None:
            status, message = ctopt.Status.STALLED, f"The orbit shrinks to rest at a Hopf point, {name} = {hopf:.8g}."
        elif ending and not ending.success:
            status, message = ending.status, f"The sweep ends at {where}. {ending.message}"
        elif settings.was_stopped:
            status, message = ctopt.Status.STOPPED, "Stopped by the callback."
        elif settings.is_spent and (run.fault or (run.has_arrived and end != self._to)):
            status, message = ctopt.Status.LIMIT, settings.stop
        elif run.fault:
            status = ctopt.Status.STALLED
            message = (
                f"The sweep ends at {where}, short of {self._to:g}. Just beyond, a time that moves meets a "
                "breakpoint, and the mesh needs other edges: solve there, and sweep on from that solution."
            )
        elif run.path.success and len(legs) > 1:
            message = f"Followed the curve from {name} = {self._origin:g} {'until' if ending else 'to'} {end:.8g}."
        if self._joints.have_gaps:
            message += " Where no mesh follows the curve, it has only separate points, and at() solves between them."
        if (error := max(leg.error for leg in legs)) > (settings.mesh_tol or np.inf):
            message += (
                f" Its mesh has an error estimate of {error:.1e}, above mesh_tol; at() refines each point further."
            )
        message += of_a_branch(run.last, settings.mesh_tol, f"At {where}")
        has_arcs = not run.last.discretisation.statement.timing.lags
        return Curve(legs, self._joints.transitions, status, message, hopf, has_arcs)


def _orbit_size(solved: Solved) -> float:
    """The square of its amplitude, in which the parameter is linear near a Hopf point."""
    return float(orbit(solved) @ orbit(solved))
