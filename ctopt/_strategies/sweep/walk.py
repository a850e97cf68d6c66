"""`sweep`: which points of its route are kept, and where it ends."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._arrays import Array, largest
from ..._certificate.curvature import Kind
from ..._kkt.scaling import Scaling, choose_scaling
from ..._kkt.singular import RESTING
from ..._kkt.system import KKTSystem
from ..._problem.canonical import Canonical
from ..._problem.numbers import positive_number, real_number
from ..._problem.problem import Problem, canonical_of
from ..._results.path import Path
from ..._results.records import Status
from ..._results.result import Result
from ..._results.verdict import measured
from ..._tracer.corners import ZERO_RATE, gap_rates
from ..._tracer.curve import Point
from ..._tracer.events import closes, locate
from ..run import Callback, Halt, Run
from ..solve import find_point, read_warm_start, sized
from .crossings import Crossings, Events
from .curve import ParameterCurve, curve_of
from .log import AT_REST, Log
from .route import OUTGROWN, Route

MOST_STEPS = 5000  # a step that ends at a corner counts for a tenth
DETOUR = 3.0  # how far the curve may go back beyond its start, in lengths of the sweep
RUNAWAY = 1e10  # an unknown that has grown by this factor, while the parameter rests, is on its way to infinity

Until = Callable[[Result], Any]
Ending = tuple[Status, str]


def sweep(
    problem: Problem,
    parameter: Any,
    to: float,
    *,
    max_step: float | None = None,
    until: Until | None = None,
    events: Events | None = None,
    warm_start: Any = None,
    tol: float = 1e-8,
    max_time: float | None = None,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Path:
    """The curve of KKT points as `parameter`, a symbol or a name, goes from its present value to `to`.

    The curve starts at the point that `solve` finds. It goes round folds, and where minima turn into
    saddles at a branch point it goes on along minima. If it ends early it comes back as far as it got.
    `max_step` limits each step's change of the parameter, which is otherwise up to an eighth of the sweep.
    `events` maps names to functions of a Result. Where one of them, or an entry of one, changes its sign, the path
    has an event of the kind "zero". The sweep ends there if the function has an attribute `terminal` that is true.
    `until` gets the Result at each point, and the sweep ends where it first returns true.
    """
    canonical = canonical_of(problem, "sweep")
    index, to = canonical.parameter_index(parameter), real_number("to", to)
    max_step = np.inf if max_step is None else positive_number("max_step", max_step)
    if not isinstance(events := {} if events is None else events, Mapping) or not all(map(callable, events.values())):
        raise TypeError(f"events must be a dict of names and functions of a Result, not {events!r}.")
    if until is not None and not callable(until):
        raise TypeError(f"until must be a function of a Result, not {until!r}.")
    canonical = sized(canonical, warm_start)
    canonical.functions.count_solves()
    with Run(tol, max_time, progress, callback) as run:
        run.problem = canonical
        warm = None if warm_start is None else read_warm_start(canonical, warm_start)
        first = warm_start if _solves(warm_start, canonical, tol) else find_point(canonical, "auto", warm, run)
        return sweep_from(first, canonical, index, to, run, max_step, until, events=events)


def _solves(given: Any, problem: Canonical, tolerance: float) -> bool:
    """Whether it is a minimum of this very problem already."""
    own = given._problem if isinstance(given, Result) and given.success else None
    return bool(
        own
        and own.functions is problem.functions
        and np.array_equal(given.p, problem.p)
        and np.array_equal(own.limits(), problem.limits())
        and given.kind in (Kind.MINIMUM, Kind.DEGENERATE)
        and measured(problem, given._iterate(), given._scaling).holds(tolerance, interior=True)
    )


def sweep_from(
    first: Result,
    problem: Canonical,
    index: int,
    to: float,
    run: Run,
    max_step: float,
    until: Until | None,
    minima_only: bool = False,
    events: Events | None = None,
) -> Path:
    """With `minima_only`, it ends at the first fold, or where the points become saddles."""
    log = Log(problem, index, to, run)
    try:
        walk = _Walk(problem, index, to, log, run.tolerance, max_step, until, events or {})
        return log.path(*walk.follow(first, minima_only))
    except Halt as halt:
        return log.path(halt.status, halt.message)


class _Walk:
    def __init__(
        self,
        problem: Canonical,
        index: int,
        to: float,
        log: Log,
        tolerance: float,
        max_step: float,
        until: Until | None,
        events: Events,
    ) -> None:
        self.problem, self.index, self.to = problem, index, to
        self.log, self.until, self.crossings = log, until, Crossings(events, log)
        self.name, self.origin = problem.p_names[index], float(problem.p[index])
        self.length = abs(to - self.origin)
        self.route = Route(problem, self.origin, to, log, tolerance, max_step)
        self.step_limit = MOST_STEPS + round(self.length / max_step)

    def follow(self, first: Result, minima_only: bool) -> Ending:
        if not first.success:
            return first.status, f"No starting point at {self.name} = {self.origin:g}. {first.message}"
        # Just off a bound that holds it, a variable may have a curvature that would dwarf all else.
        bounds = np.where(first.lam_x < 0, self.problem.lbx, self.problem.ubx)
        x = np.where((first.lam_x != 0) & (np.abs(first.x - bounds) <= AT_REST * self.problem.x_scale), bounds, first.x)
        if (origin := self._point_in(choose_scaling(self.problem, x, solved=True), first)) is None:
            return Status.INVALID_NUMBER, f"The derivative by {self.name} is not finite at the start."
        start = ((smaller := self.route.magnified(origin)) and self._point_in(smaller, first)) or origin
        self.log.add(start, self.log.certified(start) or first)
        self.crossings.begin(first)
        if self.until and self.until(first):
            return Status.CONVERGED, f"until holds at the start, {self.name} = {self.origin:g}."
        if self.to == self.origin:
            return Status.CONVERGED, f"{self.name} is at {self.to:g} already."
        return self._onward(origin, start, minima_only)

    def _point_in(self, scaling: Scaling, first: Result) -> Point | None:
        curve = ParameterCurve(KKTSystem(self.problem, scaling), self.index, self.to, first.x)
        return curve.point_at(first._iterate(), self.origin, self.to - self.origin)

    def _onward(self, origin: Point, start: Point, minima_only: bool) -> Ending:
        """Both are the first point: in the problem's own units, and in those of the steps."""
        steps, point, missed = 0.0, start, None
        for last, point in self.route.steps(start):
            steps += 0.1 if point.has("corner") else 1
            if (entry := curve_of(point).crossed_entry(point)) is not None:
                self.log.add(point._replace(marks=()), self.log.certified(point))
                where = f"{self.name} = {round(point.parameter, 9) + 0:.8g}"
                return Status.INFEASIBLE, f"The bounds on {self.problem.name_of(entry)} cross at {where}."
            result = self.log.certified(point)
            for label, is_terminal, zero, there in self.crossings.within(last, point, result):
                if zero is not last:
                    if self.until and self.until(there):
                        return self._until(last, zero, there)
                    self.log.add(last := zero, there)
                self.log.mark_zero(label)
                if is_terminal:
                    return self._ended_early()
            if self.until and result and self.until(result):
                return self._until(last, point, result)
            # An event cannot be reported at a point that fails, and nothing is claimed beyond one that is missed.
            if result is None and point.marks and missed is None:
                missed = point.parameter
            if missed is not None and (point.has("target") and not result or self._are_apart(missed, point.parameter)):
                return (
                    Status.STALLED,
                    f"The curve reached {self._where(missed)}, but the certificate does not hold there.",
                )
            missed = None if result else missed
            if minima_only and not self._is_among_minima(last, point):
                return Status.STALLED, f"The minima end at {self._where(self.log.parameter)}."
            self.log.add(point, result)
            if minima_only and point.has("fold"):
                return Status.STALLED, f"The minima end at {self._where(self.log.parameter)}."
            if ending := self._ending(origin, point, steps):
                return ending
        return Status.STALLED, (
            f"The curve ends at {self._where(point.parameter)}: no step beyond it converges. The model may "
            "be undefined or not smooth there, or its active constraints may become dependent."
        )

    def _is_among_minima(self, last: Point, point: Point) -> bool:
        """Whether the step between them is. The inertia of a singular point says nothing."""
        was_minimum = self.log.is_minimum[-1] or last.has("branch")
        is_turn = point.has("fold") or point.has("branch") or (point.has("corner") and not last.has("branch"))
        return was_minimum and (is_turn or curve_of(point).is_minimum(point))

    def _where(self, parameter: float) -> str:
        return f"{self.name} = {parameter:.8g}"

    def _are_apart(self, parameter: float, other: float) -> bool:
        return abs(parameter - other) > AT_REST * self.length

    def _until(self, last: Point, point: Point, result: Result) -> Ending:
        """Ends at the first point of this step at which `until` holds."""
        first = [(point, result)]

        def clearance(trial: Point) -> float:
            if trial is last or trial is arrived:
                return 1.0 if trial is last else -1.0
            assert self.until
            found = self.log.certified(trial)
            if found and self.until(found):
                first.append((trial, found))
                return -1.0
            return 1.0

        arrived = point._replace(curve=last.curve, marks=())
        if not point.has("restart"):
            locate(last, arrived, clearance, bisect=True)
        self.log.add(*first[-1])
        return self._ended_early()

    def _ended_early(self) -> Ending:
        return Status.CONVERGED, f"Followed the curve from {self._where(self.origin)} until {self.log.parameter:.8g}."

    def _ending(self, origin: Point, point: Point, steps: float) -> Ending | None:
        curve, where = curve_of(point), self._where(point.parameter)
        if point.has("target"):
            message = f"Followed the curve from {self.name} = {self.origin:g} to {self.to:g}."
            return Status.CONVERGED, message + ("" if self.log.is_minimum[-1] else " It does not end at a minimum.")
        if point.has("return") and closes(origin._replace(z=_in_units_of(curve, origin)), point):
            return Status.STALLED, f"The curve is a closed loop that never reaches {self.name} = {self.to:g}."
        if (self.origin - point.parameter) / (self.to - self.origin) > DETOUR:
            return Status.STALLED, f"The curve turns back at a fold and has not turned again by {where}."
        if (entry := _runaway(origin, point)) is not None:
            name = self.problem.name_of(entry)
            if curve.sides[entry]:
                return Status.INFEASIBLE, (
                    f"The multiplier of {name} grows without bound at {where}: locally, the constraints "
                    "cannot be met beyond this value."
                )
            return Status.UNBOUNDED, f"{name} grows without bound at {where}."
        if steps > self.step_limit:
            return Status.LIMIT, f"Stopped at {where}, at the limit of {self.step_limit} steps."
        return None


def _in_units_of(curve: ParameterCurve, point: Point) -> Array:
    """Its z."""
    old, new = curve_of(point).system, curve.system
    values, multipliers, _, _ = curve_of(point).pairs(point.z)
    values = new.scaled(old.scaling.origins + old.scaling.units * values)
    return np.append(values + multipliers * old.multiplier_units / new.multiplier_units, point.parameter)


def _runaway(origin: Point, point: Point) -> int | None:
    """The entry that grows without bound while the parameter rests, if there is one."""
    if abs(point.tangent[-1]) * point.curve.weights(point.z)[-1] >= RUNAWAY**-0.5:
        return None
    sizes = np.abs(_in_units_of(curve_of(origin), point)[:-1]) / max(largest(origin.z[:-1]), 1.0)
    # A jump that meets no corner may still be curved, so it is followed for a while.
    is_ray = abs(point.tangent[-1]) == RESTING and sizes.max() > OUTGROWN
    if sizes.max() > RUNAWAY or (is_ray and gap_rates(point).min() >= -ZERO_RATE):
        return int(sizes.argmax())
    return None
