"""One stage: the simultaneous curve from an anchor, until it reaches a KKT point or shows a symptom."""

from collections import deque
from math import inf, sqrt

import numpy as np

from ..._arrays import ROUNDING, Array, clipped, largest, length
from ..._kkt.newton import iterate_at, polish, settle
from ..._kkt.scaling import choose_scaling
from ..._kkt.system import Iterate
from ..._results.result import Result
from ..._results.verdict import certify, certify_interior, certify_near
from ..._tracer.corrector import parameter_axis, start
from ..._tracer.curve import Point, Tracking
from ..._tracer.tracer import trace
from ..run import Recorder
from .anchors import Anchor
from .homotopy import FEASIBLE, Homotopy
from .symptoms import Finding, Symptom

TRACKING = Tracking(first_step=2.0, longest_step=3.0)
CONVEXIFYING, CONVEXIFICATIONS = 6.0, 40  # the proximal weight grows by this factor until the anchor is a minimum
NEAR = 5e-3  # a stage that ends with a smaller relative slack × multiplier may be at a KKT point
LANDING = 0.1  # when the tangent promises no larger relative move before s = 0, Newton's method is tried
LATE = 0.01  # but not before s is below this
CENTRED = 1e-5
MOVING = 1e-4
CAUTION = 30.0  # each failed try makes the next wait for a move that is this much smaller again
LANDING_PATIENCE = 5
LAST_S, LAGGING = 1e-16, 0.8  # past this s, a stage goes on only while its residual falls by this factor
OUTGROWN = 1e4  # values this much larger than at the anchor need a new scaling
DIVERGED = 1e5  # multipliers this much larger than expected, with the constraints giving way, suggest a conflict
SLOW_STEPS, SLOW = 12, 0.25  # a curve is slow if so many steps leave more than this share of s
OUTWEIGHED = 10.0  # multipliers this much larger than expected then show that the barrier parameter is too small
FLATTENED = 1e-3  # a cost unit that has shrunk below this share is renewed
VIOLATED = 10 * ROUNDING
STATIONARY = 1e-7  # a scaled residual below this is not enough to carry the curve off a saddle


