"""A model's sweep, as legs that each have one sequence of arcs, and the transitions between them.

Where the arcs of a leg fail, the model is solved a little further on. That solution's leg is followed back to meet
the last one, and then onward. An arc that is born is thus seen from the side where it vanishes, which is exact.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import ctopt

from .._accuracy.named_arcs import all_arcs, kinds_by_label
from .._arrays import Array
from .._solving.ordering import settled
from .._solving.plan import Plan
from .._solving.solved import Settings, Solved
from .._solving.starts import Start
from .._solving.switches import released
from .._solving.verbs import finished
from .._solving.warm import resume
from .arcs import bare, is_singular, with_reached_limits, without_shortest_arc
from .legs import SHORT, Follower, Leg, Run, is_monotone
from .watch import Fault, Until, orbit, shortest_arc

STRIDES = 0.03, 0.1, 0.005, 0.2  # how far on the next solution is sought, as shares of the sweep
BLURRED = 1e-4  # with a larger error, the nodes do not show the arcs
JOINED = 2e-3  # legs meet if no more than this share of the sweep lies between them
SMALLEST_ORBIT, APPROACH = 1e-3, 0.9  # as shares of the largest orbit, and of the way to the Hopf point
MOST_LEGS, DEEPEST = 200, 4
EXACT = Fault.VANISHED, Fault.ORDER, Fault.SIGN, Fault.CONTACT  # the faults that mark a transition
SLIVER, SPECK = 0.02, 1e-3  # as shares of the horizon


class Transition(NamedTuple):
    """At `p`, the kinds of the arcs of `name` change from those `before` to those `after`."""

    p: float
    name: str
    before: list[str]
    after: list[str]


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


def solved_at(known: Solved, p: Array, settings: Settings, start: Start | None = None) -> Solved:
    """With arcs of its own, from a solution nearby."""
    discretisation, settings = known.discretisation, replace(settings, anchoring=0.0)
    if shortest_arc(known) < SHORT:  # the intervals of an arc that is vanishing would blur what takes its place
        plain, warm = discretisation.moved_to(released(known, SHORT), known.result, p)
        if (solved := finished(settled(settings.solve(plain, "auto", warm_start=warm), settings), settings)).success:
            return solved
    plan = Plan.read(discretisation.statement.phases, None, None, known.mesh.degree)
    solved = resume(discretisation, known.result, plan, p, "auto", settings, None)
    return finished(solved, settings, start and replace(start, p=p))


def kinds(solved: Solved) -> dict[str, list[str]]:
    discretisation, result = solved.discretisation, solved.result
    known = all_arcs(discretisation.collocation, discretisation.trajectory(result.x, result.p), result)
    knots = discretisation.collocation.knots(result.x, result.p)

    def counts(start: float, end: float) -> bool:
        """Beside imposed arcs, a short one that is only read from the nodes is noise."""
        is_sliver = 0 < end - start < SLIVER * np.ptp(knots) and not np.isin([start, end], knots).all()
        return not (is_sliver and is_singular(solved))

    return kinds_by_label(known, discretisation.statement.symbols, counts)


def changes(p: float, before: dict[str, list[str]], after: dict[str, list[str]]) -> list[Transition]:
    return [Transition(p, name, own, after[name]) for name, own in before.items() if own != after[name]]


class _Sweep:
    def __init__(self, follower: Follower, start: Start, origin: float, to: float, until: Until | None) -> None:
        self._follower, self._settings, self._start, self._until = follower, follower.settings, start, until
        self._origin, self._to, self._length = origin, to, to - origin
        self._legs: list[Leg] = []
        self._transitions: list[Transition] = []
        self._vague: list[str] = []
        self._is_flat = False
        """Whether a singular arc has been seen."""
        self._infeasible: Solved | None = None
        """The nearest failed solve ahead that found the constraints in conflict."""

    def follow(self, solved: Solved) -> Curve:
        if not self._settings.mesh_tol or (own := bare(solved, self._settings)) is None:
            return self._without_arcs(solved)
        solved = own
        while len(self._legs) < MOST_LEGS:
            runs, self._is_flat = self._onward(solved, has_arcs=True), self._is_flat or is_singular(solved)
            run = runs[-1]
            if run.watch.ending or self._is_halted or run.fault is Fault.ORBIT or (run.path.success and not run.fault):
                return self._ended(runs)
            if not is_monotone(run.path):
                return self._without_arcs(solved) if run.fault else self._ended(runs)
            if (bridge := self._bridge(runs)) is None:
                if curve := self._at_the_edge(runs):
                    return curve
                is_final = self._is_halted or not (run.fault or solved.mesh.structure)
                return self._ended(runs) if is_final else self._without_arcs(run.last, runs)
            (legs, transitions, solved), self._infeasible = bridge, None
            self._legs += legs
            self._transitions += transitions
        return self._without_arcs(solved)

    @property
    def _is_halted(self) -> bool:
        return self._settings.is_spent or self._settings.was_stopped

    def _onward(self, solved: Solved, has_arcs: bool) -> list[Run]:
        """An orbit that shrinks is followed in runs that each stop short of where it would vanish."""
        follower = self._follower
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

    def _bridge(self, runs: list[Run]) -> tuple[list[Leg], list[Transition], Solved] | None:
        """A solution further on, with the legs and the transitions up to that."""
        found = []
        for ahead in self._candidates(runs[-1]):
            if self._is_halted:
                return None
            found += [self._follower.accurate(ahead)] if ahead else []
            if ahead and (between := self._between(runs, found[-1], DEEPEST)):
                return *between, found[-1]
        return self._leap(runs, found)

    def _leap(self, runs: list[Run], found: list[Solved]) -> tuple[list[Leg], list[Transition], Solved] | None:
        """Where no runs meet: to the furthest solution with the same arcs, or else to the nearest."""
        follower, run, before = self._follower, runs[-1], kinds(runs[0].watch.start)
        found = sorted((own for own in found if own.mesh.structure), key=lambda own: follower.value(own) / self._length)
        for ahead in [own for own in found[::-1] if kinds(own) == before] + found:
            backs = follower.runs(ahead, follower.value(ahead if kinds(ahead) == before else run.last), None, True)
            back = backs[-1]
            joint = back.boundary if back.fault in EXACT else (run.boundary + back.boundary) / 2
            if back.watch.points and is_monotone(back.path) and self._is_one_branch(runs, backs, joint):
                if kinds(ahead) != before and back.fault not in EXACT:
                    self._vague.append(f"the one at {joint:.6g} to within {abs(back.boundary - joint):.1g}")
                return self._met(runs, backs, joint), changes(joint, before, kinds(ahead)), ahead
        return None

    def _met(self, runs: list[Run], backs: list[Run], joint: float) -> list[Leg]:
        legs = self._legs_up_to(backs, joint, -1.0)
        return [*self._legs_up_to(runs, joint, 1.0), *(leg._replace(is_reversed=True) for leg in legs[::-1])]

    def _candidates(self, run: Run) -> Iterator[Solved | None]:
        """First with the arcs that the fault suggests, and then with those that a solve finds."""
        follower, points, last = self._follower, run.watch.points, run.last
        end = follower.value(last)
        if run.fault is Fault.FLAT and shortest_arc(last) < shortest_arc(points[-2]):
            vanishing = follower.extrapolated(points[-2:], shortest_arc)
            if 0 < (vanishing - end) / self._length < STRIDES[1]:
                yield without_shortest_arc(last, self._beyond(last, vanishing, STRIDES[0]), self._settings)
        elif run.fault is Fault.VANISHED:
            yield without_shortest_arc(last, self._beyond(last, end, STRIDES[0]), self._settings)
        elif run.fault is Fault.CONTACT and is_singular(last):
            yield self._plausible(with_reached_limits(last, self._beyond(last, end, STRIDES[1]), self._settings))
        # A stretch that is too flat for the tracer is seldom short.
        is_flat = run.fault in (Fault.FLAT, None) and is_singular(last)
        for share in (STRIDES[1], STRIDES[0], STRIDES[3]) if is_flat else STRIDES:
            yield self._solved_at(last, self._beyond(last, end, share))

    def _beyond(self, known: Solved, value: float, share: float) -> Array:
        """All parameters, this share of the sweep beyond a value, or at its end if that is near."""
        is_last = (self._to - value) / self._length <= 1.5 * share
        return known.with_parameter(self._follower.parameter, self._to if is_last else value + share * self._length)

    def _solved_at(self, known: Solved, p: Array) -> Solved | None:
        if self._infeasible and (p - self._infeasible.result.p).sum() / self._length >= 0:
            return None
        if (solved := solved_at(known, p, self._settings, self._start)).status is ctopt.Status.INFEASIBLE:
            self._infeasible = solved
        return self._plausible(bare(solved, self._settings))

    def _at_the_edge(self, runs: list[Run]) -> Curve | None:
        """The curve, if even the shortest stride leads to no feasible solution. No other mesh would get further."""
        name, end, failed = self._follower.parameter, self._follower.value(runs[-1].last), self._infeasible
        if failed is None or ((beyond := self._follower.value(failed)) - end) / self._length > 2 * min(STRIDES):
            return None
        where = f"{name} = {runs[-1].boundary:.6g}, short of {self._to:g}"
        message = f"The sweep ends at {where}. At {beyond:.6g} there is no solution. {failed.message}"
        return self._ended(runs)._replace(status=failed.status, message=message)

    def _plausible(self, solved: Solved | None) -> Solved | None:
        """Around a singular arc the cost is so flat that a solve may end with specks of arcs that mean nothing."""
        if solved is None or not (self._is_flat or is_singular(solved)):
            return solved
        self._is_flat = True
        return solved if shortest_arc(solved) > SPECK else None

    def _between(self, runs: list[Run], ahead: Solved, depth: int) -> tuple[list[Leg], list[Transition]] | None:
        """If the runs back from `ahead` do not meet these, the arcs between them are of yet another kind."""
        follower, run = self._follower, runs[-1]
        before, after = kinds(runs[0].watch.start), kinds(ahead)
        is_same = before == after and ahead.mesh.knots.size == run.last.mesh.knots.size
        goal = run.last if is_same else runs[0].watch.start
        # Where a singular arc meets its bound, the arc that is born is too flat to follow, and the contact is exact.
        is_flat = run.fault is Fault.CONTACT and is_singular(ahead) and is_singular(run.last)
        is_flat = is_flat and ahead.mesh.knots.size >= run.last.mesh.knots.size
        if is_flat and is_same and follower.value(ahead) != self._to:
            return None
        is_flat = is_flat or (is_same and run.fault in (Fault.FLAT, None) and is_singular(ahead))
        backs = follower.runs(ahead, follower.value(ahead if is_flat else goal), None, True)
        if is_flat:
            backs[-1] = backs[-1]._replace(fault=Fault.FLAT)
        back = backs[-1]
        if not (back.watch.points and is_monotone(back.path)) or back.watch.ending:
            return None
        is_flat = Fault.FLAT in (run.fault, back.fault) and (is_same or run.fault in EXACT or back.fault in EXACT)
        if is_flat or (back.boundary - run.boundary) / self._length <= JOINED:
            joint = self._joint(run, back)
            if not self._is_one_branch(runs, backs, joint):
                return None
            return self._met(runs, backs, joint), changes(joint, before, after)
        if (
            not depth
            or (
                middle := self._solved_at(
                    run.last, run.last.with_parameter(follower.parameter, (run.boundary + back.boundary) / 2)
                )
            )
            is None
        ):
            return None
        if (first := self._between(runs, middle, depth - 1)) is None:
            return None
        second = self._between(follower.runs(middle, follower.value(ahead), None, True), ahead, depth - 1)
        return second and (first[0] + second[0], first[1] + second[1])

    def _joint(self, run: Run, back: Run) -> float:
        """By preference where an arc vanishes, or else a multiplier does. Other faults show only a little late."""
        ranks = {Fault.VANISHED: 0, Fault.ORDER: 0, None: 1, Fault.SIGN: 2, Fault.FLAT: 9}
        best = min(run, back, key=lambda own: ranks.get(own.fault, 3) + 3 * (own is run and own.fault is None))
        return float(np.clip(best.boundary, min(self._origin, self._to), max(self._origin, self._to)))

    def _legs_up_to(self, runs: list[Run], end: float, sign: float) -> list[Leg]:
        follower = self._follower
        begun = [run for run in runs if sign * (end - follower.value(run.watch.start)) / self._length > 0]
        return [follower.leg(run, end) for run in begun] or [follower.leg(runs[0], end)]

    def _is_one_branch(self, runs: list[Run], backs: list[Run], joint: float) -> bool:
        """Whether the costs agree at the joint, as far as their slopes and the tolerance explain."""
        follower = self._follower
        before, after = (
            next(filter(None, (follower.at(run, joint) for run in own)), own[-1].last) for own in (runs, backs)
        )
        assert self._settings.mesh_tol
        shifts = [own.result.lam_p @ (after.result.p - before.result.p) for own in (before, after)]
        allowed = 100 * self._settings.mesh_tol * before.cost_scale + 2 * np.abs(shifts).max()
        return bool(abs(after.result.f - before.result.f) <= allowed)

    def _without_arcs(self, solved: Solved, before: list[Run] | None = None) -> Curve:
        """The rest on one mesh, where every node that a junction passes is an event. `before` leads to its start."""
        if solved.mesh.structure or solved.mesh.steps or solved.discretisation.collocation.anchor:
            plain = solved.on(replace(released(solved), steps={}), self._settings, anchoring=0.0)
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
        if self._is_flat and self._transitions:
            message += (
                " Beside a singular arc, other arcs may be within mesh_tol too, so the transitions are uncertain."
            )
        if self._vague:
            message += f" The cost is too flat to place every transition: {', and '.join(self._vague)}."
        if (error := max(leg.error for leg in legs)) > (settings.mesh_tol or np.inf):
            message += (
                f" Its mesh has an error estimate of {error:.1e}, above mesh_tol; at() refines each point further."
            )
        return Curve(legs, self._transitions, status, message, run.boundary if run.fault is Fault.ORBIT else None)


def _orbit_size(solved: Solved) -> float:
    """The square of its amplitude, in which the parameter is linear near a Hopf point."""
    return float(orbit(solved) @ orbit(solved))
