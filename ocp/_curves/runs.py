"""Following one sequence of arcs with `ctopt.sweep`, on meshes that are refined on the way."""

from bisect import bisect_left
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import ctopt

from .._accuracy.hidden import blur_of_multipliers
from .._accuracy.refinement import refined
from .._arrays import Array
from .._solving.adaptive import MOST_ADAPTED
from .._solving.signs import holds_a_state
from .._solving.solved import Settings, Solved
from .._solving.switches import cheaper_without_arcs
from .legs import Leg
from .margins import Margins
from .watch import Fault, Until, Watch

MOST_MESHES = 30  # for one sequence of arcs
HEADROOM = 10.0  # a new mesh is made for errors that are so many times those seen, as they are growing
MOST_EVENTS = 300  # without arcs, each node that a junction passes is an event, which limits the mesh
LEAST_PROGRESS = 0.02  # as a share of the run
SHARP = 2e-4  # the error of a singular control or a switching function at a transition, as a share of its variation
SLIGHT_FOLD = 2e-3  # as a share of the run
END = "the end of the run"


class Course(NamedTuple):
    to: float
    until: Until | None = None
    has_arcs: bool = True
    """Whether to go only as far as those of the start hold."""
    enough: float = np.nan
    """A value beyond which there is no need to go on. As `to`, it would make the steps short."""


class Traced(NamedTuple):
    """A ctopt.sweep as far as it got, which may be beyond its `last` sound point."""

    path: ctopt.Path
    to: float
    watch: Watch
    fault: Fault | None

    @property
    def last(self) -> Solved:
        return self.watch.ending or (self.watch.points or [self.watch.start])[-1]

    @property
    def has_arrived(self) -> bool:
        return self.fault is Fault.NEEDLESS or (self.path.success and not (self.fault or self.watch.ending))

    @property
    def has_fold(self) -> bool:
        """Be it beyond the last sound point."""
        return any(event.kind == "fold" for event in self.path.events)

    @property
    def is_monotone(self) -> bool:
        return not any(event.kind == "fold" and event.index < len(self.watch.points) - 1 for event in self.path.events)

    def at(self, value: float) -> Solved | None:
        found = self.path.at(value)
        return Solved.of(self.last.discretisation, found[0]) if found else None


