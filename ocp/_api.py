"""`Model`, which joins the modelling vocabulary to the verbs."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

import ctopt

from ._arrays import Array
from ._curves import envelopes, searches, sweeps
from ._model.builder import Builder
from ._model.expressions import Sealed
from ._model.numbers import number, positive
from ._model.options import Free
from ._model.statement import Statement
from ._solution.path import Path
from ._solution.solution import Solution
from ._solving.checks import checked
from ._solving.choosing import chosen
from ._solving.discretisation import Discretisation, parameter_name
from ._solving.plan import Plan
from ._solving.solved import MESH_TOL, Settings, Solved
from ._solving.starts import Start
from ._solving.verbs import finished, from_guesses
from ._solving.warm import resume
from ._transcription.elements import Elements
from ._transcription.mesh import DEGREE


class Model(Builder):
    """An optimal-control problem from `t0` to `tf`, which is a number or `Free`. With phases, `tf` may be left out.

    In the verbs, `intervals` fixes an even mesh in each phase, and `mesh` one with edges at the times given.
    Either may be a dict by phase. Without both, the mesh adapts until the error estimate is within `mesh_tol`.
    `degree` is that of the states' polynomials, which a mesh that adapts may raise. `p` is a dict of parameter
    values for this call alone, and `guess` an earlier solution that replaces the guesses of the names it has.
    """

    def __init__(self, tf: float | Free | None = None, *, t0: float = 0.0) -> None:
        self._compiled: tuple[int, Elements] | None = None
        self._kept: Discretisation | None = None
        """That of the last solve on a fixed mesh, for a warm start that brings none."""
        super().__init__(tf, t0=t0)

    def transcribe(
        self,
        intervals: Any = None,
        *,
        mesh: Any = None,
        degree: int = DEGREE,
        p: Any = None,
        guess: Solution | None = None,
    ) -> ctopt.Problem:
        """The NLP on the first mesh, with the guesses as its start."""
        return self._start(self._plan(intervals, mesh, degree), p, guess).discretise().problem

    def solve(
        self,
        method: Any = "auto",
        *,
        intervals: Any = None,
        mesh: Any = None,
        mesh_tol: float | None = None,
        degree: int = DEGREE,
        p: Any = None,
        guess: Solution | None = None,
        warm_start: Solution | ctopt.Result | dict[str, Any] | None = None,
        shift: float = 0.0,
        x0: Any = None,
        tol: float = 1e-8,
        max_time: float | None = None,
        max_steps: int | None = None,
        progress: bool | None = None,
        callback: Any = None,
    ) -> Solution:
        """Solve, with `ctopt.solve`'s keywords. A `warm_start` brings its mesh and its multipliers.

        With a `shift`, that solution is first moved on by so much time, and its end is held.
        """
        if (shift := number(shift, "shift")) < 0:
            raise ValueError(f"shift must not be negative, but it is {shift:g}.")
        if shift and not isinstance(warm_start, Solution | None):
            raise TypeError(f"shift needs a Solution as warm_start, not {type(warm_start).__name__}.")
        plan = self._plan(intervals, mesh, degree)
        settings = _settings(plan, mesh_tol, max_time, tol=tol, progress=progress, callback=callback)
        settings.max_steps = max_steps
        if isinstance(warm_start, Solution) and warm_start._relaxed is not None:
            warm_start = warm_start.relaxed
        solved = self._solve(method, plan, p, guess, warm_start, x0, settings, shift)
        self._kept = solved.discretisation if solved.discretisation.plan and not settings.mesh_tol else self._kept
        return Solution(chosen(solved, settings), Solution(solved)) if self._draft.choices else Solution(solved)

    def sweep(
        self,
        parameter: Any,
        to: float,
        *,
        max_step: float | None = None,
        until: Callable[[Solution], Any] | None = None,
        intervals: Any = None,
        mesh: Any = None,
        mesh_tol: float | None = None,
        degree: int = DEGREE,
        p: Any = None,
        guess: Solution | None = None,
        warm_start: Solution | None = None,
        tol: float = 1e-8,
        max_time: float | None = None,
        progress: bool | None = None,
        callback: Any = None,
    ) -> Path:
        """The curve of solutions as `parameter` goes from its present value to `to`, as `ctopt.sweep` finds it.

        `until` gets the Solution at each point, and the sweep ends where it first returns true.
        """
        self._refuse_choices("sweep")
        plan = self._plan(intervals, mesh, degree)
        settings = _settings(plan, mesh_tol, max_time, tol=tol, progress=progress, callback=callback)
        name, to = parameter_name(self._symbols, parameter), number(to, "to")
        if until is not None and not callable(until):
            raise TypeError(f"until must be a function of a Solution, not {until!r}.")
        first = self._solve("auto", plan, p, guess, warm_start, None, settings)
        start = self._start(plan, p, guess, settings)
        stop = None if until is None else lambda solved: until(Solution(solved))
        return self._path(sweeps.sweep(first, start, name, to, max_step, stop, settings), first, settings)

    def envelope(
        self,
        parameter: Any,
        to: float,
        max_time: float | None = None,
        seed: int = 0,
        executor: Executor | None = None,
        *,
        intervals: Any = None,
        mesh: Any = None,
        mesh_tol: float | None = None,
        degree: int = DEGREE,
        p: Any = None,
        guess: Solution | None = None,
        tol: float = 1e-8,
        progress: bool | None = None,
        callback: Any = None,
    ) -> Path:
        """The best solution found for each value of `parameter`. The search runs on the first mesh, as `explore`'s."""
        self._refuse_choices("envelope")
        plan = self._plan(intervals, mesh, degree)
        settings = _settings(plan, mesh_tol, max_time, tol=tol, progress=progress, callback=callback)
        name, to = parameter_name(self._symbols, parameter), number(to, "to")
        return self._path(
            *envelopes.envelope(self._start(plan, p, guess, settings), name, to, seed, executor, settings), settings
        )

    def explore(
        self,
        max_time: float | None = None,
        seed: int = 0,
        executor: Executor | None = None,
        *,
        intervals: Any = None,
        mesh: Any = None,
        mesh_tol: float | None = None,
        degree: int = DEGREE,
        p: Any = None,
        guess: Solution | None = None,
        tol: float = 1e-8,
        progress: bool | None = None,
        callback: Any = None,
    ) -> list[Solution]:
        """Distinct solutions, best first. The search runs on the first mesh, and each is then refined."""
        self._refuse_choices("explore")
        plan = self._plan(intervals, mesh, degree)
        settings = _settings(plan, mesh_tol, max_time, tol=tol, progress=progress)
        found = searches.explore(self._start(plan, p, guess, settings).discretise(), settings, seed, executor, callback)
        return [Solution(solved) for solved in found]

    def compare(
        self,
        method: Any = "auto",
        *,
        intervals: Any = None,
        mesh: Any = None,
        mesh_tol: float | None = None,
        degree: int = DEGREE,
        p: Any = None,
        guess: Solution | None = None,
        **options: Any,
    ) -> Any:
        """`ctopt.compare` on one transcription, from the guesses: on `intervals`, or else the adapted mesh."""
        self._refuse_choices("compare")
        plan = self._plan(intervals, mesh, degree)
        start, settings = self._start(plan, p, guess), _settings(plan, mesh_tol, options.get("max_time"))
        if settings.mesh_tol is None and self._elements().statement.timing.is_plain:
            discretisation = start.discretise()
        else:
            discretisation = start.on(from_guesses(start, "auto", replace(settings, finds_arcs=False)).mesh)
        report = ctopt.compare(discretisation.problem, method=discretisation.method(method), **options)
        if report.result.success and not (judged := checked(Solved.of(discretisation, report.result))).success:
            result = replace(report.result, status=judged.status, message=judged.message)
            return replace(report, result=result, agree=False, verdict=judged.message)
        return report

    def __getstate__(self) -> Sealed:
        return Sealed(self.__dict__ | {"_compiled": None, "_kept": None})

    def _solve(
        self, method: Any, plan: Plan, p: Any, guess: Any, warm: Any, x0: Any, settings: Settings, shift: float = 0.0
    ) -> Solved:
        if not isinstance(warm, Solution):
            if (
                warm is not None
                and not settings.mesh_tol
                and (kept := self._kept_for(plan, values := self._draft.p(p)))
            ):
                return finished(settings.solve(kept, method, x0=x0, p=values, warm_start=warm), settings)
            return from_guesses(self._start(plan, p, guess, settings), method, settings, x0, warm)
        old = warm._discretisation
        if old is None or old.collocation.elements is not self._elements():
            start = self._start(plan, p, warm, settings)
            if (
                old := start.adopt(warm._trajectory.layout, warm._anchor, warm.result)
            ) is None:  # the model has changed shape
                return from_guesses(start, method, settings, x0)
        solved = resume(old, warm.result, plan, self._draft.p(p), method, settings, x0, shift)
        if not settings.mesh_tol or method != "auto":
            return finished(solved, settings)
        start = self._start(plan, p, guess, settings)
        if solved.status == ctopt.Status.INFEASIBLE and solved.result.stages:  # the mesh of another may be to blame
            return from_guesses(start, method, settings)
        return finished(solved, settings, start)

    def _refuse_choices(self, verb: str) -> None:
        for name in self._draft.choices:
            raise ValueError(
                f"{verb} needs controls that vary freely, but {name} has values. Give it bounds instead, or use solve."
            )

    def _kept_for(self, plan: Plan, p: Array) -> Discretisation | None:
        """The last one, if a fresh one would have the same mesh."""
        kept = self._kept
        if kept is None or kept.collocation.elements is not self._elements() or kept.plan != plan:
            return None
        timeline = kept.mesh.timeline
        is_same = np.array_equal(
            kept.constants(kept.problem.x0, p)[~timeline.is_variable], timeline.constants[~timeline.is_variable]
        )
        return kept if is_same and kept.statement.timing.keeps_order else None

    def _path(self, curve: sweeps.Curve, first: Solved | None, settings: Settings) -> Path:
        return Path(curve, first, self._draft.sense, settings.mesh_tol)

    def _elements(self) -> Elements:
        if self._compiled is None or self._compiled[0] != self._draft.revision:
            self._compiled = self._draft.revision, Elements(Statement(self._draft))
        return self._compiled[1]

    def _plan(self, intervals: Any, mesh: Any, degree: int) -> Plan:
        return Plan.read(self._draft.schedule.names, intervals, mesh, degree)

    def _start(
        self,
        plan: Plan,
        p: Any,
        guess: Solution | None,
        settings: Settings | None = None,
        elements: Elements | None = None,
    ) -> Start:
        if not isinstance(guess, Solution | None):
            raise TypeError(f"guess must be an earlier solution, not {type(guess).__name__}.")
        guesses, deadline = self._draft.guesses_by_phase(guess), settings.deadline if settings else inf
        return Start(elements or self._elements(), plan, self._draft.p(p), guesses, deadline)


def _settings(plan: Plan, mesh_tol: float | None, max_time: float | None, **options: Any) -> Settings:
    """With both a mesh and `mesh_tol`, the mesh adapts from that one."""
    if mesh_tol is None:
        return Settings(None if plan.is_given else MESH_TOL, max_time, options)
    return Settings(positive(mesh_tol, "mesh_tol"), max_time, options)
