"""The settings of a verb, and a result together with its mesh."""

import re
import time
from dataclasses import dataclass, field, replace
from math import inf
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

import ctopt

from .._accuracy.effects import cost_scale
from .._arrays import Array
from .._transcription.mesh import Mesh
from .._transcription.trajectory import Trajectory
from .._transcription.transfer import Transfer
from .discretisation import Discretisation
from .faults import conflict, with_measured_start
from .pieces import Pieces

MESH_TOL = 1e-6
KINK_PATIENCE = 15  # steps without progress, after which a kink is taken to be the cause
HELD_PATIENCE = 20  # and after which a solve with its segments held open is dropped, as that may be infeasible
PROGRESS = 0.1  # the share of the default method's s that is left after clear progress
NEAR = 1e-3  # below this s the cost means something, and a fall by this share of it is progress too


@dataclass
class Settings:
    """`mesh_tol` is None on a fixed mesh. `options` are those that all of ctopt's verbs take."""

    mesh_tol: float | None
    max_time: float | None = None
    options: dict[str, Any] = field(default_factory=dict)
    finds_arcs: bool = True
    max_steps: int | None = None
    steps: int = 0
    """Those that the solves so far have taken."""
    was_stopped: bool = False
    """By the callback."""
    began: float = field(default_factory=lambda: time.perf_counter())

    def keywords(self) -> dict[str, Any]:
        """For the next call of ctopt, with the time that is left. An invalid limit is left for ctopt to refuse."""
        limit = self.max_time
        if isinstance(limit, Real) and float(limit) > 0:
            limit = max(float(limit) - (time.perf_counter() - self.began), 0.0)
        return self.options | {"max_time": limit}

    def solve(self, discretisation: Discretisation, method: Any, patience: float = inf, **start: Any) -> "Solved":
        """It is given up if neither its error nor its cost falls in `patience` steps.

        With kinks in the controls, it is solved piece by piece if it starts on one, or makes no progress.
        """
        is_plain = method not in ("auto", "simultaneous") or "problem" in start or not discretisation.statement.kinks
        if is_plain or not (pieces := Pieces(discretisation, start.get("p"))).places.size:
            return self._once(discretisation, method, patience, **start)
        warm, last = start.get("warm_start"), None
        warm = {"x": warm.x, "lam_x": warm.lam_x, "lam_g": warm.lam_g} if isinstance(warm, ctopt.Result) else warm
        if not (isinstance(warm, dict) and start.get("x0") is None and pieces.are_met_by(np.ravel(warm.get("x", ())))):
            last = self._once(discretisation, method, min(patience, KINK_PATIENCE), **start)
            if last.success or self.is_halted or last.status is ctopt.Status.INVALID_NUMBER:
                return last
            warm = warm if isinstance(warm, dict) and "x" in warm else {"x": last.result.x}

        def smooth(problem: ctopt.Problem, **own: Any) -> ctopt.Result:
            calls.append(self._once(discretisation, "simultaneous", patience, problem=problem, **own))
            return calls[-1].result

        calls = [last] if last else []
        result = pieces.solve(smooth, warm, lambda: self.keywords()["max_time"])
        solved = next((own for own in calls if own.result is result), Solved.of(discretisation, result))
        if last and solved.status is ctopt.Status.STALLED:  # the kinks may not have been the trouble
            return self._once(discretisation, method, patience, **start) if last.was_given_up else last
        stages = tuple(stage for own in calls for stage in own.result.stages)
        counts = {name: sum(own.result.counts.get(name, 0) for own in calls) for name in result.counts}
        return solved._replace(result=replace(result, stages=stages, counts=counts))

    def _once(self, discretisation: Discretisation, method: Any, patience: float, **start: Any) -> "Solved":
        keywords, problem = self.keywords(), start.pop("problem", discretisation.problem)
        callback, given_up, mark, cost, marked_at = keywords.get("callback"), False, 1.0, inf, 0

        def watch(progress: ctopt.Progress) -> bool:
            nonlocal given_up, mark, cost, marked_at
            self.was_stopped = self.was_stopped or bool(callback and callback(progress))
            if progress.stage != "least violation":
                if progress.p < PROGRESS * mark:
                    mark, cost, marked_at = progress.p, progress.f, progress.step
                elif progress.p < NEAR and progress.f < cost - NEAR * abs(cost):
                    cost, marked_at = progress.f, progress.step
            given_up = not self.was_stopped and progress.step - marked_at >= patience
            return self.was_stopped or given_up

        if callable(callback) or (callback is None and patience < inf):
            keywords["callback"] = watch
        keywords |= start | {"method": discretisation.method(method), "max_steps": self._steps_left}
        result = ctopt.solve(problem, **keywords)
        is_at_once = (
            result.status is ctopt.Status.INFEASIBLE and not result.stages and problem is discretisation.problem
        )
        if is_at_once and (eased := with_measured_start(discretisation, result)):
            result = ctopt.solve(eased, **keywords)
        is_out_of_steps = self.max_steps is not None and result.status is ctopt.Status.LIMIT and not self.is_spent
        self.steps = self.max_steps or 0 if is_out_of_steps else self.steps + result.steps
        solved = Solved.of(discretisation, result)
        if result.status is ctopt.Status.INFEASIBLE and result.stages:
            solved = solved._replace(message=conflict(discretisation, result) or result.message)
        if given_up and not solved.success:
            message = f"The solve was given up after {patience:g} steps without progress."
            return solved.failing(ctopt.Status.LIMIT, message)._replace(was_given_up=True)
        return solved._replace(message=self.worded(solved.message))

    def worded(self, message: str) -> str:
        """With the user's limit in place of the part of it that a call of ctopt had."""
        message = re.sub(r"max_steps = \d+", f"max_steps = {self.max_steps}", message)
        return re.sub(r"max_time = \S+ s", lambda _: f"max_time = {self.max_time:g} s", message)

    @property
    def stop(self) -> str:
        """The sentence that names the limit that has been reached."""
        limit = f"max_steps = {self.max_steps}" if self._steps_left == 0 else f"max_time = {self.max_time:g} s"
        return f"Stopped at {limit}."

    @property
    def _steps_left(self) -> int | None:
        """An invalid limit is left for ctopt to refuse."""
        return max(self.max_steps - self.steps, 0) if self.max_steps and self.steps else self.max_steps

    @property
    def deadline(self) -> float:
        return self.began + float(self.max_time) if isinstance(self.max_time, Real) else inf

    @property
    def is_spent(self) -> bool:
        return bool(self.keywords()["max_time"] == 0 or self._steps_left == 0)

    @property
    def is_halted(self) -> bool:
        """By the clock or by the callback."""
        return self.is_spent or self.was_stopped


