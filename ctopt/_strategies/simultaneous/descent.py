"""Stages of the simultaneous curve in one scaling: each starts where the last stopped being one of minima."""

from collections import deque
from enum import Enum, auto
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, largest, length
from ..._kkt.newton import iterate_at, polish
from ..._kkt.system import Iterate
from ..._results.result import Result
from ..._results.verdict import certify, certify_interior, certify_near
from ..._tracer.corrector import parameter_axis, start
from ..._tracer.curve import Point, Tracking
from ..._tracer.tracer import trace
from ..run import Recorder, Run
from .anchors import Anchor
from .homotopy import Homotopy, Springs

TRACKING = Tracking(first_step=2.0, longest_step=3.0)
STIFFENING, STIFFENINGS = 6.0, 40  # ρ grows by this factor until the anchor is a minimum
STIFFER_START = 3.0  # a new stage starts this much stiffer than the last one ended
LEAST_STIFFNESS, LEAST_SMOOTHING = 1e-10, 1e-11
KICK = 3e-3
NEAR = 5e-3  # when the tangent promises no larger relative move before s = 0, Newton's method is tried
LATE = 0.01  # but not before s is below this
LANDING_FACTORISATIONS = 5
CLOSED = 0.01  # a gap below this share of the tolerance no longer shows in the cost, even summed over many sides
LAST_S, LAGGING = 1e-12, 0.8  # past this s, a stage goes on only while its residual falls by this factor
IDLE_STAGES, IDLE_MOVE = 3, 1e-3  # so many stages in a row that move by less than this are jammed at a limit
STAGES = 60  # after this many, a new scaling does more good than a new stage
OUTGROWN = 1e4  # values this much larger than at the anchor need a new scaling
SWOLLEN = 1e3  # multipliers this much larger than expected are better forgotten
DIVERGED = 1e5  # and this much larger, with the constraints giving way, they suggest a conflict
CRAWL_STEPS, CRAWL = 12, 0.25  # a curve crawls if so many steps leave more than this share of s
OUTWEIGHED = 10.0  # multipliers this much larger than expected then show that the smoothing is too weak
CUSP = 1e-24  # only an infinite slope draws a variable this close to its bound
STATIONARY = 1e-7  # a scaled residual below this is not enough to carry the curve off a saddle


class Ending(Enum):
    SOLVED = auto()
    CONFLICT = auto()
    """The constraints may be in conflict."""
    RESCALE = auto()
    """Go on from here, with these multipliers."""
    RESTART = auto()
    """Go on from here, with zero multipliers."""
    SMOOTHER = auto()
    """The same, with more smoothing."""
    STUCK = auto()


class Outcome(NamedTuple):
    ending: Ending
    iterate: Iterate
    result: Result | None = None


