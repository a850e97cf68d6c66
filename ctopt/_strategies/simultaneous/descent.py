"""Stages of the simultaneous curve in one scaling: each starts where the last stopped being one of minima."""

from enum import Enum, auto
from math import sqrt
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
NEAR = 2e-3  # when the tangent promises no larger relative move before s = 0, Newton's method is tried
LAST_S = 1e-12
STAGES = 60  # after this many, a new scaling does more good than a new stage
OUTGROWN = 1e4  # values this much larger than at the anchor need a new scaling
SWOLLEN = 1e3  # multipliers this much larger than expected are better forgotten
DIVERGED = 1e5  # and this much larger, with the constraints giving way, they suggest a conflict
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
            point = self._minimum_at_anchor(springs, KICK if number else 0.0)
            if point is None:
                break
            assert isinstance(point.curve, Homotopy)
            with self.run.stage(self.name, "s") as recorder:
                outcome = self._stage(point, point.curve, recorder)
            if outcome is not None:
                return outcome
            idle = idle + 1 if len(recorder.p) == 1 else 0
            if idle > 8 or self.run.steps >= self.last_step:
                break
            multipliers = self.layout.split(self.z)[1]
            if number and length(multipliers) > SWOLLEN * self.anchor.multiplier_size * sqrt(multipliers.size):
                return Outcome(Ending.RESTART, self.iterate())
            if np.any(self.z[self.layout.slacks] < CUSP):
                return Outcome(Ending.RESCALE, self.iterate())
            # The smoothing falls more slowly than s, as the end is further away than the stage believed.
            s, (stiffness, softness, smoothing) = min(self.z[-1], 1.0), point.curve.springs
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
        near, n = NEAR, self.system.variables
        self._record(curve, recorder)
        for point in trace(origin, TRACKING):
            self.z, s = point.z, point.parameter
            values, multipliers = self._record(curve, recorder)
            if largest(values[:n]) > OUTGROWN * self._size:
                recorder.ending = "outgrew its scaling"
                return Outcome(Ending.RESCALE, self.iterate())
            if largest(multipliers) > DIVERGED * self.anchor.multiplier_size and self._in_conflict(curve):
                recorder.ending = "could not reduce the violation"
                return Outcome(Ending.CONFLICT, self.iterate())
            if point.inertia > 0 or point.tangent[-1] >= 0 or point.marks or self.run.steps >= self.last_step:
                recorder.ending = "lost its curve" if point.marks else "stopped being a curve of minima"
                stationary = largest(self.system.residual(values, multipliers)) < STATIONARY
                return (
                    self._land(curve, self.z, recorder, False)
                    if stationary and s * curve.springs.smoothing < NEAR
                    else None
                )
            if s > 0.01:
                continue
            to_end = point.tangent * (-s / point.tangent[-1])
            remaining = largest(to_end[: values.size] * self.layout.is_ranged / np.maximum(np.abs(values), 1.0))
            if remaining < near or self._spent(curve) or self._at_end(curve):
                near = remaining / 30
                if outcome := self._land(curve, point.z + to_end, recorder):
                    return outcome
        recorder.ending = "found no better point"
        return self._land(curve, self.z, recorder) if len(recorder.p) == 1 or self.z[-1] < 1e-6 else None

    def _land(self, curve: Homotopy, guess: Array, recorder: Recorder, minimum: bool = True) -> Outcome | None:
        """Step to s = 0. Where Newton's method cannot choose an active set, the curve's own end serves."""
        system, tolerance = self.system, self.run.tolerance
        polished = polish(system, np.add(*self.layout.split(guess)), tolerance, 3, minimum)
        result = None
        if polished.converged:
            result = certify(system, polished, tolerance)
            if result is None:  # the scaling of the start is too coarse for the user's tolerance
                result = certify_near(system.problem, iterate_at(system, polished.unknowns), tolerance, None, 3)
        elif self._at_end(curve):
            result = certify_interior(system, self.iterate(), np.add(*curve.state(self.z)[:2]), tolerance)
        if result is not None:
            recorder.ending = "reached a KKT point"
            recorder.add(0.0, result.x, result.f, report=False)
            return Outcome(Ending.SOLVED, result._iterate(), result)
        if self._spent(curve):
            recorder.ending = "ended short of a KKT point"
            return Outcome(Ending.CONFLICT if self._in_conflict(curve) else Ending.RESCALE, self.iterate())
        return None

    def _spent(self, curve: Homotopy) -> bool:
        """Whether s, and the smoothing with it, is too small for more steps on this curve to tell."""
        return self.z[-1] * max(curve.springs.smoothing, 1.0) < LAST_S

    def _at_end(self, curve: Homotopy) -> bool:
        """Whether the curve's own point is within the tolerance, in scaled terms."""
        values, multipliers, _ = curve.state(self.z)
        tolerance, gap = self.run.tolerance, self.z[-1] * curve.springs.smoothing
        closed = self.layout.sides and gap < 0.01 * tolerance * max(length(multipliers) / sqrt(multipliers.size), 1.0)
        if not (closed or self._spent(curve)):
            return False
        residual, n = self.system.residual(values, multipliers), self.system.variables
        return max(largest(residual[:n]) / max(largest(multipliers), 1.0), largest(residual[n:])) <= tolerance

    def _in_conflict(self, curve: Homotopy) -> bool:
        """Whether the violation is there because the constraints give way to their multipliers."""
        values, multipliers, _ = curve.state(self.z)
        n, give = self.system.variables, self.z[-1] * curve.springs.softness
        violation = self.system.residual(values, multipliers)[n:]
        yielding = give * largest(multipliers[n:]) > 0.1 * largest(violation) or self._spent(curve)
        return not self._feasible and yielding and largest(violation) > self.run.tolerance

    def _record(self, curve: Homotopy, recorder: Recorder) -> tuple[Array, Array]:
        values, multipliers, _ = curve.state(self.z)
        recorder.add(float(self.z[-1]), self.system.x(values), curve.cost(self.z))
        return values, multipliers