class Stage:
    def __init__(self, anchor: Anchor, tolerance: float, feasible: bool, seen: list[tuple[float, Array]]) -> None:
        """`feasible` says that a feasible point is known, so that large multipliers are no sign of a conflict."""
        self.anchor, self.tolerance, self._feasible = anchor, tolerance, feasible
        self.layout, self.system = anchor.layout, anchor.layout.system
        self.z, self._former, self.strengths = anchor.z, anchor.z, anchor.strengths
        self._seen = seen
        self._near, self._error, self._landings = LANDING, inf, 0

    def iterate(self) -> Iterate:
        return self.system.iterate(*self.layout.split(self.z))

    def follow(self, recorder: Recorder, steps: int) -> Finding:
        self._recorder = recorder
        origin = self._convex_origin()
        finding = Finding(Symptom.NO_PROGRESS, self.iterate()) if origin is None else self._trace(origin, steps)
        recorder.ending = finding.symptom.value
        return finding

    @property
    def distance(self) -> float:
        """How far the stage has moved, in its own metric."""
        return length((self.z - self.anchor.z) * self._curve.weights(self.anchor.z))

    @property
    def unknowns(self) -> Array:
        """Those of the exact KKT system."""
        return np.add(*self.layout.split(self.z))

    @property
    def last_move(self) -> Array:
        """The change of the scaled values in the last step."""
        return (self.z - self._former)[: self.layout.size] * self.layout.is_ranged

    @property
    def typical_multiplier(self) -> float:
        return max(length(self._curve.state(self.z).multipliers) / sqrt(self.layout.size), 1.0)

    def _convex_origin(self) -> Point | None:
        heading = -parameter_axis(self.z.size)
        for _ in range(CONVEXIFICATIONS):
            self._curve = Homotopy(self.layout, self.z, self.strengths, self.anchor.asymmetry)
            point = start(self._curve, self.z, heading)
            if point is None or point.inertia <= 0:
                return point
            self.strengths = self.strengths._replace(proximal=CONVEXIFYING * self.strengths.proximal)
        return None

    def _trace(self, origin: Point, steps: int) -> Finding:
        self._record()
        recent, symptom = deque([origin.parameter], SLOW_STEPS), Symptom.NO_STEP
        outgrown = OUTGROWN * self.anchor.extent
        for step, point in enumerate(trace(origin, TRACKING), 1):
            self.z, self._former = point.z, self.z
            values, multipliers = self._record()
            if (
                largest(values) > outgrown
                and largest((values * self.layout.is_ranged)[: self.system.variables]) > outgrown
            ):
                return Finding(Symptom.OUTGROWN, self.iterate())
            if largest(multipliers) > DIVERGED * self.anchor.multiplier_size and self._giving_way():
                return Finding(Symptom.INFEASIBILITY, self.iterate())
            if point.inertia > 0 or point.tangent.item(-1) >= 0 or point.marks or step >= steps:
                symptom = Symptom.NO_STEP if point.marks else Symptom.NOT_A_MINIMUM
                break
            if self.strengths.centring:
                if point.parameter <= CENTRED:
                    return Finding(Symptom.CENTRED, self.iterate())
                continue
            if point.parameter <= LATE and (finding := self._end_game(point)):
                return finding
            if len(recent) == SLOW_STEPS and point.parameter > SLOW * recent[0] and self._barrier_is_weak():
                return Finding(Symptom.SLOW_BARRIER, self.iterate())
            recent.append(point.parameter)
        if self._gap() < NEAR and max(self._errors()) < STATIONARY + self.system.resolution:
            if result := self._land(self.unknowns, False) or self._stay():
                return self._solved(result)
            symptom = Symptom.STALE_SCALING if self._has_flattened() else symptom
        return Finding(symptom, self.iterate())

    def _has_flattened(self) -> bool:
        """Whether the residual is small only because the cost's unit comes from a far steeper place."""
        problem, scaling = self.system.problem, self.system.scaling
        x = clipped(self.iterate().x, problem.lbx, problem.ubx)
        return choose_scaling(problem, x, scaling, fit=False).cost_unit < FLATTENED * scaling.cost_unit

    def _end_game(self, point: Point) -> Finding | None:
        """Try the step to s = 0 when it is short, and the curve's own point when that is close enough."""
        s, sizes = point.parameter, np.maximum(np.abs(point.z[: self.layout.size]), 1.0)
        to_end = point.tangent * (-s / point.tangent[-1])
        remaining, gap = largest(to_end[: sizes.size] * self.layout.is_ranged / sizes), self._gap()
        spent, result = max(s, gap) < LAST_S, None
        if remaining < self._near or (spent and self._error == inf):
            self._landings += 1
            self._near = remaining / CAUTION**self._landings
            result = self._land(self.layout.unknowns_toward(point.z, point.z + to_end))
        if result is None and gap < 100 * self.tolerance**2 and (spent or self.layout.sides):
            result = self._stay()
        if result or not spent:
            return self._solved(result) if result else None
        if largest(self.last_move / sizes) > MOVING + self.system.resolution:
            return Finding(Symptom.STILL_MOVING, self.iterate())
        # Where the solution is singular, the points lag behind s, and go on converging after it is spent.
        former_error, self._error = self._error, max(self._errors())
        if self._error <= LAGGING * former_error and s > LAST_S**6:
            return None
        violated = not self._feasible and largest(self._violation()) > VIOLATED
        return Finding(Symptom.INFEASIBILITY if violated else Symptom.UNCERTIFIED, self.iterate())

    def _land(self, unknowns: Array, tentative: bool = True) -> Result | None:
        """The step to s = 0."""
        system, tolerance = self.system, self.tolerance
        polished = polish(system, unknowns, tolerance, LANDING_PATIENCE, tentative)
        result = certify(system, polished, tolerance)
        if result is None and polished.close:  # the scaling of the anchor may be too coarse for this point
            iterate = iterate_at(system, polished.unknowns)
            scaling = choose_scaling(system.problem, iterate.x, system.scaling, solved=True)
            if scaling.differs_from(system.scaling):
                result = certify_near(system.problem, iterate, tolerance, scaling)
        return result

    def _stay(self) -> Result | None:
        """Where Newton's method cannot choose an active set, the curve's own point may be within the tolerance."""
        stationarity, violation = self._errors()
        if (
            self._gap() > self.tolerance / 100
            or stationarity > self.tolerance + self.system.resolution
            or violation > NEAR**2 + self.system.resolution
        ):
            return None
        layout, (values, multipliers) = self.layout, self._pairs()
        give = layout.is_ranged / (1 + layout.gather(self.z[layout.side_multipliers] / self.z[layout.slacks]))
        values = settle(self.system, values, multipliers, give)
        return certify_interior(
            self.system, self.system.iterate(values, multipliers), values + multipliers, self.tolerance
        )

    def _solved(self, result: Result) -> Finding:
        self._recorder.add(0.0, result.x, result.f, report=False)
        return Finding(Symptom.NONE, result._iterate(), result)

    def _barrier_is_weak(self) -> bool:
        """Whether the inequalities carry multipliers that the barrier parameter was not made for."""
        sides = self.z[self.layout.side_multipliers]
        return length(sides) > OUTWEIGHED * self.anchor.multiplier_size * sqrt(self.layout.size)

    def _gap(self) -> float:
        """slack × multiplier on the curve, relative to the multipliers."""
        return self.strengths.barrier_at(self.z.item(-1)) / self.typical_multiplier if self.layout.sides else 0.0

    def _errors(self) -> tuple[float, float]:
        """The residuals of the KKT conditions themselves, in scaled terms: of the variables, and of the rows."""
        values, multipliers = self._pairs()
        residual, n = self.system.residual(values, multipliers), self.system.variables
        return largest(residual[:n]) / max(largest(multipliers), 1.0), largest(residual[n:])

    def _pairs(self) -> tuple[Array, Array]:
        return self._curve.state(self.z)[1:3]

    def _violation(self) -> Array:
        return self.system.residual(*self._pairs())[self.system.variables :]

    def _giving_way(self) -> bool:
        """Whether there is a violation because the dual regularisation lets the constraints give way."""
        give = (
            self.z[-1] * self.strengths.dual * largest(self._curve.state(self.z).multipliers[self.system.variables :])
        )
        return not self._feasible and VIOLATED < largest(self._violation()) < 10 * give

    def _record(self) -> tuple[Array, Array]:
        values, multipliers = self._pairs()
        x, (f, violation) = self.system.x(values), self._curve.cost_and_violation(self.z)
        if violation <= FEASIBLE + self.system.resolution:
            self._seen.append((f, x))
        self._recorder.add(self.z.item(-1), x, f)
        return values, multipliers
