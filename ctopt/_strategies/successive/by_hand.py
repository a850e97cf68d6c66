"""The successive method one stage at a time."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._problem.numbers import real_number
from ..._problem.problem import Problem, canonical_of
from ..._results.records import Event, Stage, Status
from ..._results.result import Result
from ..._results.verdict import certify_near, failure
from ..run import Halt, Run
from .augmented import COST, COST_WEIGHT, Parameter, State
from .monitors import augment, on_equalities, read_domain
from .stage import LEVEL, Leg, run_stage, toward


class Continuation:
    """The paper's augmented system, on which you fix and free parameters and run single stages.

    The parameters are `mu_<monitor>` and `nu_<monitor>` for each monitor, `mu_f` and `nu_f` for the cost,
    and `xi_<row>` and `kappa_<row>` for each inequality. One of each pair is fixed: at first `mu` for the
    monitors in `fixed`, `nu` for the others and for the cost, and `kappa` for the inequalities. All
    multipliers start at zero. `monitors` and `domain` are as for `Successive`.
    """

    def __init__(
        self,
        problem: Problem,
        monitors: Mapping[str, Any] | None = None,
        fixed: Sequence[str] = (),
        domain: Mapping[str, tuple[float | None, float | None]] | None = None,
    ) -> None:
        canonical = copy.copy(canonical_of(problem, "Continuation"))
        canonical.functions = copy.copy(canonical.functions)  # with buffers of its own, so that any thread may run it
        monitors = {**{name: name for name in fixed}, **(monitors or {})}
        with Run() as run:
            try:
                x = on_equalities(canonical, {name: monitors[name] for name in fixed}, run)
                self._augmented, values = augment(canonical, monitors, x)
            except Halt as halt:
                raise ValueError(halt.message) from None
        self._problem, self._stages = canonical, run.stages
        self._domain = read_domain(self._augmented, domain)
        held = np.zeros(values.size, dtype=bool)
        held[[self._augmented.monitors[name] for name in fixed]] = True
        self._state = self._augmented.start(values, held)
        self._visits: dict[Event, State] = {}
        parameters = [Parameter(kind, e) for e in (COST, *self._augmented.monitors.values()) for kind in ("mu", "nu")]
        rows = np.flatnonzero(self._augmented.is_inequality)
        parameters += [Parameter(kind, int(e)) for e in rows[rows >= x.size] for kind in ("xi", "kappa")]
        self._parameters = {self._augmented.label(parameter): parameter for parameter in parameters}

    def __getitem__(self, name: str) -> float:
        """The present value of a parameter."""
        return float(self._augmented.value(self._state, self._parameter(name)))

    def fix(self, name: str) -> None:
        """Fix a parameter at its present value, and free its partner."""
        if name == "mu_f":
            raise ValueError("mu_f, the cost, cannot be fixed.")
        self._state = self._augmented.fixing(self._state, self._parameter(name))

    def run(self, vary: str, until: Mapping[str, float] | None = None, direction: int | None = None) -> Stage:
        """Follow the curve on which the fixed parameter `vary` moves, and stay at its last point.

        `until` holds one parameter and the value at which to stop; there it is fixed. `direction` is the
        sign of the first change in `vary`: by default toward `until`, or upward. While `nu_f` is 0, the
        stage's folds are those of the cost. Varying `nu_f` from one of them switches branch.
        """
        varied, augmented = self._parameter(vary), self._augmented
        held = varied != COST_WEIGHT and varied.entry != COST and bool(self._state.held[varied.entry])
        if held != (varied.kind in ("mu", "xi")):
            raise ValueError(f"{vary} is free already. Only a fixed parameter can be varied: fix({vary!r}) first.")
        if until is not None and (not isinstance(until, Mapping) or len(until) != 1):
            raise ValueError("until must hold one parameter and its value, such as {'nu_f': 1}.")
        if direction not in (None, 1, -1):
            raise ValueError(f"direction must be 1 or -1, not {direction!r}.")
        with Run() as run:
            leg = Leg(varied, direction or 1)
            for name, value in (until or {}).items():
                watched, goal = self._parameter(name), real_number(name, value)
                leg = Leg(varied, direction or toward(augmented, self._state, varied, watched, goal), watched, goal)
            self._state, _, visits = run_stage(augmented, self._state, leg, self._domain, run)
        self._visits.update(visits)
        self._stages += run.stages
        return run.stages[-1]

    def go_to(self, event: Event) -> None:
        """Return to an event of an earlier stage, with the parameters fixed as they were there."""
        if event not in self._visits:
            raise ValueError("This event does not belong to a stage of this Continuation.")
        self._state = self._visits[event]

    def result(self, tol: float = 1e-8) -> Result:
        """The present point with all stages so far. It is a success only if it is a KKT point."""
        state, augmented = self._state, self._augmented
        pending = (np.abs(state.multipliers) > LEVEL) & augmented.is_monitor
        finished = state.weight == 1 and not pending.any() and not state.relaxations.any()
        with Run(tol) as run:
            iterate = augmented.iterate(state)
            result = certify_near(self._problem, iterate, run.tolerance) if finished else None
            message = "Not a KKT point: that needs nu_f = 1, and every other nu and every kappa at 0."
            result = result or failure(self._problem, iterate, Status.STOPPED, message)
        return replace(result, stages=tuple(self._stages))

    def _parameter(self, name: str) -> Parameter:
        if name not in self._parameters:
            raise ValueError(f"There is no parameter {name!r}. The first are {list(self._parameters)[:12]}.")
        return self._parameters[name]
