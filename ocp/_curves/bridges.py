"""From the end of one leg of a sweep to the start of the next, and the transitions between them.

Where the arcs of a leg fail, the model is solved a little further on. That solution's leg is followed back to meet
the last one. An arc that is born is thus seen from the side where it vanishes, which is exact.
"""

from collections.abc import Iterator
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
from .watch import Fault, contacts, shortest_arc

STRIDES = 0.03, 0.1, 0.005, 0.2  # how far on the next solution is sought, as shares of the sweep
JOINED = 2e-3  # legs meet if no more than this share of the sweep lies between them
EXACT = Fault.VANISHED, Fault.ORDER, Fault.SIGN, Fault.CONTACT  # the faults that mark a transition
SLIVER, SPECK = 0.02, 1e-3  # as shares of the horizon
MOST_FUTILE = 4  # beyond so many runs that get nowhere, the sweep goes on by single solves
DEEPEST = 4  # how often a stretch between two legs is halved


class Transition(NamedTuple):
    """At `p`, the kinds of the arcs of `name` change from those `before` to those `after`."""

    p: float
    name: str
    before: list[str]
    after: list[str]


def solved_at(known: Solved, p: Array, settings: Settings, start: Start | None = None) -> Solved:
    """With arcs of its own, from a solution nearby."""
    discretisation = known.discretisation
    if shortest_arc(known) < SHORT:  # the intervals of an arc that is vanishing would blur what takes its place
        plain, warm = discretisation.moved_to(released(known, shortest=SHORT), known.result, p)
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


