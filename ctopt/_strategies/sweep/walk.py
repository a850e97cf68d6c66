"""`sweep`: where the curve goes on, and where it ends."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays import largest, scatter
from ..._certificate.curvature import WEAK
from ..._kkt.scaling import choose_scaling
from ..._kkt.system import KKTSystem
from ..._problem.numbers import positive_number, real_number
from ..._problem.problem import Problem, require_problem
from ..._results.path import Path
from ..._results.records import Status
from ..._results.result import Result
from ..._results.verdict import certify_near
from ..._tracer.branches import branches_off, leaving_tangent
from ..._tracer.curve import Point, Tracking
from ..._tracer.events import closes, target
from ..._tracer.tracer import trace
from ..run import Callback, Halt, Run
from ..solve import find_point, read_warm_start
from .curve import ParameterCurve, curve_of
from .hops import hop, solve_nearby
from .log import Log

FIRST_STEP, LONGEST_STEP = 0.05, 0.125
STEPS = 5000  # a step that ends at a corner counts for a tenth
BACKWARD = 1e-10  # minima never move back by this share of the sweep, but by rounding error
DETOUR = 3.0  # how far the curve may go back beyond its start, in lengths of the sweep
RUNAWAY = 1e10  # an unknown that has grown by this factor, while the parameter rests, is on its way to infinity
# If so many corners in a row advance by less than a hop, the sweep hops. Each hop is twice as long as the last.
IDLE_CORNERS, FIRST_HOP, LONGEST_HOP = 20, 1e-3, 0.03


def sweep(
    problem: Problem,
    parameter: Any,
    to: float,
    *,
    max_step: float | None = None,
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
    """
    require_problem(problem, "sweep")
    index, to = problem._parameter_index(parameter), real_number("to", to)
    max_step = np.inf if max_step is None else positive_number("max_step", max_step)
    with Run(tol, max_time, progress, callback) as run:
        warm = None if warm_start is None else read_warm_start(problem, warm_start)
        first = find_point(problem, "auto", warm, run)
        system = KKTSystem(problem, choose_scaling(problem, first.x, solved=True))
        with run.stage("sweep", problem.p_names[index]) as recorder:
            log = Log(system, index, recorder)
            try:
                status, message = _Walk(system, index, to, log, run.tolerance, max_step).follow(first)
            except Halt as halt:
                status, message = halt.status, halt.message
        return log.path(status, message, run.tolerance)


