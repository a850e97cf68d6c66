"""Looking for a lower feasible point where second derivatives do not show a minimum.

The probes compare values of the cost, so they see what the derivatives at the point cannot: an inflection, a
slope along a direction whose curvature is lost in rounding, or the edge of a plateau.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays import ROUNDING, Array, clipped, dot, largest, scatter
from .._kkt.system import KKTSystem
from .._problem.problem import Problem
from .curvature import Curvature
from .residuals import Measurement

NEAREST, GROWTH, DISTANCES = 1e-3, 5.0, 12  # in scaled variables
CORRECTIONS = 4
NOISE_STEP, NOISE_MARGIN = 10 * ROUNDING, 10.0


class _Probe(NamedTuple):
    distance: float
    rise: float
    x: Array


def lower_point(system: KKTSystem, curvature: Curvature, measurement: Measurement, tolerance: float) -> Array | None:
    """A feasible x near a KKT point, or along a flat direction from it, whose cost is clearly lower."""
    prober = _Prober(system, curvature, measurement, tolerance)
    for direction in prober.directions():
        if (x := prober.lowest_along(direction)) is not None:
            return x
    return None


class _Prober:
    def __init__(self, system: KKTSystem, curvature: Curvature, measurement: Measurement, tolerance: float) -> None:
        self.system, self.curvature, self.base, self.pairs = system, curvature, measurement, curvature.pairs
        n = system.variables
        self.projection = curvature.jacobian(1.0 + curvature.extent) if self.pairs.multiplier_slopes[n:].any() else None
        self.least_gain = least_gain(system.problem, measurement, tolerance)

    def directions(self) -> Iterator[Array]:
        """One of negative curvature, a flat one, and the flat part of what slope is left."""
        if (descent := self.curvature.descent()) is not None:
            yield descent
        yield self.curvature.flat_direction()
        if self.system.variables > 1:
            residual = self.system.residual(self.pairs.values, self.pairs.multipliers)
            yield self.curvature.flat_direction(residual, 2)

    def lowest_along(self, direction: Array) -> Array | None:
        if not 0 < largest(direction) < np.inf:
            return None
        line = [*list(self._ray(direction, -1.0))[::-1], _Probe(0.0, 0.0, self.base.iterate.x), *self._ray(direction, 1.0)]
        k = min(range(len(line)), key=lambda k: line[k].rise)
        best = line[k]
        if 0 < k < len(line) - 1 and (vertex := self._at(direction, _vertex(*line[k - 1 : k + 2]))):
            best = min(best, vertex, key=lambda probe: probe.rise)
        neighbours = max(probe.rise for probe in line[max(k - 1, 0) : k + 2])
        if not -best.rise > max(self.least_gain, ROUNDING * neighbours):
            return None
        return best.x if -best.rise > _noise(self.system.problem, self.base, best.x) else None  # it grows with x

    def _ray(self, direction: Array, sign: float) -> Iterator[_Probe]:
        """Probes at growing distances, until the cost rises or the constraints cannot be met."""
        lowest, last = 0.0, self.base.iterate.x
        for k in range(DISTANCES):
            probe = self._at(direction, sign * NEAREST * GROWTH**k)
            if probe is None or np.array_equal(probe.x, last):
                return
            yield probe
            if probe.rise > lowest + self.least_gain:
                return
            lowest, last = min(lowest, probe.rise), probe.x

    def _at(self, direction: Array, distance: float) -> _Probe | None:
        """The point at this distance, moved back onto the active constraints. None if it is not feasible."""
        system, problem, n = self.system, self.system.problem, self.system.variables
        values = self.pairs.values.copy()
        values[:n] += distance * direction
        before = np.inf
        for _ in range(CORRECTIONS + 1):
            values[:n] = clipped(values[:n], system.lower[:n], system.upper[:n])
            x = clipped(system.x(values), problem.lbx, problem.ubx)
            rise, g = _rise(problem, self.base, x)
            scaled = (g - system.scaling.origins[n:]) / system.scaling.units[n:]
            drift = (scaled - values[n:]) * self.pairs.multiplier_slopes[n:]
            violation = largest(scaled - clipped(scaled, system.lower[n:], system.upper[n:]))
            # The Lagrangian accounts for a violation to first order, so one that is of higher order does no harm.
            noise = ROUNDING * largest(self.base.terms.total[n:] / system.scaling.units[n:])
            if max(violation, largest(drift)) <= max(1e-3 * min(abs(distance), NEAREST * GROWTH) ** 2, noise):
                return _Probe(distance, rise, x) if np.isfinite(rise) else None
            if self.projection is None or not largest(drift) < before / 2:
                break
            before = largest(drift)
            values -= self.projection.solve(np.concatenate((np.zeros(n), drift))) * self.pairs.value_slopes
        return None


def least_gain(problem: Problem, measurement: Measurement, tolerance: float) -> float:
    """The least fall of the cost that is beyond the tolerance, and beyond the noise of evaluating it there."""
    noise = _noise(problem, measurement, measurement.iterate.x)
    return max(noise, ROUNDING * abs(measurement.f), tolerance * measurement.terms.cost)


def _noise(problem: Problem, base: Measurement, x: Array) -> float:
    """A safe multiple of how much the Lagrangian varies when the last digits of x do."""
    sizes = NOISE_STEP * x * ((problem.lbx < x) & (x < problem.ubx))
    shakes = (factor * sizes * np.roll(scatter(x.size), k) for k, factor in enumerate((0, 1, -3, 9)))
    rises = [_rise(problem, base, clipped(x + shake, problem.lbx, problem.ubx))[0] for shake in shakes]
    return NOISE_MARGIN * float(np.ptp(rises))


def _rise(problem: Problem, base: Measurement, x: Array) -> tuple[float, Array]:
    """How much higher the Lagrangian is at x, and g there."""
    f, g, _ = problem._functions.evaluator.first(x, problem.p, 1.0, 0.0)
    return f - base.f + dot(base.iterate.lam_g, g - base.g), g


def _vertex(left: _Probe, middle: _Probe, right: _Probe) -> float:
    """Where the parabola through three probes is lowest."""
    slopes = [(b.rise - a.rise) / (b.distance - a.distance) for a, b in ((left, middle), (middle, right))]
    share = slopes[0] / (slopes[0] - slopes[1]) if slopes[0] < slopes[1] else 0.5
    return (left.distance + middle.distance + share * (right.distance - left.distance)) / 2
