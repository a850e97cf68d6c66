"""A leg of a sweep: the stretch that one mesh serves, refined for the worst of its points."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import ctopt

from .._accuracy.refinement import refined
from .._arrays import Array
from .._solving.adaptive import MOST_ADAPTED
from .._solving.discretisation import Discretisation
from .._solving.solved import Settings, Solved
from .arcs import is_singular
from .watch import Fault, Until, Watch, interval_widths, shortest_arc

# Without arcs, a junction that moves calls for a fine mesh wherever it passes, and every node that it passes is an
# event. So such a mesh has tighter limits than that of a point.
ROUNDS, MOST_EVENTS = 6, 300
MOST_REFINEMENTS, AHEAD = 30, 10.0  # on the way, each for errors that are so many times those seen
LEAST_PROGRESS = 0.02  # as a share of the run
HALVINGS = 30
SHORT = 0.02  # as a share of the horizon


class Row(NamedTuple):
    p: float
    f: float
    x: Array
    lam_x: Array
    lam_g: Array
    number: int
    """Among the points of its path."""


class Leg(NamedTuple):
    """The `discretisation` is None if it is from a file, and no model was given."""

    discretisation: Discretisation | None
    path: ctopt.Path
    error: float
    is_reversed: bool = False
    """Whether it was followed against the direction of the sweep."""
    kept: int | None = None
    """The path's first points that belong to the leg, if not all do."""
    end: float | None = None
    """The parameter's value at which it ends, if that is between two points."""

    def at(self, value: float) -> list[ctopt.Result]:
        found = self.path.at(value)
        if self.kept is None:
            return found
        signs = np.sign(np.append(self.path.p[: self.kept], [] if self.end is None else self.end) - value)
        return found[: np.count_nonzero(signs[:-1] * signs[1:] < 0) + np.count_nonzero(signs == 0)]

    def points(self) -> list[Row]:
        """In the direction of the sweep."""
        path, kept = self.path, self.path.p[: self.kept].size
        rows = [Row(path.p[k], path.f[k], path.x[k], path.lam_x[k], path.lam_g[k], k) for k in range(kept)]
        if self.end is not None:
            rows += [Row(self.end, own.f, own.x, own.lam_x, own.lam_g, kept) for own in path.at(self.end)[:1]]
        return rows[:: -1 if self.is_reversed else 1]


def results_at(legs: Sequence[Leg], value: float) -> list[tuple[Leg, ctopt.Result]]:
    """In curve order. Where two legs meet, the first serves."""
    found: list[tuple[Leg, ctopt.Result]] = []
    for leg in legs:
        own = leg.at(value)[:: -1 if leg.is_reversed else 1]
        is_joint = bool(found and own) and abs(leg.points()[0].p - value) <= 1e-9 * np.ptp(leg.path.p)
        found += [(leg, result) for result in own[int(is_joint) :]]
    return found


class Run(NamedTuple):
    """A ctopt.sweep as far as it got, which may be beyond its `last` sound point."""

    path: ctopt.Path
    to: float
    watch: Watch
    last: Solved
    fault: Fault | None
    boundary: float
    """Where the fault begins. The last point may be just short of that."""