class Solved(NamedTuple):
    """The status and the message are the result's, unless the mesh or the model has more to say."""

    discretisation: Discretisation
    result: ctopt.Result
    status: ctopt.Status
    message: str
    error: float | None = None
    """The estimate, if it has been made."""
    was_given_up: bool = False
    """Whether the solve was stopped for its slow progress, and might yet succeed."""
    errors: Array | None = None
    """Those of the intervals, if a sweep may start from here and need not estimate them again."""

    @classmethod
    def of(cls, discretisation: Discretisation, result: ctopt.Result) -> "Solved":
        return cls(discretisation, result, result.status, result.message)

    @property
    def success(self) -> bool:
        return self.status == ctopt.Status.CONVERGED

    @property
    def mesh(self) -> Mesh:
        return self.discretisation.mesh

    @property
    def trajectory(self) -> Trajectory:
        return self.discretisation.trajectory_of(self.result)

    @property
    def cost_scale(self) -> float:
        return cost_scale(self.discretisation.collocation, self.result)

    @property
    def is_saddle(self) -> bool:
        return self.result.kind in (ctopt.Kind.SADDLE, ctopt.Kind.MAXIMUM)

    def with_parameter(self, name: str, value: float) -> Array:
        """All parameters, with this one changed."""
        return np.where(
            np.arange(self.result.p.size) == self.discretisation.problem.p_names.index(name), value, self.result.p
        )

    def failing(self, status: ctopt.Status, message: str) -> "Solved":
        return self._replace(status=status, message=message, was_given_up=False)

    def on(self, mesh: Mesh, settings: Settings, patience: float = inf, opening: float = 0.0) -> "Solved":
        """Solved again on another mesh. A point that is no minimum is followed by Newton's method alone.

        A solve with limited `patience` has an alternative, and so gets no second starts. With an `opening`, it starts
        from the solution in which no segment shrinks below that length, if there is one.
        """
        other, warm, transfer = self.discretisation.moved_to(mesh, self.result)
        if opening and not self.is_saddle:
            held = settings.solve(other, "simultaneous", HELD_PATIENCE, problem=other.opened(opening), warm_start=warm)
            warm |= {key: getattr(held.result, key) for key in ("x", "lam_x", "lam_g") if held.success}
        method = "newton" if self.is_saddle else "auto" if patience == inf else "simultaneous"
        solved = settings.solve(other, method, patience, warm_start=warm)
        stages = (*self._stages_after(transfer), *solved.result.stages)
        counts = {name: count + self.result.counts.get(name, 0) for name, count in solved.result.counts.items()}
        return solved._replace(result=replace(solved.result, stages=stages, counts=counts))

    def _stages_after(self, transfer: Transfer) -> list[ctopt.Stage]:
        """The earlier stages in terms of the new mesh, so that the result tells the whole way."""

        def moved(event: ctopt.Event) -> ctopt.Event:
            warm = transfer.warm_start(event.x, event.lam_x, event.lam_g)
            return replace(event, x=warm["x"], lam_x=warm["lam_x"], lam_g=warm["lam_g"])

        return [
            replace(stage, x=transfer.points(stage.x), events=tuple(map(moved, stage.events)))
            for stage in self.result.stages
        ]
