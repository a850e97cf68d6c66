"""The state of one search for a minimum, and the examination that turns the end of each stage into a finding."""

from math import inf

import numpy as np

from ..._arrays import Array, clipped, largest
from ..._certificate import kinks
from ..._certificate.curvature import Curvature, Kind
from ..._certificate.probes import is_clear_gain, lower_point, on_plateau
from ..._kkt.newton import unknowns_at
from ..._kkt.scaling import Scaling, choose_scaling
from ..._kkt.system import Iterate, KKTSystem
from ..._problem.canonical import Canonical
from ..._results.result import Result
from ..._results.verdict import measured, with_kind
from ..run import Run
from . import diagnosis
from .anchors import Anchor
from .feasibility import scaled_violations
from .stage import Stage
from .symptoms import Finding, Symptom, failed

IDLE_STAGES, IDLE_MOVE = 3, 1e-3  # so many stages in a row that move by less than this make no progress
LONG_WAY = 50  # steps. A search that still needs new anchors after so many may do better in another way
STAGES = 60  # after this many in one scaling, a new scaling does more good than a new stage
NEARLY_FEASIBLE, UNMOVED = 1e-6, 1e-12
LARGE = 1e3  # multipliers this much larger than expected are better forgotten


class Search:
    def __init__(self, problem: Canonical, start: Array, run: Run, name: str, steps: int) -> None:
        self.problem, self.run, self.name, self.last_step = problem, run, name, run.steps + steps
        self.given_start, self.start = start, clipped(start, problem.lbx, problem.ubx)
        self.scaling: Scaling | None = None
        self.first_scaling: Scaling | None = None
        self.stage: Stage | None = None
        self.warm = False
        """Whether the user has chosen the branch, by giving multipliers."""
        self.was_active: Array | None = None
        """As `WarmStart.active`."""
        self.stays_near = False
        """Whether the start's own basin is wanted, and not just any minimum."""
        self.barrier_boost = 1.0
        self.tried_surface = False
        self.feasible = False
        """Whether the constraints are known to have a solution."""
        self.first_cost = self.cost(self.start)
        self.seen = [(self.first_cost, self.start)]
        """The cost and x of the start, and of the points since then that look feasible."""
        self._idle = self._stages = 0
        self._astray_after: float = run.steps + LONG_WAY
        self._system: KKTSystem | None = None
        self._first_stage = len(run.stages)

    def branch(self, start: Array, name: str, steps: int) -> "Search":
        """Another search of the same problem. It must not end above what this one has seen."""
        other = Search(self.problem, start, self.run, name, steps)
        other.feasible, other.seen = self.feasible, self.seen
        if self.first_scaling:
            other.system(choose_scaling(self.problem, other.start, self.first_scaling))
        return other

    def cost(self, x: Array) -> float:
        return self.problem.evaluator.first(x, self.problem.p, 1.0, 0.0)[0]

    def fall_of_cost(self, f: float) -> float:
        """From the first point of the first stage."""
        return self.run.stages[self._first_stage].f.item(0) - f

    def cold_start(self) -> Finding:
        return Finding(Symptom.COLD_START, Iterate.cold(self.problem, self.start))

    def latest(self) -> Iterate:
        return self.stage.iterate() if self.stage else Iterate.cold(self.problem, self.start)

    def system(self, scaling: Scaling) -> KKTSystem:
        self.scaling, self.first_scaling = scaling, self.first_scaling or scaling
        if self._system is None or self._system.scaling is not scaling:
            self._system = KKTSystem(self.problem, scaling)
        return self._system

    def rescaled(self, x: Array, fit: bool | None = None, solved: bool = False) -> KKTSystem:
        """The system in a scaling for x, which keeps what earlier ones have learnt."""
        x = clipped(x, self.problem.lbx, self.problem.ubx)
        return self.system(choose_scaling(self.problem, x, self.scaling, fit, solved))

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
            return failed(finding.iterate, diagnosis.out_of_steps)
        if finding.symptom not in (Symptom.NOT_A_MINIMUM, Symptom.NO_STEP):
            return self._runaway(finding.iterate) or finding
        self._idle = self._idle + 1 if stage.distance < IDLE_MOVE else 0
        self._stages += 1
        if self._idle > IDLE_STAGES:
            return finding._replace(symptom=Symptom.NO_PROGRESS)
        if self._stages > 1 and stage.typical_multiplier > LARGE * anchor.multiplier_size:
            return finding._replace(symptom=Symptom.LARGE_MULTIPLIERS)
        if self._stages > 1 and self.run.steps >= self._astray_after:
            self._astray_after = inf
            return finding._replace(symptom=Symptom.ASTRAY)
        return finding._replace(symptom=Symptom.STALE_SCALING) if self._stages >= STAGES else finding

    def _runaway(self, iterate: Iterate) -> Finding | None:
        assert self.first_scaling
        if not diagnosis.runs_away(self.problem, self.first_scaling, iterate.x):
            return None
        first, last = self.run.stages[-1].f[[0, -1]]
        falling = first - last > diagnosis.LEVELLED * self.fall_of_cost(last) > 0
        return Finding(Symptom.DIVERGENCE, iterate, verdict=diagnosis.Runaway(self.first_scaling, falling))

    def examined(self, result: Result) -> Finding:
        """A KKT point is a success only if neither the probes nor the search so far know a lower feasible point."""
        self.feasible = True
        self.seen.append((result.f, result.x))
        finding = Finding(Symptom.NONE, result._iterate(), result)
        if not self.problem.functions.has_cost:
            return finding
        if result.kind is not Kind.MINIMUM:
            finding = self._probed(result)
        # No step ends on a kink that has a way down, but a start may lie on one.
        if finding.result and (not self.warm or self._has_unmoved_variable(result.x)):
            finding = self._off_kink(finding, finding.result)
        if finding.symptom is not Symptom.LOWER_POINT and (x := self.lowest_seen(result)) is not None:
            return Finding(Symptom.LOWER_POINT, Iterate.cold(self.problem, x))
        return finding

    def _probed(self, result: Result) -> Finding:
        """In units fitted at the point, as those that led there may be far too coarse to show its curvature."""
        problem, iterate = self.problem, result._iterate()
        system = self.rescaled(result.x, fit=True, solved=True)
        measurement = measured(problem, iterate, system.scaling)
        curvature = Curvature(system, unknowns_at(system, iterate), measurement.nonzeros)
        if curvature.is_minimum():
            return Finding(Symptom.NONE, iterate, with_kind(result, Kind.MINIMUM))
        if (x := lower_point(system, curvature, measurement, self.run.tolerance)) is not None:
            self.seen.append((self.cost(x), x))
            return Finding(Symptom.LOWER_POINT, iterate._replace(x=x))
        if (idle := on_plateau(problem, system.scaling, measurement)).any():
            return failed(iterate, diagnosis.Plateau(idle))
        symptom = Symptom.NO_INTERIOR if curvature.has_idle_variable() else Symptom.NONE
        return Finding(symptom, iterate, with_kind(result, Kind.DEGENERATE))

    def _has_unmoved_variable(self, x: Array) -> bool:
        problem = self.problem
        return bool(
            np.any((np.abs(x - self.start) <= UNMOVED * problem.x_scale) & (problem.lbx < x) & (x < problem.ubx))
        )

    def _off_kink(self, finding: Finding, result: Result) -> Finding:
        assert result._scaling
        system, iterate = self.system(result._scaling), result._iterate()
        if not (forces := kinks.surprises(system, unknowns := unknowns_at(system, iterate))):
            return finding
        measurement = measured(self.problem, iterate, system.scaling)
        curvature = Curvature(system, unknowns, measurement.nonzeros)
        if (x := kinks.lower_point_beside(system, curvature, measurement, self.run.tolerance, forces)) is None:
            return finding._replace(result=with_kind(result, Kind.DEGENERATE))
        self.seen.append((self.cost(x), x))
        return Finding(Symptom.LOWER_POINT, iterate._replace(x=x))

    def lowest_seen(self, result: Result | None = None) -> Array | None:
        """The feasible point of lowest cost so far. With a result, only if it is clearly lower than that."""
        problem, ceiling = self.problem, result.f if result else np.inf
        here = None
        for f, x in sorted((point for point in self.seen if point[0] < ceiling), key=lambda point: point[0]):
            if (
                self.scaling
                and largest(scaled_violations(problem, x, self.scaling))
                > NEARLY_FEASIBLE + self.system(self.scaling).resolution
            ):
                continue
            if result:
                here = here or measured(problem, result._iterate(), result._scaling)
                if not is_clear_gain(problem, here, x, result.f - f, self.run.tolerance):
                    return None
            if measured(problem, Iterate.cold(problem, x), self.scaling).is_feasible:
                return x
        return None