class _Walk:
    def __init__(self, system: KKTSystem, index: int, to: float, log: Log, tolerance: float, max_step: float) -> None:
        self.system, self.problem, self.index, self.to = system, system.problem, index, to
        self.log, self.tolerance = log, tolerance
        self.name, self.origin = self.problem.p_names[index], float(self.problem.p[index])
        self.hop_share = FIRST_HOP
        self.tracking = Tracking(FIRST_STEP, min(LONGEST_STEP, max_step / (abs(to - self.origin) or 1.0)))
        self.step_limit = STEPS + round(abs(to - self.origin) / max_step)

    def follow(self, first: Result) -> tuple[Status, str]:
        if not first.success:
            return first.status, f"No starting point at {self.name} = {self.origin:g}. {first.message}"
        origin = ParameterCurve(self.system, self.index, self.to).point_at(first._iterate(), self.origin)
        if origin is None:
            return Status.INVALID_NUMBER, f"The derivative by {self.name} is not finite at the start."
        self.log.add(origin)
        if self.to == self.origin:
            return Status.CONVERGED, f"{self.name} is at {self.to:g} already."
        steps, point = 0.0, origin
        for point in self._points(origin):
            if (entry := curve_of(point).crossed_entry(point)) is not None:
                self.log.add(point._replace(marks=()))
                where = f"{self.name} = {round(point.parameter, 9) + 0:.8g}"
                return Status.INFEASIBLE, f"The bounds on {self.problem._name(entry)} cross at {where}."
            self.log.add(point)
            steps += 0.1 if point.has("corner") else 1
            if ending := self._ending(origin, point, steps):
                return ending
        return Status.STALLED, (
            f"The curve ends at {self.name} = {point.parameter:.8g}: no step beyond it converges. The model may "
            "be undefined or not smooth there, or its active constraints may become dependent."
        )

    def _points(self, origin: Point) -> Iterator[Point]:
        """The tracer's points, with a new run of it after each change of branch and each hop."""
        start: Point | None = origin
        while start is not None:
            last, idle, mark = start, 0, start.parameter
            points, start = trace(start, self.tracking, [target(self.to), target(self.origin, "return")]), None
            for point in points:
                minima = self.log.is_minimum[-1] and not point.has("target")
                if minima and point.has("branch") and (start := self._branch_of_minima(point)):
                    yield point._replace(tangent=leaving_tangent(point, start), arrival=point.tangent)
                    break
                if abs(point.parameter - mark) > self.hop_share * abs(self.to - self.origin):
                    idle, mark = 0, point.parameter
                idle += point.has("corner")
                if minima and self._doubtful(origin, last, point, idle) and (start := self._hop(last, point)):
                    break
                if not point.marks:
                    self.hop_share = FIRST_HOP
                yield (last := point)
            else:
                start = self._hop(last, last) if self.log.is_minimum[-1] else None
            if start is not None:
                yield start

    def _doubtful(self, origin: Point, last: Point, point: Point, idle: int) -> bool:
        """Among degenerate corners the curve may seem to fold, stall or run off where the minima in fact go on."""
        curve = curve_of(point)
        if curve.crossed_entry(point) is not None:
            return False
        if point.has("corner") and (point.has("fold") or point.inertia != 0 or idle == IDLE_CORNERS):
            return True
        # Without multipliers the cost has no say, and minima do turn back: those of a square system, for one.
        backward = (point.parameter - last.parameter) / (self.to - self.origin) < -BACKWARD
        return (backward and largest(curve.pairs(point.z).multipliers) > WEAK) or _runs_away(origin, point)

    def _hop(self, last: Point, point: Point) -> Point | None:
        """From the last point that was logged to a little beyond the one that is in doubt."""
        share = self.hop_share + abs((point.parameter - last.parameter) / (self.to - self.origin))
        landed = hop(last, self.to, share, self.tolerance)
        self.hop_share = min(2 * self.hop_share, LONGEST_HOP) if landed else FIRST_HOP
        return landed

    def _branch_of_minima(self, point: Point) -> Point | None:
        """A point on the other branch that is a minimum between here and the end of the sweep."""
        for other in branches_off(point, scatter(self.system.size)):
            ahead = (other.parameter - point.parameter) / (self.to - point.parameter)
            if other.inertia == 0 and 0 < ahead < 1:
                return other
        return None

    def _ending(self, origin: Point, point: Point, steps: float) -> tuple[Status, str] | None:
        curve, where = curve_of(point), f"{self.name} = {point.parameter:.8g}"
        if point.has("target"):
            at_end = self.problem.replace(p=curve.p(self.to)), curve.iterate(point.z), self.tolerance
            if point.has("hop") or certify_near(*at_end, self.system.scaling) or solve_nearby(*at_end):
                message = f"Followed the curve from {self.name} = {self.origin:g} to {self.to:g}."
                return Status.CONVERGED, message + ("" if self.log.is_minimum[-1] else " It does not end at a minimum.")
            return Status.STALLED, f"The curve reached {where}, but the certificate does not hold there."
        if closes(origin, point):
            return Status.STALLED, f"The curve is a closed loop that never reaches {self.name} = {self.to:g}."
        if (self.origin - point.parameter) / (self.to - self.origin) > DETOUR:
            return Status.STALLED, f"The curve turns back at a fold and has not turned again by {where}."
        if _runs_away(origin, point):
            entry = int(np.argmax(np.abs(point.z[:-1])))
            name = self.problem._name(entry)
            if curve.sides[entry]:
                return Status.INFEASIBLE, (
                    f"The multiplier of {name} grows without bound at {where}: locally, the constraints "
                    "cannot be met beyond this value."
                )
            return Status.UNBOUNDED, f"{name} grows without bound at {where}."
        if steps > self.step_limit:
            return Status.LIMIT, f"Stopped at {where}, at the limit of {self.step_limit} steps."
        return None


def _runs_away(origin: Point, point: Point) -> bool:
    grown = largest(point.z[:-1]) > RUNAWAY * max(largest(origin.z[:-1]), 1.0)
    return grown and abs(point.tangent[-1]) * point.curve.weights(point.z)[-1] < RUNAWAY**-0.5
