"""The points that a sweep passes: the tracer's, and the ways on where one run of it ends."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._arrays import Array, largest, length, scatter
from ..._kkt.scaling import Scaling, choose_scaling, scaling_in
from ..._kkt.system import KKTSystem
from ..._problem.canonical import Canonical
from ..._tracer.branches import branches_off, leaving_tangent
from ..._tracer.curve import Point, Tracking
from ..._tracer.events import target
from ..._tracer.tracer import trace
from .curve import curve_of
from .log import AT_REST, Log
from .nearby import RESTARTS, restart

FIRST_STEP, LONGEST_STEP = 0.05, 0.125
CLEARLY = 1e-7  # as a share of what is left of the sweep
SLIGHT = 0.03  # as a share of a unit
FINEST, NOISE = 1e-6, 1e-9  # a unit and a move, as shares of a value
OUTGROWN = 100.0  # the units are chosen anew when an unknown has grown by this factor

Step = tuple[Point, Point]


def shrunk(problem: Canonical, scaling: Scaling, x: Array, moves: Array) -> Scaling | None:
    """With smaller units, if all the `moves` are slight in these. A step would not see the shape of such a curve.

    None if the user has given the units, or if the moves may be noise.
    """
    units = scaling.units[: x.size]
    if (
        np.any(problem.given_scale)
        or not NOISE * max(largest(x / units), SLIGHT) < (reach := largest(moves / units)) < SLIGHT
    ):
        return None
    other = scaling_in(problem, x, np.clip(FINEST * np.abs(x), 3 * reach * units, units))
    return replace(other, origins=np.append(x, other.origins[x.size :]))


class Route:
    """It never ends a sweep by itself while there is a way on. The `log` tells it whether it is on minima."""

    def __init__(
        self, problem: Canonical, origin: float, to: float, log: Log, tolerance: float, max_step: float
    ) -> None:
        self.problem, self.to, self.log, self.tolerance = problem, to, log, tolerance
        self.length = abs(to - origin)
        self._tracking = Tracking(FIRST_STEP, min(LONGEST_STEP, max_step / (self.length or 1.0)))
        self._watches = [target(to), target(origin, "return", AT_REST * self.length)]
        self.restarts: list[float] = []
        """Where the latest were."""

    def steps(self, origin: Point) -> Iterator[Step]:
        """Each point with the one before. A change of branch or of units, or a restart, begins a new run."""
        start: Point | None = origin
        while start is not None:
            last, size, start = start, max(largest(start.z[:-1]), 1.0), None
            for point in self._run(last, size):
                if start := self._branch_of_minima(point):
                    yield last, (point := point._replace(tangent=leaving_tangent(point, start), arrival=point.tangent))
                    yield point, start
                    break
                yield last, (last := point)
                if largest(point.z[:-1]) > OUTGROWN * size and (start := self._rescaled(point, origin)):
                    break
            if start is None and self.log.is_minimum[-1] and (start := self._restart(last)):
                yield last, start

    def _run(self, last: Point, size: float) -> Iterator[Point]:
        """The tracer's points, until it finds no step, or its changes of the active set go round in a circle."""
        seen: set[bytes] = set()
        for point in trace(last, self._tracking, self._watches):
            if length(point.z - last.z) > AT_REST * size:
                seen.clear()
            if point.has("corner"):
                if (piece := curve_of(point).sides.tobytes()) in seen:
                    return
                seen.add(piece)
            yield (last := point)

    def _restart(self, point: Point) -> Point | None:
        self.restarts = [value for value in self.restarts if abs(value - point.parameter) < RESTARTS[-1] * self.length]
        self.restarts.append(point.parameter)
        return restart(point, self.to, self.tolerance, len(self.restarts) - 1)

    def _rescaled(self, point: Point, origin: Point) -> Point | None:
        """None on the way to infinity, where no units last."""
        curve = curve_of(point)
        if point.marks or abs(point.tangent[-1]) * curve.weights(point.z)[-1] < 1 / OUTGROWN**2:
            return None
        iterate, old = curve.iterate(point.z), curve.system
        problem = self.problem.replace(p=curve.p(point.parameter))
        scaling = choose_scaling(problem, iterate.x, solved=True)
        scaling = shrunk(problem, scaling, iterate.x, iterate.x - curve_of(origin).iterate(origin.z).x) or scaling
        moved = curve.rescaled(KKTSystem(old.problem, scaling)).point_at(iterate, point.parameter, point.tangent[-1])
        if moved is None or not np.array_equal(curve_of(moved).sides, curve.sides):
            return None
        self.log.continue_from(moved)
        return moved

    def _branch_of_minima(self, point: Point) -> Point | None:
        """A point on the other branch that is a minimum before the end of the sweep, by preference clearly ahead."""
        found = None
        if (
            not (point.has("branch") and self.log.is_minimum[-1])
            or point.has("target")
            or curve_of(point).is_determined
        ):
            return None
        for other in branches_off(point, scatter(point.z.size - 1)):
            ahead = (other.parameter - point.parameter) / (self.to - point.parameter)
            if other.inertia == 0 and 0 < ahead < 1:
                found = other
                if ahead > CLEARLY:
                    break
        return found