class Descent:
    def __init__(self, anchor: Anchor, run: Run, name: str, last_step: int, feasible: bool) -> None:
        """`feasible` says that a feasible point is known, so that large multipliers are no sign of a conflict."""
        self._feasible = feasible
        self.anchor, self.run, self.name, self.last_step = anchor, run, name, last_step
        self.layout, self.system = anchor.layout, anchor.layout.system
        self.z = anchor.z
        self._size = max(largest(anchor.z[: self.system.variables] * self.layout.is_ranged[: self.system.variables]), 1)

    def iterate(self) -> Iterate:
        return self.system.iterate(*self.layout.split(self.z))

    def follow(self) -> Outcome:
        springs, idle = self.anchor.springs, 0
        for number in range(STAGES):
            origin = self._minimum_at_anchor(springs, KICK if number else 0.0)
            if origin is None:
                break
            assert isinstance(origin.curve, Homotopy)
            with self.run.stage(self.name, "s") as recorder:
                outcome = self._stage(origin, origin.curve, recorder)
            if outcome is not None:
                return outcome
            idle = idle + 1 if length((self.z - origin.z) * origin.curve.weights(origin.z)) < IDLE_MOVE else 0
            if idle > IDLE_STAGES or self.run.steps >= self.last_step:
                break
            if number and self._typical_multiplier(origin.curve) > SWOLLEN * self.anchor.multiplier_size:
                return Outcome(Ending.RESTART, self.iterate())
            if np.any(self.z[self.layout.slacks] < CUSP):
                return Outcome(Ending.RESCALE, self.iterate())
            # The smoothing falls more slowly than s, as the end is further away than the stage believed.
            s, (stiffness, softness, smoothing) = min(self.z[-1], 1.0), origin.curve.springs
            stiffness = max(STIFFER_START * s * stiffness, LEAST_STIFFNESS)
            springs = Springs(stiffness, softness, max(sqrt(s) * smoothing, LEAST_SMOOTHING))
        else:
            return Outcome(Ending.RESCALE, self.iterate())
        return Outcome(Ending.STUCK, self.iterate())

    def _minimum_at_anchor(self, springs: Springs, kick: float) -> Point | None:
        z = np.concatenate((self.z[:-1], [1.0]))
        heading = -parameter_axis(z.size)
        for _ in range(STIFFENINGS):
            point = start(Homotopy(self.layout, z, springs, kick), z, heading)
            if point is None or point.inertia <= 0:
                self.z = z
                return point
            self.run.check_time()
            springs = springs._replace(stiffness=STIFFENING * springs.stiffness)
        return None

    def _stage(self, origin: Point, curve: Homotopy, recorder: Recorder) -> Outcome | None:
        """Follow one curve. None asks for another, anchored at `self.z`."""
        self._near, self._error = NEAR, inf
        self._record(curve, recorder)
        recent = deque([origin.parameter], CRAWL_STEPS)
        for point in trace(origin, TRACKING):
            self.z = point.z
            values, multipliers = self._record(curve, recorder)
            if largest(values[: self.system.variables]) > OUTGROWN * self._size:
                recorder.ending = "outgrew its scaling"
                return Outcome(Ending.RESCALE, self.iterate())
            if largest(multipliers) > DIVERGED * self.anchor.multiplier_size and self._giving_way(curve):
                recorder.ending = "could not reduce the violation"
                return Outcome(Ending.CONFLICT, self.iterate())
            if point.inertia > 0 or point.tangent[-1] >= 0 or point.marks or self.run.steps >= self.last_step:
                recorder.ending = "lost its curve" if point.marks else "stopped being a curve of minima"
                break
            if point.parameter <= LATE and (outcome := self._end_game(point, curve, recorder)):
                return outcome
            if len(recent) == CRAWL_STEPS and point.parameter > CRAWL * recent[0] and self._too_sharp():
                recorder.ending = "met its limits one at a time"
                return Outcome(Ending.SMOOTHER, self.iterate())
            recent.append(point.parameter)
        else:
            recorder.ending = "found no better point"
        if self._gap(curve) < NEAR and self._residual(curve) < STATIONARY:
            return self._solved(self._land(self.z, tentative=False) or self._stay(curve), recorder)
        return None

    def _end_game(self, point: Point, curve: Homotopy, recorder: Recorder) -> Outcome | None:
        """Try the step to s = 0 when it is short, and the curve's own point when that is close enough."""
        s, head = point.parameter, slice(self.layout.size)
        to_end = point.tangent * (-s / point.tangent[-1])
        remaining = largest(to_end[head] * self.layout.is_ranged / np.maximum(np.abs(point.z[head]), 1.0))
        gap = self._gap(curve)
        spent = max(s, gap) < LAST_S
        closed = spent or (self.layout.sides > 0 and gap < CLOSED * self.run.tolerance)
        error, former_error = self._residual(curve) if closed else inf, self._error
        self._error, result = error, None
        if (remaining < self._near and not spent) or error <= self.run.tolerance:
            self._near = remaining / 30
            result = self._land(point.z + to_end) or self._stay(curve)
        # Where the solution is singular, the points lag behind s, and go on converging after it is spent.
        if (
            result is None
            and spent
            and (error > LAGGING * former_error or error <= self.run.tolerance or s < LAST_S**8)
        ):
            recorder.ending = "ended short of a KKT point"
            violated = not self._feasible and largest(self._violation(curve)) > self.run.tolerance
            return Outcome(Ending.CONFLICT if violated else Ending.RESCALE, self.iterate())
        return self._solved(result, recorder)

    def _land(self, guess: Array, tentative: bool = True) -> Result | None:
        """The step to s = 0."""
        system, tolerance = self.system, self.run.tolerance
        polished = polish(system, np.add(*self.layout.split(guess)), tolerance, LANDING_FACTORISATIONS, tentative)
        if not polished.converged:
            return None
        # If the certificate fails, the scaling of the start is too coarse for the user's tolerance.
        return certify(system, polished, tolerance) or certify_near(
            system.problem, iterate_at(system, polished.unknowns), tolerance, None, LANDING_FACTORISATIONS
        )

    def _stay(self, curve: Homotopy) -> Result | None:
        """Where Newton's method cannot choose an active set, the curve's own point may be within the tolerance."""
        if self._gap(curve) > CLOSED * self.run.tolerance or not self._residual(curve) <= self.run.tolerance:
            return None
        return certify_interior(self.system, self.iterate(), np.add(*curve.state(self.z)[:2]), self.run.tolerance)

    def _solved(self, result: Result | None, recorder: Recorder) -> Outcome | None:
        if result is None:
            return None
        recorder.ending = "reached a KKT point"
        recorder.add(0.0, result.x, result.f, report=False)
        return Outcome(Ending.SOLVED, result._iterate(), result)

    def _typical_multiplier(self, curve: Homotopy) -> float:
        return max(length(curve.state(self.z)[1]) / sqrt(self.layout.size), 1.0)

    def _too_sharp(self) -> bool:
        """Whether the inequalities carry multipliers that the smoothing was not made for."""
        sides = self.z[self.layout.side_multipliers]
        return length(sides) > OUTWEIGHED * self.anchor.multiplier_size * sqrt(self.layout.size)

    def _gap(self, curve: Homotopy) -> float:
        """slack × multiplier on the curve, relative to the multipliers."""
        gap = self.z.item(-1) * curve.springs.smoothing
        return gap / self._typical_multiplier(curve) if self.layout.sides else 0.0

    def _residual(self, curve: Homotopy) -> float:
        """That of the KKT conditions themselves, in scaled terms."""
        values, multipliers, _ = curve.state(self.z)
        residual, n = self.system.residual(values, multipliers), self.system.variables
        return max(largest(residual[:n]) / max(largest(multipliers), 1.0), largest(residual[n:]))

    def _violation(self, curve: Homotopy) -> Array:
        return self.system.residual(*curve.state(self.z)[:2])[self.system.variables :]

    def _giving_way(self, curve: Homotopy) -> bool:
        """Whether there is a violation because the constraints give way to their multipliers."""
        give = self.z[-1] * curve.springs.softness * largest(curve.state(self.z)[1][self.system.variables :])
        return not self._feasible and self.run.tolerance < largest(self._violation(curve)) < 10 * give

    def _record(self, curve: Homotopy, recorder: Recorder) -> tuple[Array, Array]:
        values, multipliers, _ = curve.state(self.z)
        recorder.add(self.z.item(-1), self.system.x(values), curve.cost(self.z))
        return values, multipliers
