"""The state of one search for a minimum, and the examination that turns each stage's end into a finding."""

from collections.abc import Callable

import numpy as np

from ..._arrays import Array, clipped
from ..._certificate.curvature import Curvature, Kind
from ..._certificate.probes import least_gain, lower_point
from ..._certificate.residuals import measure
from ..._kkt.newton import unknowns_at
from ..._kkt.scaling import Scaling, choose_scaling
from ..._kkt.system import Iterate, KKTSystem
from ..._problem.problem import Problem
from ..._results.records import Status
from ..._results.result import Result
from ..._results.verdict import measured, with_kind
from ..run import Run
from . import diagnosis
from .anchors import Anchor
from .stage import Stage
from .symptoms import Finding, Symptom

IDLE_STAGES, IDLE_MOVE = 3, 1e-3  # so many stages in a row that move by less than this make no progress
STAGES = 60  # after this many in one scaling, a new scaling does more good than a new stage
LARGE = 1e3  # multipliers this much larger than expected are better forgotten
CUSP = 1e-24  # only an infinite slope draws a variable this close to its bound


class Search:
    """`solve` runs a search to its verdict. A remedy uses it for the searches that it needs of its own."""

    def __init__(
        self, problem: Problem, run: Run, name: str, steps: int, solve: "Callable[[Search, Finding], Result]", scaling: Scaling | None = None
    ) -> None:
        self.problem, self.run, self.name, self.last_step, self.solve = problem, run, name, run.steps + steps, solve
        self.start = clipped(problem.x0, problem.lbx, problem.ubx)
        self.scaling, self.first_scaling = scaling, scaling
        self.stage: Stage | None = None
        self.feasible = False
        """Whether the constraints are known to have a solution."""
        self.boost = 1.0
        self.seen: list[tuple[float, Array]] = []
        """The cost and x of the points so far that look feasible."""
        self._idle = self._stages = 0

    def latest(self) -> Iterate:
        return self.stage.iterate() if self.stage else Iterate.cold(self.problem, self.start)

    def rescaled(self, x: Array, fit: bool | None = None, solved: bool = False) -> KKTSystem:
        """The system in a scaling for x, which keeps what earlier ones have learnt."""
        self.scaling = choose_scaling(self.problem, clipped(x, self.problem.lbx, self.problem.ubx), self.scaling, fit, solved)
        self.first_scaling = self.first_scaling or self.scaling
        return KKTSystem(self.problem, self.scaling)

    def follow(self, anchor: Anchor) -> Finding:
        """Run one stage."""
        if self.stage is None or self.stage.layout is not anchor.layout:
            self._idle = self._stages = 0
        self.stage = stage = Stage(anchor, self.run.tolerance, self.feasible, self.seen)
        with self.run.stage(self.name, "s") as recorder:
            finding = stage.follow(recorder, self.last_step - self.run.steps)
        if finding.result:
            return self.examined(finding.result)
        if self.run.steps >= self.last_step:
            return finding._replace(symptom=Symptom.INCURABLE, verdict=(Status.LIMIT, diagnosis.out_of_steps(self.problem, finding.iterate)))
        if finding.symptom not in (Symptom.NOT_A_MINIMUM, Symptom.NO_STEP):
            assert self.first_scaling
            runaway = diagnosis.runs_away(self.problem, self.first_scaling, finding.iterate.x)
            return finding._replace(symptom=Symptom.DIVERGENCE) if runaway else finding
        self._idle = self._idle + 1 if stage.distance < IDLE_MOVE else 0
        self._stages += 1
        if self._idle > IDLE_STAGES:
            return finding._replace(symptom=Symptom.NO_PROGRESS)
        if self._stages > 1 and stage.typical_multiplier > LARGE * anchor.multiplier_size:
            return finding._replace(symptom=Symptom.LARGE_MULTIPLIERS)
        if self._stages >= STAGES or np.any(stage.z[stage.layout.slacks] < CUSP):
            return finding._replace(symptom=Symptom.BAD_SCALING)
        return finding

    def examined(self, result: Result) -> Finding:
        """A KKT point is a success only if neither the probes nor the search so far know a lower feasible point."""
        self.feasible, problem, tolerance = True, self.problem, self.run.tolerance
        self.seen.append((result.f, result.x))
        if result.kind is not Kind.MINIMUM:
            # The scaling that led here may be far too coarse to show this point's curvature.
            system = self.rescaled(result.x, solved=True)
            unknowns = unknowns_at(system, result._iterate())
            measurement = measure(problem, system.scaling, result._iterate())
            curvature = Curvature(system, unknowns, measurement.nonzeros)
            if curvature.is_minimum():
                result = with_kind(result, Kind.MINIMUM)
            elif (x := lower_point(system, curvature, measurement, tolerance)) is not None:
                return Finding(Symptom.LOWER_POINT, result._iterate()._replace(x=x), result)
            else:
                result = with_kind(result, Kind.DEGENERATE)
        if (x := self.lowest_seen(result)) is not None:
            return Finding(Symptom.LOWER_POINT, Iterate.cold(problem, x), result)
        return Finding(Symptom.NONE, result._iterate(), result)

    def lowest_seen(self, result: Result | None = None) -> Array | None:
        """The feasible point of lowest cost so far, if there is one that is clearly lower than the result."""
        problem = self.problem
        points = [(problem._functions.evaluator.first(self.start, problem.p, 1.0, 0.0)[0], self.start), *self.seen]
        ceiling, settled = np.inf if result is None else result.f, result is None
        for f, x in sorted((point for point in points if point[0] < ceiling), key=lambda point: point[0]):
            if f < ceiling and measured(problem, Iterate.cold(problem, x), self.scaling).is_feasible:
                if not settled and result:
                    settled = True
                    ceiling -= least_gain(problem, measured(problem, result._iterate(), result._scaling), self.run.tolerance)
                return x if f < ceiling else None
        return None
