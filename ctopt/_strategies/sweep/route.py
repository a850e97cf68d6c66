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


def _reach(scaling: Scaling, x: Array, moves: Array) -> float:
    """The largest of the moves in its unit, or 0 if that may be noise."""
    units = scaling.units[: x.size]
    return reach if (reach := largest(moves / units)) > NOISE * max(largest(x / units), SLIGHT) else 0.0


def _shrunk(problem: Canonical, scaling: Scaling, x: Array, moves: Array) -> Scaling | None:
    """With smaller units, if all the `moves` are slight in these. A step would not see the shape of such a curve.

    None if the moves may be noise, or if the units that the user has given leave no room.
    """
    units = scaling.units[: x.size]
    if not 0 < (reach := _reach(scaling, x, moves)) < SLIGHT:
        return None
    smaller = np.clip(np.maximum(FINEST * np.abs(x), problem.given_scale), 3 * reach * units, units)
    if largest(units / smaller) < 2:
        return None
    other = scaling_in(problem, x, smaller)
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
        self._has_units = False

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
                is_large = largest(point.z[:-1]) > OUTGROWN * size
                scaling = self._grown(point, origin) if is_large else self.magnified(point)
                if scaling and (start := self._rescaled(point, scaling)):
                    break
            if start is None and self.log.is_minimum[-1] and (start := self._restart(last)):
                yield last, start

    def magnified(self, point: Point) -> Scaling | None:
        """Smaller units, if the tangent leads little way over the whole sweep. The first move of a variable decides.

        Until then, the moves count that the variables would make if their constraints let go.
        """
        if self._has_units or not point.tangent[-1]:
            return None
        curve, scaling = curve_of(point), curve_of(point).system.scaling
        x = curve.iterate(point.z).x
        rates = curve.unscaled_rate(point.z, point.tangent)[: x.size] / point.tangent[-1]
        is_moving = _reach(scaling, x, rates * self.length) > 0
        smaller = _shrunk(self.problem, scaling, x, (rates if is_moving else curve.free_rates(point.z)) * self.length)
        self._has_units = is_moving or smaller is not None
        return smaller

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

    def _grown(self, point: Point, origin: Point) -> Scaling | None:
        """None on the way to infinity, where no units last."""
        curve = curve_of(point)
        if point.marks or abs(point.tangent[-1]) * curve.weights(point.z)[-1] < 1 / OUTGROWN**2:
            return None
        x, problem = curve.iterate(point.z).x, self.problem.replace(p=curve.p(point.parameter))
        scaling = choose_scaling(problem, x, solved=True)
        return _shrunk(problem, scaling, x, x - curve_of(origin).iterate(origin.z).x) or scaling

    def _rescaled(self, point: Point, scaling: Scaling) -> Point | None:
        if any(mark.kind != "corner" for mark in point.marks):
            return None
        curve = curve_of(point)
        other = curve.rescaled(KKTSystem(curve.system.problem, scaling))
        moved = other.point_at(curve.iterate(point.z), point.parameter, point.tangent[-1])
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