class Follower:
    def __init__(self, parameter: str, max_step: float | None, settings: Settings) -> None:
        self.parameter, self._max_step, self.settings = parameter, max_step, settings

    def value(self, solved: Solved) -> float:
        return float(solved.result.p[solved.discretisation.problem.p_names.index(self.parameter)])

    def runs(self, start: Solved, to: float, until: Until | None, has_arcs: bool) -> list[Run]:
        """Toward `to`, as far as the mesh holds. With `has_arcs`, that is as far as its arcs do.

        A mesh that moves with its switches is refined on the way. Any other serves the whole way, folds included.
        """
        if not (has_arcs and start.mesh.structure):
            return [self._refined_throughout(start, to, until, has_arcs)]
        found = [self._from_accurate(start, to, until)]
        while (run := found[-1]).fault is Fault.COARSE and is_monotone(run.path) and len(found) < MOST_REFINEMENTS:
            assert run.watch.beyond
            growing = (interval_widths(run.watch.beyond) > interval_widths(run.watch.start)) | (len(found) > 2)
            if (finer := self._finer(run.last, np.where(growing, AHEAD, 1.0) * run.watch.errors[-1])) is None:
                break
            found[len(found) - (len(run.watch.points) <= 1) :] = [self._from_accurate(finer, to, until)]
        return found

    def accurate(self, solved: Solved) -> Solved:
        """Refined until it meets the tolerance, if it does."""
        for _ in range(ROUNDS if solved.error is None else 0):
            estimate = solved.discretisation.estimate(solved.result, self.settings.mesh_tol or np.inf)
            if (finer := self._finer(solved, estimate.errors)) is None:
                return solved._replace(error=estimate.largest)
            solved = finer
        return solved

    def leg(self, run: Run, end: float | None = None) -> Leg:
        """Up to its last sound point, or up to `end` if that comes first."""
        start, path, watch, last = run.watch.start, run.path, run.watch, self.value(run.last)
        kept, onward = max(len(watch.points), 1) if run.fault else None, np.sign(run.to - self.value(start))
        if end is not None and is_monotone(path) and (last - end) * onward > 0:
            last = end if (end - self.value(start)) * onward > 0 else self.value(start)
        if last != self.value(watch.ending or (watch.points or [start])[-1]):
            kept = int(np.count_nonzero((last - path.p[:kept]) * onward >= 0))
        errors = [own.max() for own in watch.errors[:kept]]
        error = float(max(errors) if errors else _error(watch.points or [start]))
        is_between = kept is not None and path.p.size > 0 and path.p[kept - 1] != last
        return Leg(start.discretisation, path, error, False, kept, last if is_between else None)

    def extrapolated(self, points: list[Solved], size: Callable[[Solved], float]) -> float:
        """The parameter at which `size` would be 0."""
        sizes = np.array([size(point) for point in points])
        sizes, first = np.unique((sizes / sizes.max()).round(9), return_index=True)
        values = np.array([self.value(points[k]) for k in first])
        return float(np.polynomial.polynomial.polyfit(sizes, values, sizes.size - 1)[0])

    def at(self, run: Run, value: float) -> Solved | None:
        found = run.path.at(value)
        return Solved.of(run.last.discretisation, found[0]) if found else None

    def _from_accurate(self, start: Solved, to: float, until: Until | None) -> Run:
        """Where the cost is flat, the sweep's own first point may differ from the start, and be less accurate."""
        watch = (run := self._run(start := self.accurate(start), to, until, True)).watch
        was_accurate = (start.error or 0.0) <= (self.settings.mesh_tol or np.inf)
        finer = self._finer(watch.points[0], watch.errors[0]) if was_accurate and watch.errors else None
        return self._run(self.accurate(finer), to, until, True) if finer else run

    def _refined_throughout(self, start: Solved, to: float, until: Until | None, has_arcs: bool) -> Run:
        run = self._run(start, to, until, has_arcs)
        for _ in range(ROUNDS if run.watch.errors else 0):
            errors, crowding = np.max(run.watch.errors, axis=0), len(run.path.events) / run.last.mesh.intervals
            if (finer := self._finer(run.watch.start, errors, MOST_EVENTS / max(crowding, 1e-9))) is None:
                break
            other = self._run(finer, to, until, has_arcs)
            if not (other.path.success or other.fault or (other.watch.errors and not (run.path.success or run.fault))):
                break
            run = other
        return run

    def _finer(self, solved: Solved, errors: Array, most: float = np.inf) -> Solved | None:
        settings = self.settings
        if errors.max() <= (settings.mesh_tol or np.inf) or settings.is_halted:
            return None
        mesh = refined(solved.mesh, errors, settings.mesh_tol or np.inf)
        finer = solved.on(mesh, settings) if mesh.intervals <= min(most, MOST_ADAPTED) else None
        return finer if finer and finer.success else None

    def _sweep(self, start: Solved, to: float, **keywords: Any) -> ctopt.Path:
        problem, result = start.discretisation.problem, start.result
        keywords = self.settings.keywords() | keywords | {"max_step": self._max_step}
        path = ctopt.sweep(problem.replace(p=result.p), self.parameter, to, warm_start=result, **keywords)
        return replace(path, message=self.settings.worded(path.message))

    def _run(self, start: Solved, to: float, until: Until | None, has_arcs: bool) -> Run:
        least_progress = min(LEAST_PROGRESS * abs(to - self.value(start)), self._max_step or np.inf)
        watch = Watch(start, self.settings, until, has_arcs, least_progress)
        path = self._sweep(start, to, until=watch.until, callback=watch.callback)
        branches = [event.index for event in path.events if event.kind == "branch"]
        if (
            has_arcs
            and start.mesh.structure
            and not is_singular(start)
            and branches
            and 0 < branches[0] < len(watch.points)
        ):
            # The cost has become flat in a switching time, as it does where a touch point turns into an arc.
            watch.fault, watch.beyond, watch.ending = Fault.CONTACT, None, None
            del watch.points[branches[0] :], watch.errors[branches[0] :]
        points = watch.points or [start]
        run = Run(path, to, watch, watch.ending or points[-1], watch.fault, self.value(watch.ending or points[-1]))
        # Before an arc is short enough, the tracer may find no step, and its multipliers may lose their meaning.
        is_stuck = not (run.fault or watch.ending or path.success)
        is_blurred = run.fault in (Fault.FLAT, Fault.SIGN) and not is_singular(start) and shortest_arc(run.last) < SHORT
        if (is_stuck or is_blurred) and shortest_arc(points[-1]) < shortest_arc(start) / 5:
            watch.beyond = None
            run = run._replace(fault=Fault.VANISHED)
        if run.fault in (None, Fault.COARSE, Fault.FLAT, Fault.ORBIT) or not is_monotone(path):
            return run
        last = self._last_sound(run) if watch.beyond else run.last
        if run.fault is Fault.CONTACT and last is not points[-1] and watch.fault_at(last) is Fault.SIGN:
            run, watch.beyond = run._replace(fault=Fault.SIGN), last  # one step has passed both
            last = self._last_sound(run)
        run = run._replace(last=last, boundary=self.value(last))
        if run.fault is Fault.VANISHED:
            return run._replace(boundary=self._vanishing(run))
        corners = [event.p for event in path.events if event.name and event.index >= len(points) - 1]
        return run._replace(boundary=corners[-1]) if run.fault is Fault.CONTACT and corners else run

    def _last_sound(self, run: Run) -> Solved:
        """By bisection. A wrong sign shows earlier than the gain that proves it."""
        watch = run.watch
        assert watch.beyond
        sound, faulty = watch.points[-1], self.value(watch.beyond)
        if run.fault is Fault.SIGN:
            clear = [k for k, point in enumerate(watch.points) if watch.suspicion(point) is None]
            if not clear:
                return sound
            sound, faulty = watch.points[clear[-1]], self.value([*watch.points, watch.beyond][clear[-1] + 1])
        has_corner = any(event.name and event.index >= len(watch.points) - 1 for event in run.path.events)
        is_placed_otherwise = run.fault is Fault.VANISHED or (run.fault is Fault.CONTACT and has_corner)
        for _ in range(HALVINGS // 3 if is_placed_otherwise else HALVINGS):
            trial = self.at(run, middle := (self.value(sound) + faulty) / 2)
            if trial and watch.suspicion(trial) in (None, *[Fault.SIGN] * (run.fault is not Fault.SIGN)):
                sound = trial
            else:
                faulty = middle
        return sound

    def _vanishing(self, run: Run) -> float:
        """The parameter is a smooth function of the arc's length, even where that grows as a root of it."""
        end, size = self.value(run.last), shortest_arc(run.last)
        longer = [point for point in run.watch.points if shortest_arc(point) > 2 * size]
        if not longer:
            return end
        # Samples that are close together would turn their rounding errors into a long way.
        back = self.value(longer[-1]) - end
        reach = min(3 * size / (shortest_arc(longer[-1]) - size), 1.0)
        samples = [self.at(run, end + share * reach * back) for share in (1 / 3, 2 / 3, 1.0)]
        return self.extrapolated([run.last, *filter(None, samples)], shortest_arc)


def is_monotone(path: ctopt.Path) -> bool:
    return not any(event.kind == "fold" and event.index < path.p.size - 2 for event in path.events)


def _error(points: list[Solved], most: int = 40) -> float:
    chosen = np.unique(np.linspace(0, len(points) - 1, most).round().astype(int))
    return max(points[k].discretisation.estimate(points[k].result).largest for k in chosen)
