"""What every strategy reports to: the clock, the callback, the progress bar and the record of stages."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import nan
from numbers import Integral
from typing import Any

import numpy as np

from .._arrays import ROUNDING, Array, largest
from .._kkt.clock import Deadline, check_deadline, deadline
from .._kkt.system import Iterate
from .._problem.canonical import Canonical
from .._problem.numbers import positive_number, real_number
from .._results.records import Event, Halt, Progress, Stage, Status
from .._tally import NAMES, tally

Callback = Callable[[Progress], Any]

QUIET_SECONDS = 2.0  # a run shorter than this shows no bar unless one is asked for


class Run:
    """A context in which NumPy is silent about NaN, which the strategies handle themselves."""

    def __init__(
        self,
        tol: float = 1e-8,
        max_time: float | None = None,
        progress: bool | None = False,
        callback: Callback | None = None,
        began: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.tolerance = max(positive_number("tol", tol), ROUNDING)
        self._max_time = np.inf if max_time in (None, np.inf) else real_number("max_time", max_time)
        if self._max_time < 0:
            raise ValueError(f"max_time must not be negative, but it is {max_time}.")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, not {callback!r}.")
        if not (
            max_steps is None
            or (isinstance(max_steps, Integral) and not isinstance(max_steps, bool) and max_steps >= 0)
        ):
            raise ValueError(f"max_steps must be a whole number, from 0, not {max_steps!r}.")
        self._callback, self._max_steps, self.begun = callback, max_steps, 0
        self.problem: Canonical | None = None
        """The user's, whose cost and violation the bar shows."""
        self.latest: Callable[[], Iterate] | None = None
        """The point of that problem that the default method has reached, with its multipliers."""
        self._bar_after = QUIET_SECONDS if progress is None else 0.0 if progress else np.inf
        self._bar: Any = None
        self._errors = np.errstate(all="ignore")
        self._began = time.perf_counter() if began is None else began
        self.stages: list[Stage] = []
        self.steps = 0
        self._shown: list[tuple[Canonical, Callable[[Array], Array]]] = []

    def __enter__(self) -> "Run":
        self._errors.__enter__()
        self._work_before = tally.counts.copy()
        own = Deadline(self._began + self._max_time, self._out_of_time)
        self._outer_deadline = deadline.set(min(deadline.get(), own, key=lambda limit: limit.moment))
        return self

    def __exit__(self, *exception: Any) -> None:
        deadline.reset(self._outer_deadline)
        self._errors.__exit__(*exception)
        if self._bar is not None:
            self._bar.close()

    @property
    def seconds_left(self) -> float:
        return self._max_time - (time.perf_counter() - self._began)

    @property
    def counts(self) -> dict[str, int]:
        return dict(zip(NAMES, map(int, (tally.counts - self._work_before).tolist())))

    def _out_of_time(self) -> Halt:
        return Halt(Status.LIMIT, f"Stopped at max_time = {self._max_time:g} s.")

    def reach(self, latest: Callable[[], Iterate]) -> None:
        self.latest = self.latest if self._shown else latest

    def begin_step(self) -> None:
        """Raises Halt if none is left. Each of Newton's factorisations counts as one."""
        self.begun += 1
        self.check_steps(self.begun)

    def check_steps(self, wanted: int) -> None:
        if self._max_steps is not None and wanted > self._max_steps:
            raise Halt(Status.LIMIT, f"Stopped at max_steps = {self._max_steps}.")

    def report(self, stage: str, x: Array, f: float, p: float = nan) -> None:
        """Count a step. Raises Halt if the time is up or the callback says so."""
        self.steps += 1
        seconds = time.perf_counter() - self._began
        if seconds >= self._bar_after:
            self._draw(stage, x, f, p)
        if self._callback is not None and self._callback(Progress(stage, self.steps, seconds, x.copy(), f, p)):
            raise Halt(Status.STOPPED, "Stopped by the callback.")
        check_deadline()
        self.check_steps(self.steps + (self.latest is None))

    @contextmanager
    def stage(self, name: str, parameter: str) -> Iterator["Recorder"]:
        """Record a stage, which is kept however it ends."""
        recorder = Recorder(self, name)
        try:
            yield recorder
        finally:
            if recorder.p:
                p, x, f = np.array(recorder.p), np.array(recorder.x), np.array(recorder.f)
                self.stages.append(Stage(name, parameter, recorder.ending, p, x, f, tuple(recorder.events)))

    @contextmanager
    def on_behalf_of(self, problem: Canonical, whole: Callable[[Array], Array] | None = None) -> Iterator[None]:
        """While an auxiliary problem is solved, the stages show this one's variables and cost.

        `whole` gives them from the auxiliary variables. Without it, they are the first of those.
        """
        self._shown.append((problem, whole or (lambda x: x[: problem.x0.size])))
        try:
            yield
        finally:
            self._shown.pop()

    def shown(self, x: Array, f: float) -> tuple[Array, float]:
        if not self._shown:
            return x, f
        for _, whole in reversed(self._shown):
            x = whole(x)
        problem = self._shown[0][0]
        return x, problem.evaluator.first(x, problem.p, 1.0, 0.0)[0]

    def _draw(self, stage: str, x: Array, f: float, p: float) -> None:
        if self._bar is None:
            watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
            if self._bar_after > 0 and not watched:
                self._bar_after = np.inf
                return
            from tqdm import tqdm

            self._bar = tqdm(desc="ctopt", unit=" steps", initial=self.steps - 1, leave=False)
        words, problem = f"{stage}, cost {f * (self.problem.sense if self.problem else 1.0):.6g}", self.problem
        if problem and problem.lbg.size and np.isfinite(p):
            g = problem.evaluator.first(x, problem.p, 1.0, 0.0)[1]
            words += f", violation {largest(g - g.clip(problem.lbg, problem.ubg)):.1e}"
        self._bar.set_postfix_str(words, refresh=False)
        self._bar.update()


class Recorder:
    def __init__(self, run: Run, name: str) -> None:
        self._run, self._name = run, name
        self.ending = "was interrupted"
        self.p: list[float] = []
        self.x: list[Array] = []
        self.f: list[float] = []
        self.events: list[Event] = []

    def add(self, p: float, x: Array, f: float, report: bool = True) -> None:
        """A last point that is already certified is not reported: nothing should stop the run there."""
        x, f = self._run.shown(x, f)
        self.p.append(p)
        self.x.append(x)
        self.f.append(f)
        if report and len(self.p) > 1:
            self._run.report(self._name, x, f, p)

    def mark(self, kind: str, name: str, iterate: Iterate) -> Event:
        """An event at the point added last."""
        self.events.append(Event(kind, name, self.p[-1], self.f[-1], len(self.p) - 1, *iterate))
        return self.events[-1]
