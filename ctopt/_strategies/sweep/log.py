"""Gathering the points of a sweep into a Path."""

import numpy as np

from ..._arrays import Array
from ..._kkt.system import KKTSystem
from ..._results.path import Path
from ..._results.records import Status
from ..._tracer.cubics import end_slopes
from ..._tracer.curve import Point
from ..run import Recorder
from .curve import curve_of
from .hops import solve_nearby


class Log:
    def __init__(self, system: KKTSystem, index: int, recorder: Recorder) -> None:
        self._system, self._index, self._recorder = system, index, recorder
        self._rows: list[Array] = []
        self._bends: list[Array] = []
        self.is_minimum: list[bool] = []
        self._last: Point | None = None

    def add(self, point: Point) -> None:
        curve, last = curve_of(point), self._last
        iterate = curve.iterate(point.z)
        row = np.concatenate((*iterate, point.z[-1:]))
        if last is not None:
            chord = row - self._rows[-1]
            slopes = [curve_of(last).unscaled_rate(*end) for end in zip((last.z, point.z), end_slopes(last, point))]
            self._bends.append(np.zeros((2, row.size)) if point.has("hop") else np.array(slopes) - chord)
            if last.has("branch") or (last.has("fold") and not last.has("corner")):
                self.is_minimum[-1] = point.inertia == 0  # the inertia of a singular point says nothing
        self._rows.append(row)
        self.is_minimum.append(point.inertia == 0 or point.has("hop"))
        self._last = point
        f = self._system.evaluator.first(iterate.x, curve.p(point.parameter), 1.0, 0.0)[0]
        try:
            self._recorder.add(point.parameter, iterate.x, f)
        finally:  # a run that is stopped here keeps the events of its last point
            for kind, which in point.marks:
                if kind in ("corner", "fold", "branch"):
                    self._recorder.mark(*(curve.corner_event(which) if kind == "corner" else (kind, "")), iterate)

    def path(self, status: Status, message: str, tolerance: float) -> Path:
        problem, n = self._system.problem, self._system.variables
        width = n + self._system.size + 1
        rows = np.array(self._rows).reshape(-1, width)
        return Path(
            status=status,
            message=message,
            parameter=problem.p_names[self._index],
            p=rows[:, -1],
            x=rows[:, :n].clip(problem.lbx, problem.ubx) if not problem._moving_bounds else rows[:, :n],
            f=np.array(self._recorder.f),
            lam_x=rows[:, n : 2 * n],
            lam_g=rows[:, 2 * n : -1],
            is_minimum=np.array(self.is_minimum, dtype=bool),
            events=tuple(self._recorder.events),
            x_names=problem.x_names,
            tol=tolerance,
            _start=problem.p,
            _parameter_index=self._index,
            _bends=np.array(self._bends).reshape(-1, 2, width),
            _problem=problem,
            _scaling=self._system.scaling,
            _solve_nearby=solve_nearby,
        )
