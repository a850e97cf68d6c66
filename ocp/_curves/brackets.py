"""From the runs of one sequence of arcs to those of the next.

The model is solved beyond where the arcs have failed, and that solution's arcs are followed back until they fail
too. The two boundaries bracket a transition. While they leave a gap, the model is solved in its middle.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np

import ctopt

from .._solving.solved import Solved
from .._solving.starts import Start
from . import seeds
from .runs import Course, Follower, Traced
from .transitions import Boundary, Kinds, boundary, implied, kinds
from .watch import Fault

STRIDES = 0.1, 0.03, 0.2, 0.005, 0.5, 1.0  # how far on a solution is sought, in this order, as shares of the sweep
RESOLUTION = 1e-3  # a gap below this share of the sweep is not searched
SHORT_GAP = 0.02  # a run that stalls where an arc in the middle vanishes leaves less than this share
HALVINGS = 5  # of one gap


class Side(NamedTuple):
    """Runs in one direction, along which the solutions have these `kinds` of arcs."""

    runs: list[Traced]
    kinds: Kinds
    boundary: Boundary
    beyond: Kinds | None = None
    """The kinds just beyond the boundary, where the margin that has failed tells them."""

    @property
    def seed(self) -> Solved:
        watch = self.runs[0].watch
        return watch.start._replace(errors=next(iter(watch.errors), None))


class Brackets:
    def __init__(self, follower: Follower, start: Start, origin: float, to: float) -> None:
        self._follower, self._settings, self._start = follower, follower.settings, start
        self._origin, self._to, self._length = origin, to, to - origin
        self.ahead: list[Side] = []
        """Those that have been followed back and not yet met, the nearest last."""
        self.failure: Solved | None = None
        """The nearest solve ahead that found the constraints in conflict."""
        self.at_the_end: Solved | None = None
        """A solution at the end of the sweep whose arcs are unclear, or singular, which no run follows without them."""
        self.has_parted = False
        """Whether a solve ahead has fallen onto another branch, as it does beyond a fold."""

    def side(self, runs: list[Traced], known: Kinds | None = None) -> Side:
        """The kinds are read halfway along the first run, as its start may lie on a transition.

        A last run that fails at once has too few points to show where, so the one before may know better.
        """
        own, end = kinds(self._halfway(runs[0])) if known is None else known, boundary(runs[-1], self._follower)
        if end.doubt == np.inf and runs[-1].fault is Fault.ARCS and len(runs[-1].watch.points) <= 2 <= len(runs):
            end = min(end, boundary(runs[-2], self._follower), key=lambda other: other.doubt)
        return Side(runs, own, end, implied(runs[-1], own) if end.is_seen else None)

    def _halfway(self, run: Traced) -> Solved:
        """A point of the run serves if it lies in its middle half."""
        value, points = self._follower.value, run.watch.points
        if len(points) < 2:
            return run.watch.start
        middle, half = (value(run.last) + value(points[0])) / 2, abs(value(run.last) - value(points[0])) / 2
        nearest = min(points, key=lambda point: abs(value(point) - middle))
        return nearest if abs(value(nearest) - middle) <= half / 2 else run.at(middle) or run.watch.start

    def going_on(self, runs: list[Traced], former: Side | None, ahead: Side | None) -> Side:
        """The side of the runs onward from the seed `ahead`, which has met the `former`.

        Arcs that were seen to fail may hold a little further within the noise. Their boundary stays where it was. If
        they are seen to fail again, it is as doubtful as the two are apart.
        """
        side = self.side(runs, ahead.kinds if ahead else None)
        if not (former and former.kinds == side.kinds and former.boundary.is_seen):
            return side
        if (apart := abs(side.boundary.p - former.boundary.p)) > former.boundary.reach:
            return side
        own = (
            former.boundary
            if side.boundary.doubt == np.inf
            else side.boundary._replace(doubt=apart + side.boundary.doubt)
        )
        return side._replace(boundary=own)

    def with_beyond(self, behind: Side) -> Side:
        """With the kinds beyond a boundary near the end. They are read past the end, where new arcs have grown."""
        if behind.beyond or not behind.boundary.is_seen or self.has_parted:
            return behind
        past = Brackets(self._follower, self._start, self._origin, self._to + self._length)
        with suppress(ValueError):  # the model's bounds may cross there
            if ahead := past.next_side(behind, may_go_on=False):
                sharper, other = sorted((behind.boundary, ahead.boundary), key=lambda own: own.doubt)
                if (apart := abs(sharper.p - other.p)) <= RESOLUTION * abs(self._length) + 2 * other.doubt < np.inf:
                    return behind._replace(boundary=sharper._replace(doubt=sharper.doubt + apart), beyond=ahead.kinds)
        return behind

    def next_side(self, behind: Side, may_go_on: bool = True) -> Side | None:
        """The runs back that meet these. None if no solution lies ahead. If they `may_go_on`, the kinds can stay."""
        self.failure, self.has_parted, reached = None, False, self._furthest(behind)
        while self.ahead and (self._follower.value(self.ahead[-1].seed) - reached) / self._length <= 0:
            self.ahead.pop()
        if not self.ahead:
            doubtful: list[Solved] = []
            values = dict.fromkeys(self._toward_the_end(reached, share) for share in STRIDES)
            found = (seed for value in values for seed in self._seeds(behind, value, doubtful))
            wanted = (seed for seed in chain(found, doubtful) if may_go_on or kinds(seed) != behind.kinds)
            if not any(self._add(behind, seed) for seed in wanted):
                return None
        for _ in range(HALVINGS):
            nearest = self.ahead[-1]
            first = self._furthest(nearest)
            doubt = min((behind.boundary.doubt + nearest.boundary.doubt) / abs(self._length), 2 * RESOLUTION)
            if (gap := (first - reached) / self._length) <= RESOLUTION + doubt or _is_explained(behind, nearest, gap):
                break
            if not any(self._add(behind, seed) for seed in self._seeds(behind, (reached + first) / 2, [])):
                if self.has_parted:  # across a gap, the costs could not show that
                    return None
                break
        return self.ahead.pop()

    def _furthest(self, side: Side) -> float:
        """The value up to which it may hold."""
        last, run = self._follower.value(side.runs[-1].last), side.runs[-1]
        onward = np.sign(run.to - self._follower.value(side.seed))
        return max(last, side.boundary.p, key=lambda value: onward * value)

    def _toward_the_end(self, value: float, share: float) -> float:
        return self._to if (self._to - value) / self._length <= 1.5 * share else value + share * self._length

    def _seeds(self, behind: Side, value: float, doubtful: list[Solved]) -> Iterator[Solved]:
        """Those at this value whose margins hold. Any other is added to the `doubtful`."""
        follower, run = self._follower, behind.runs[-1]
        if self._settings.is_halted or (self.failure and (value - follower.value(self.failure)) / self._length >= 0):
            return
        p = run.last.with_parameter(follower.parameter, value)
        for solved, is_clear, holds in seeds.beyond(run, p, self._settings, self._start):
            self.failure = solved if solved.status is ctopt.Status.INFEASIBLE else self.failure
            if solved.success and value == self._to and (solved.mesh.is_singular or not is_clear):
                self.at_the_end = solved
            if is_clear and holds:
                yield solved
            elif is_clear:
                doubtful.append(solved)

    def _add(self, behind: Side, seed: Solved) -> bool:
        """Whether the seed could be followed back, along the same branch."""
        follower, own = self._follower, kinds(seed)
        # Beyond where they were seen to fail, arcs hold only within the noise.
        if self.ahead and any(side.boundary.is_seen and side.kinds == own for side in (behind, self.ahead[-1])):
            return False
        if (
            behind.beyond
            and own == behind.kinds
            and abs(follower.value(seed) - behind.boundary.p) < behind.boundary.reach
        ):
            return False
        is_alike = own == behind.kinds and seed.mesh.knots.size == behind.seed.mesh.knots.size
        enough = follower.value(behind.runs[-1].last) if is_alike else np.nan
        back = (runs := follower.runs(seed, Course(self._origin, enough=enough)))[-1]
        # Where the cost is flat, a solve may end with specks of arcs that no curve leads on from.
        is_credible = (
            follower.value(back.last) != follower.value(seed) or back.fault is Fault.ARCS or own == behind.kinds
        )
        if not (is_credible and back.watch.points):
            return False
        is_one_branch = back.is_monotone and self._is_one_branch(behind.runs, runs)
        self.has_parted |= not is_one_branch
        if back.watch.ending or not is_one_branch:
            return False
        side, margins = self.side(runs), runs[0].watch.margins
        is_brief = abs((side.boundary.p - follower.value(seed)) / self._length) <= RESOLUTION
        if (margins and margins.lack_an_arc) or (side.beyond and is_brief):
            return False  # its singular control is all but on a bound, so the noise decides its kinds
        self.ahead.append(side)
        return True

    def _is_one_branch(self, runs: list[Traced], backs: list[Traced]) -> bool:
        """Whether the costs agree where the two are nearest, as far as their slopes and the tolerance explain."""
        before, after, value = runs[-1].last, backs[-1].last, self._follower.value
        if shared := next(filter(None, (run.at(value(after)) for run in runs)), None):
            before = shared
        else:  # the runs back may have passed all of these
            after = next(filter(None, (run.at(value(before)) for run in backs)), after)
        assert self._settings.mesh_tol
        shifts = [own.result.lam_p @ (after.result.p - before.result.p) for own in (before, after)]
        scale = max(before.cost_scale, backs[0].watch.start.cost_scale)
        return bool(
            abs(after.result.f - before.result.f) <= 100 * self._settings.mesh_tol * scale + 2 * np.abs(shifts).max()
        )


def _is_explained(behind: Side, ahead: Side, gap: float) -> bool:
    """Whether a gap between them is owed to a run that has stalled, and need hide no arcs of a third kind."""
    if gap > SHORT_GAP and (behind.runs[-1].has_fold or ahead.runs[-1].has_fold):
        return False
    if behind.beyond == ahead.kinds or ahead.beyond == behind.kinds:
        return True
    sharper, other = sorted((behind.boundary, ahead.boundary), key=lambda own: own.doubt)
    more = sum(
        abs(len(own) - len(ahead.kinds[name])) or 2 * (own != ahead.kinds[name]) for name, own in behind.kinds.items()
    )
    has_stalled = any(own.runs[-1].fault is not Fault.ARCS for own in (behind, ahead))
    return other.doubt == np.inf if not more else more <= 1 + (gap < SHORT_GAP) and has_stalled and sharper.is_seen