class Follower:
    def __init__(self, parameter: str, max_step: float | None, settings: Settings) -> None:
        self.parameter, self._max_step, self.settings = parameter, max_step, settings
        self._tolerance = settings.mesh_tol or np.inf

    def value(self, solved: Solved) -> float:
        return float(solved.result.p[solved.discretisation.problem.p_names.index(self.parameter)])

    def runs(self, start: Solved, course: Course) -> list[Traced]:
        """A finer mesh takes over at the last accurate point.

        Beyond a fold it could not tell the way on, and without arcs it would soon fail again. Then it follows the
        whole run anew.
        """
        found = [self._run(self._accurate(start) if course.has_arcs else start, course, course.has_arcs)]
        for _ in range(MOST_MESHES):
            run, watch = found[-1], found[-1].watch
            errors, restart = np.max(watch.errors or [np.zeros(1)], axis=0), len(watch.points) - 1
            if run.fault in (None, Fault.ARCS) and watch.margins and (blur := _blur_of(run.last)).max() > SHARP:
                errors, restart = np.maximum(errors, self._tolerance * (blur / SHARP) ** 2), 0
            elif run.fault is Fault.ARCS and watch.margins and run.is_monotone:
                errors = np.maximum(errors, self._tolerance * (watch.margins.blur(run.last) / SHARP) ** 2)
                restart -= 1
            elif run.fault is Fault.COARSE:
                errors = HEADROOM * errors
            else:
                restart = 0
            if errors.max() <= self._tolerance:
                break
            goes_on = restart > 0 and np.max(watch.errors[: restart + 1]) <= self._tolerance
            crowding = 0.0 if course.has_arcs else len(run.path.events) / run.last.mesh.intervals
            most, other = MOST_EVENTS / (crowding + 1e-9), None
            if goes_on and (other := self._finer_run(watch.points[restart], errors, most, course)):
                # If the finer mesh lacks an arc at its start, the arcs failed sooner.
                goes_on = not (other.watch.margins and other.watch.margins.lack_an_arc)
            other = other if goes_on else self._finer_run(watch.start, errors, most, course)
            if not (other and (other.path.success or other.fault or not run.has_arrived)):
                break
            if run.fault is Fault.ARCS and other.fault is Fault.SLOW:  # it has stalled before it could see the end
                break
            if other.watch.errors[0].max() > max(watch.errors[0].max() / 2, self._tolerance):
                break
            is_held_up = run.fault is other.fault is Fault.COARSE and len(watch.points) == len(other.watch.points) == 1
            if is_held_up and other.watch.errors[-1].max() > watch.errors[-1].max() / 2:
                break
            found[-1:] = [run._replace(fault=watch.back_to(restart)), other] if goes_on else [other]
        if found[-1].fault is Fault.COARSE and not self.settings.is_halted:
            found.append(self._run(found[-1].last, course, False))
        return found

    def at_rest(self, solved: Solved) -> list[Traced]:
        """One run with this point alone."""
        return [self._run(solved, Course(self.value(solved), has_arcs=False), False)]

    def leg(self, run: Traced, end: float | None = None) -> Leg:
        """Up to its last sound point, or up to `end` if that comes first."""
        start, path, watch, last = run.watch.start, run.path, run.watch, self.value(run.last)
        kept, onward = max(len(watch.points), 1) if run.fault else None, np.sign(run.to - self.value(start))
        if end is not None and run.is_monotone and (last - end) * onward > 0:
            last = end if (end - self.value(start)) * onward > 0 else self.value(start)
            kept = int(np.count_nonzero((last - path.p[:kept]) * onward >= 0))
        errors = [own.max() for own in watch.errors[:kept]]
        error = float(max(errors) if errors else _error(watch.points or [start]))
        is_between = kept is not None and path.p.size > 0 and path.p[kept - 1] != last
        return Leg(start.discretisation, path, error, False, kept, last if is_between else None)

    def _accurate(self, start: Solved) -> Solved:
        """With its errors, and on a finer mesh if they are too large."""
        if start.errors is None:
            errors = start.discretisation.estimate(start.result, self._tolerance, seeks_arcs=False).errors
            start = start._replace(errors=errors)
        assert start.errors is not None
        return (start.errors.max() > self._tolerance and self._finer(start, HEADROOM * start.errors, np.inf)) or start

    def _is_too_dear(self, solved: Solved) -> bool:
        return not self.settings.is_halted and cheaper_without_arcs(solved, self._tolerance, self.settings) is not None

    def _finer(self, solved: Solved, errors: Array, most: float) -> Solved | None:
        mesh = refined(solved.mesh, errors, self._tolerance)
        if self.settings.is_halted or mesh.intervals > min(most, MOST_ADAPTED):
            return None
        finer = solved.on(mesh, self.settings)
        return finer if finer.success else None

    def _finer_run(self, solved: Solved, errors: Array, most: float, course: Course) -> Traced | None:
        """None if it takes no step, as where a mesh is too fine for the cost to decide a singular control."""
        run = (finer := self._finer(solved, errors, most)) and self._run(finer, course, course.has_arcs)
        if not (run and run.watch.errors):
            return None
        has_stopped = run.fault is Fault.ORDER or (run.path.status is ctopt.Status.STALLED and not run.fault)
        return None if has_stopped and len(run.watch.points) < 2 else run

    def _run(self, start: Solved, course: Course, is_strict: bool) -> Traced:
        problem, result, settings, to = start.discretisation.problem, start.result, self.settings, course.to
        way, is_moving = to - self.value(start), bool(course.has_arcs and start.mesh.structure)
        least_progress = is_moving * min(LEAST_PROGRESS * abs(way), self._max_step or np.inf)
        margins = Margins(start, self._tolerance) if course.has_arcs else None

        def is_enough(solved: Solved) -> bool:
            return (self.value(solved) - course.enough) * way >= 0

        watch = Watch(start, settings, course.until, least_progress, is_strict, margins, is_enough)
        # With arcs, a solution beyond takes over. Without, the sweep ends where its mesh does.
        event = partial(margins or watch.order)
        event.terminal = True  # type: ignore[attr-defined]
        keywords: dict[str, Any] = {"max_step": self._max_step, "callback": watch.callback, "until": watch.until}
        keywords = settings.keywords() | keywords | {"events": {END: event}}
        path = ctopt.sweep(problem.replace(p=result.p), self.parameter, to, warm_start=result, **keywords)
        events = tuple(event for event in path.events if event.name != END)
        watch.check()
        fault = watch.fault
        if len(events) < len(path.events) and fault in (None, Fault.NEEDLESS):
            fault = Fault.ARCS if margins else Fault.ORDER
        branches = [event.index for event in events if event.kind == "branch" and 0 < event.index < len(watch.points)]
        if is_moving and branches and not (watch.ending or start.mesh.is_singular):
            fault = watch.back_to(branches[0], Fault.BRANCH)
            events = tuple(own for own in events if own.index < branches[0])
        # A margin may be failing within its noise at the end. Those of a limit on states are averages, too.
        is_doubtful = is_moving and len(watch.points) > 1 and (not fault or holds_a_state(watch.points[-1]))
        if is_doubtful and self._is_too_dear(watch.points[-1]):
            first = bisect_left(watch.points, True, 1, len(watch.points) - 1, key=self._is_too_dear)
            fault, watch.ending = watch.back_to(first - 1), None
        # Where a segment shrinks to a point, the errors of the mesh can turn the curve back just before.
        folds = [event.index for event in events if event.kind == "fold"]
        if (
            course.has_arcs
            and folds
            and not (path.success and not fault)
            and np.ptp(path.p[folds[0] :]) < SLIGHT_FOLD * abs(way)
        ):
            fault = fault if folds[0] >= len(watch.points) - 1 else watch.back_to(folds[0])
        return Traced(replace(path, message=settings.worded(path.message), events=events), to, watch, fault)


def _blur_of(solved: Solved) -> Array:
    return blur_of_multipliers(solved.discretisation.collocation, solved.trajectory, solved.result)


def _error(points: list[Solved], most: int = 40) -> float:
    chosen = np.unique(np.linspace(0, len(points) - 1, most).round().astype(int))
    return max(points[k].discretisation.estimate(points[k].result).largest for k in chosen)