class Bridges:
    def __init__(self, follower: Follower, start: Start, origin: float, to: float) -> None:
        self._follower, self._settings, self._start = follower, follower.settings, start
        self._origin, self._to, self._length = origin, to, to - origin
        self.vague: list[str] = []
        """Words for the transitions that could not be placed."""
        self.has_gaps = self._was_flat = False
        self.is_untraceable = False
        """Whether the last leg was too flat for the tracer, and the next has the same arcs."""
        self._futile = 0
        """How many runs have failed at once, though the arcs were the same on both sides."""
        self.is_flat = False
        """Whether a singular arc has been seen."""
        self._infeasible: Solved | None = None
        """The nearest failed solve ahead that found the constraints in conflict."""

    def beyond(self, runs: list[Run]) -> tuple[list[Leg], list[Transition], Solved] | None:
        """A solution further on, with the legs and the transitions up to that."""
        found, self._infeasible = [], None
        covered = self._follower.value(runs[-1].last) - self._follower.value(runs[0].watch.start)
        self._futile *= (is_short := covered / self._length < STRIDES[0])
        if is_short and self._was_flat and is_singular(runs[-1].last) and runs[-1].fault in (Fault.CONTACT, None):
            runs = [*runs[:-1], runs[-1]._replace(fault=Fault.FLAT)]  # it has not got away from the last contact
        self._was_flat = self.is_untraceable = False
        for ahead in self._candidates(runs[-1]):
            if self._settings.is_halted:
                return None
            found += [self._follower.accurate(ahead)] if ahead else []
            if ahead and (between := self._between(runs, found[-1], DEEPEST)):
                return *between, found[-1]
            if found and self._futile > MOST_FUTILE:
                self.has_gaps = True
                break
        return self._across_gap(runs, found)

    def _across_gap(self, runs: list[Run], found: list[Solved]) -> tuple[list[Leg], list[Transition], Solved] | None:
        """Where no runs meet: to the furthest solution with the same arcs, or else to the nearest."""
        follower, run, before = self._follower, runs[-1], kinds(runs[0].watch.start)
        found = sorted(
            (own for own in found if own.mesh.structure or self.has_gaps),
            key=lambda own: follower.value(own) / self._length,
        )
        for ahead in [own for own in found[::-1] if kinds(own) == before] + found:
            backs = follower.runs(ahead, follower.value(ahead if kinds(ahead) == before else run.last), None, True)
            back = backs[-1]
            joint = back.boundary if back.fault in EXACT else (run.boundary + back.boundary) / 2
            if back.watch.points and is_monotone(back.path) and self._is_one_branch(runs, backs, joint):
                if kinds(ahead) != before and back.fault not in EXACT:
                    self.vague.append(f"the one at {joint:.6g} to within {abs(back.boundary - joint):.1g}")
                return self._met(runs, backs, joint), changes(joint, before, kinds(ahead)), ahead
        return None

    def _met(self, runs: list[Run], backs: list[Run], joint: float) -> list[Leg]:
        legs = self._legs_up_to(backs, joint, -1.0)
        return [*self._legs_up_to(runs, joint, 1.0), *(leg._replace(is_reversed=True) for leg in legs[::-1])]

    def _candidates(self, run: Run) -> Iterator[Solved | None]:
        """First with the arcs that the fault suggests, and then with those that a solve finds."""
        follower, points, last = self._follower, run.watch.points, run.last
        end = follower.value(last)
        if run.fault is Fault.FLAT and len(points) > 1 and shortest_arc(last) < shortest_arc(points[-2]):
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

    def edge(self, run: Run) -> Solved | None:
        """The failed solve, if even the shortest stride led to no feasible solution. No mesh would get further."""
        failed, value = self._infeasible, self._follower.value
        return failed if failed and (value(failed) - value(run.last)) / self._length <= 2 * min(STRIDES) else None

    def _plausible(self, solved: Solved | None) -> Solved | None:
        """Around a singular arc the cost is so flat that a solve may end with specks of arcs that mean nothing."""
        if solved is None or not (self.is_flat or is_singular(solved)):
            return solved
        self.is_flat = True
        is_misread = any(own.is_imposed and own.nodes > 2 * solved.mesh.degree for own in contacts(solved))
        return solved if shortest_arc(solved) > SPECK and not is_misread else None

    def _between(self, runs: list[Run], ahead: Solved, depth: int) -> tuple[list[Leg], list[Transition]] | None:
        """If the runs back from `ahead` do not meet these, the arcs between them are of yet another kind."""
        if self._futile > MOST_FUTILE:
            return None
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
        if is_singular(ahead) and not (back.fault or back.path.success):  # its multipliers are not unique
            back = backs[-1] = back._replace(fault=Fault.FLAT)
        self._futile += (
            is_same and (follower.value(ahead) - back.boundary) / self._length < JOINED and back.fault in EXACT
        )
        if not (back.watch.points and is_monotone(back.path)) or back.watch.ending:
            return None
        is_flat = Fault.FLAT in (run.fault, back.fault) and (is_same or run.fault in EXACT or back.fault in EXACT)
        # Only beside a singular arc are solves too vague to look between the runs for a second transition.
        is_flat = is_flat and (
            is_same or is_singular(ahead) or is_singular(run.last) or len(changes(0, before, after)) < 2
        )
        if is_flat or (back.boundary - run.boundary) / self._length <= JOINED:
            joint = self._joint(run, back)
            if not self._is_one_branch(runs, backs, joint):
                return None
            self._was_flat = back.fault is Fault.FLAT
            self.is_untraceable = self._was_flat and is_same and run.fault is Fault.FLAT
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
        before, after = self._nearest(runs, joint), self._nearest(backs, joint)
        assert self._settings.mesh_tol
        shifts = [own.result.lam_p @ (after.result.p - before.result.p) for own in (before, after)]
        scale = max(before.cost_scale, backs[0].watch.start.cost_scale)
        allowed = 100 * self._settings.mesh_tol * scale + 2 * np.abs(shifts).max()
        return bool(abs(after.result.f - before.result.f) <= allowed)

    def _nearest(self, runs: list[Run], value: float) -> Solved:
        """A run's path goes on beyond its last sound point, where it means nothing."""
        follower, last = self._follower, runs[-1].last
        is_passed = (value - follower.value(last)) * (runs[-1].to - follower.value(runs[0].watch.start)) > 0
        return last if is_passed else next(filter(None, (follower.at(run, value) for run in runs)), last)
