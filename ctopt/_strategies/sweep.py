"""Following a KKT point as one of the problem's parameters moves."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import Array, largest
from .._kkt.curves import KKTCurve
from .._kkt.newton import unknowns_at
from .._kkt.pairs import sides_of
from .._kkt.scaling import choose_scaling, scatter
from .._kkt.system import Jacobian, KKTSystem
from .._problem.numbers import real_number
from .._problem.problem import Problem, require_problem
from .._results.path import Path
from .._results.records import Status
from .._results.result import Result
from .._results.verdict import certify_near
from .._tracer.branches import branches_off, leaving_tangent
from .._tracer.corners import settle
from .._tracer.corrector import parameter_axis, start
from .._tracer.cubics import end_slopes
from .._tracer.curve import Point, Tracking
from .._tracer.events import closes, target
from .._tracer.linear import Bordered
from .._tracer.tracer import trace
from .run import Callback, Halt, Recorder, Run
from .solve import find_point, read_warm_start

TRACKING = Tracking(first_step=0.02, longest_step=0.1)
PLAIN_STEPS = 5000  # the limit on steps, not counting those that end at a corner
DETOUR = 3.0  # how far the curve may go back beyond its start, in lengths of the sweep
RUNAWAY = 1e10  # a scaled unknown that has grown by this factor is on its way to infinity


def sweep(
    problem: Problem,
    parameter: Any,
    to: float,
    *,
    warm_start: Any = None,
    tol: float = 1e-8,
    max_time: float | None = None,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Path:
    """The curve of KKT points as `parameter`, a symbol or a name, goes from its present value to `to`.

    The curve starts at the point that `solve` finds. It goes round folds, and where minima turn into
    saddles at a branch point it goes on along minima. If it ends early it comes back as far as it got.
    """
    require_problem(problem, "sweep")
    index, to = problem._parameter_index(parameter), real_number("to", to)
    with Run(tol, max_time, progress, callback) as run:
        warm = None if warm_start is None else read_warm_start(problem, warm_start)
        first = find_point(problem, "auto", warm, run)
        walk = _Walk(problem, index, to, first, run)
        with run.stage("sweep", problem.p_names[index]) as recorder:
            try:
                status, message = walk.follow(recorder)
            except Halt as halt:
                status, message = halt.status, halt.message
        return walk.path(recorder, status, message)


class ParameterCurve(KKTCurve):
    def __init__(self, system: KKTSystem, unknowns: Array, index: int, to: float) -> None:
        self._index = index
        self._direction = np.eye(1, system.problem.p.size, index).ravel()
        self._moved: tuple[float, Array, Array] = np.nan, unknowns, unknowns
        self.system = system
        origin = system.problem.p[index]
        (lower, upper), (last_lower, last_upper) = self.limits(origin), self.limits(to)
        cornered = (lower < upper) | (last_lower != last_upper)
        super().__init__(system, sides_of(unknowns, lower, upper), cornered, abs(to - origin) or 1.0)

    def p(self, parameter: float) -> Array:
        p = self.system.problem.p.copy()
        p[self._index] = parameter
        return p

    def limits(self, parameter: float) -> tuple[Array, Array]:
        if not self.system.problem._moving_bounds:
            return self.system.lower, self.system.upper
        lower, upper = self._moving(parameter)[0]
        return lower, upper

    def residual(self, z: Array) -> Array:
        return self.system.residual(*self.pairs(z)[:2], p=self.p(z[-1]))

    def linearize(self, z: Array) -> Bordered:
        pairs, p = self.pairs(z), self.p(z[-1])
        jacobian = Jacobian(self.system, self.system.matrix(*pairs[:2], p=p), pairs)
        column = self.system.parameter_rate(pairs, p, self._direction)
        if self.system.problem._moving_bounds:
            forced = self.forced_rates(z[-1])
            column += jacobian.response(forced, -forced)
        return Bordered(jacobian, column)

    def forced_rates(self, parameter: float) -> Array:
        """The rate at which moving limits carry the values of the active entries."""
        if not self.system.problem._moving_bounds:
            return np.zeros(self.sides.size)
        lower_rate, upper_rate = self._moving(parameter)[1]
        return np.where(self.sides < 0, lower_rate, upper_rate * (self.sides > 0))

    def unscaled_rate(self, z: Array, change: Array) -> Array:
        """The change of (x, lam_x, lam_g, p) for a small change of z."""
        system, free = self.system, self.sides == 0
        values = change[:-1] * free + change[-1] * self.forced_rates(z[-1])
        x = (values * system.scaling.units)[: system.variables]
        return np.concatenate((x, (change[:-1] - values) * system.multiplier_units, change[-1:]))

    def _moving(self, parameter: float) -> tuple[Array, Array]:
        if self._moved[0] != parameter:
            limits, jacobian = self.system.problem._moving_limits(self.p(parameter))
            rates = (jacobian @ self._direction).reshape(2, -1) / self.system.scaling.units
            self._moved = parameter, self.system.scaled(limits.reshape(2, -1)), rates
        return self._moved[1:]


class _Walk:
    """One sweep: decides where the curve goes on and where it ends, and gathers the Path."""

    def __init__(self, problem: Problem, index: int, to: float, first: Result, run: Run) -> None:
        self.problem, self.index, self.to, self.first, self.run = problem, index, to, first, run
        self.name, self.origin = problem.p_names[index], float(problem.p[index])
        self.system = KKTSystem(problem, choose_scaling(problem, first.x))
        self.rows: list[Array] = []
        self.bends: list[Array] = []
        self.is_minimum: list[bool] = []
        self.last: Point | None = None

    def follow(self, recorder: Recorder) -> tuple[Status, str]:
        if not self.first.success:
            return (
                self.first.status,
                f"No starting point at {self.name} = {self.origin:g}. {self.first.message}",
            )
        unknowns = unknowns_at(self.system, self.first._iterate())
        curve = ParameterCurve(self.system, unknowns, self.index, self.to)
        z = np.append(unknowns, self.origin)
        origin = start(curve, z, np.copysign(1.0, self.to - self.origin) * parameter_axis(z.size))
        if origin is None:
            return Status.INVALID_NUMBER, f"The derivative by {self.name} is not finite at the start."
        origin = settle(origin)
        self._record(origin, recorder)
        if self.to == self.origin:
            return Status.CONVERGED, f"{self.name} is at {self.to:g} already."
        steps = 0.0
        for point in self._points(origin):
            self._record(point, recorder)
            steps += 0.02 if point.has("corner") else 1
            if ending := self._ending(origin, point, steps):
                return ending
        return Status.STALLED, (
            f"The curve ends at {self.name} = {recorder.p[-1]:.8g}: no step beyond it converges. The model may "
            "be undefined or not smooth there, or its active constraints may become dependent."
        )

    def _points(self, point: Point) -> Iterator[Point]:
        """The tracer's points, changing branch where that keeps to minima."""
        watches = [target(self.to), target(self.origin, "return")]
        beyond: Point | None = point
        while beyond is not None:
            points, beyond = trace(beyond, TRACKING, watches), None
            for point in points:
                if point.has("branch") and self.is_minimum[-1] and not point.has("target"):
                    beyond = self._branch_of_minima(point)
                if beyond is None:
                    yield point
                    continue
                yield point._replace(tangent=leaving_tangent(point, beyond), arrival=point.tangent)
                yield beyond
                break

    def _branch_of_minima(self, point: Point) -> Point | None:
        """A point on the other branch that is a minimum between here and the end of the sweep."""
        for other in branches_off(point, scatter(self.system.size)):
            ahead = (other.parameter - point.parameter) / (self.to - point.parameter)
            if other.inertia == 0 and 0 < ahead < 1:
                return other
        return None

    def _ending(self, origin: Point, point: Point, steps: float) -> tuple[Status, str] | None:
        where = f"{self.name} = {point.parameter:.8g}"
        assert isinstance(point.curve, ParameterCurve)
        if point.has("target"):
            at_end = self.problem.replace(p=point.curve.p(self.to))
            if certify_near(at_end, point.curve.iterate(point.z), self.run.tolerance, self.system.scaling):
                return (
                    Status.CONVERGED,
                    f"Followed the curve from {self.name} = {self.origin:g} to {self.to:g}.",
                )
            return Status.STALLED, f"The curve reached {where}, but the certificate does not hold there."
        if closes(origin, point):
            return Status.STALLED, f"The curve is a closed loop that never reaches {self.name} = {self.to:g}."
        if (self.origin - point.parameter) / (self.to - self.origin) > DETOUR:
            return Status.STALLED, f"The curve turns back at a fold and has not turned again by {where}."
        lower, upper = point.curve.limits(point.parameter)
        if np.any(lower > upper + 1e-9):
            name = self.problem._name(int(np.argmax(lower - upper)))
            return Status.INFEASIBLE, f"The bounds on {name} have crossed at {where}."
        if largest(point.z[:-1]) > RUNAWAY * max(largest(origin.z[:-1]), 1.0):
            entry = int(np.argmax(np.abs(point.z[:-1])))
            name = self.problem._name(entry)
            if point.curve.sides[entry]:
                return Status.INFEASIBLE, (
                    f"The multiplier of {name} grows without bound at {where}: locally, the constraints "
                    "cannot be met beyond this value."
                )
            return Status.UNBOUNDED, f"{name} grows without bound at {where}."
        if steps > PLAIN_STEPS:
            return Status.LIMIT, f"Stopped at {where} after {PLAIN_STEPS} steps."
        return None

    def _record(self, point: Point, recorder: Recorder) -> None:
        curve, last = point.curve, self.last
        assert isinstance(curve, ParameterCurve)
        iterate = curve.iterate(point.z)
        row = np.concatenate((*iterate, point.z[-1:]))
        if last is not None:
            assert isinstance(last.curve, ParameterCurve)
            slopes = zip((last.z, point.z), end_slopes(last, point))
            self.bends.append(np.array([last.curve.unscaled_rate(*slope) for slope in slopes]) - (row - self.rows[-1]))
            if last.has("branch") or (last.has("fold") and not last.has("corner")):
                self.is_minimum[-1] = point.inertia == 0  # the inertia of a singular point says nothing
        self.rows.append(row)
        self.is_minimum.append(point.inertia == 0)
        self.last = point
        f = self.system.evaluator.first(iterate.x, curve.p(point.parameter), 1.0, 0.0)[0]
        try:
            recorder.add(point.parameter, iterate.x, f)
        finally:
            for kind, which in point.marks:
                if kind in ("corner", "fold", "branch"):
                    recorder.mark(*(curve.corner_event(which) if kind == "corner" else (kind, "")), iterate)

    def path(self, recorder: Recorder, status: Status, message: str) -> Path:
        n, width = self.system.variables, self.system.variables + self.system.size + 1
        rows = np.array(self.rows).reshape(-1, width)
        return Path(
            status=status,
            message=message,
            parameter=self.name,
            p=rows[:, -1],
            x=rows[:, :n],
            f=np.array(recorder.f),
            lam_x=rows[:, n : 2 * n],
            lam_g=rows[:, 2 * n : -1],
            is_minimum=np.array(self.is_minimum, dtype=bool),
            events=tuple(recorder.events),
            x_names=self.problem.x_names,
            tol=self.run.tolerance,
            _start=self.problem.p,
            _parameter_index=self.index,
            _bends=np.array(self.bends).reshape(-1, 2, width),
            _problem=self.problem,
            _scaling=self.system.scaling,
        )
