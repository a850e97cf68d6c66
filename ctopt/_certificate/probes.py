"""Looking for a lower feasible point where second derivatives do not show a minimum.

The probes compare values of the cost, so they see what the derivatives at the point cannot: an inflection, a
slope along a direction whose curvature is lost in rounding, or the edge of a plateau.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays import ROUNDING, Array, clipped, dot, largest, scatter
from .._kkt.pairs import Pairs
from .._kkt.scaling import Scaling
from .._kkt.system import Jacobian, KKTSystem, projection
from .._problem.canonical import Canonical
from .._problem.graph import saturates
from .curvature import Curvature
from .residuals import Measurement

NEAREST, GROWTH, DISTANCES = 1e-3, 5.0, 12  # in scaled variables
CORRECTIONS = 4
WALLS = 1e-4  # a curvature above this share of its variable's derivatives belongs to the walls of a valley
NOISE_STEP, NOISE_MARGIN = 10 * ROUNDING, 10.0


class _Probe(NamedTuple):
    distance: float
    rise: float
    x: Array


def lower_point(system: KKTSystem, curvature: Curvature, measurement: Measurement, tolerance: float) -> Array | None:
    """A feasible x near a KKT point, or along a flat direction from it, whose cost is clearly lower."""
    prober = Prober(system, curvature.pairs, measurement, tolerance)
    descent = curvature.descent()
    if descent is not None and (x := prober.downhill_along(descent, curvature.along(descent))) is not None:
        return x
    for way in (curvature.newton_direction, curvature.flat_direction)[system.variables == 1 :]:
        direction = way()
        if 0 < largest(direction) < np.inf and (x := prober.lowest_along(direction)) is not None:
            return x
    bends = system.variables > 1 and not system.evaluator.is_quadratic and 0 < largest(direction) < np.inf
    return prober.along_valley(direction, curvature.jacobian(WALLS * curvature.sizes)) if bends else None


class Prober:
    """Evaluates the cost along lines from one point, on the constraints that are active there."""

    def __init__(self, system: KKTSystem, pairs: Pairs, measurement: Measurement, tolerance: float) -> None:
        self.system, self.base, self.pairs = system, measurement, pairs
        self.projection = projection(system, pairs) if pairs.multiplier_slopes[system.variables :].any() else None
        self.tolerance, self.least_gain = tolerance, _least_gain(measurement, tolerance)

    def lowest_along(self, direction: Array) -> Array | None:
        """The lowest point that is found either way along a direction of norm 1, if it is clearly lower."""
        line = [
            *list(self._ray(direction, -1.0))[::-1],
            _Probe(0.0, 0.0, self.base.iterate.x),
            *self._ray(direction, 1.0),
        ]
        k = min(range(len(line)), key=lambda k: line[k].rise)
        best = line[k]
        if 0 < k < len(line) - 1 and (vertex := self._at(direction, _vertex(*line[k - 1 : k + 2]))):
            best = min(best, vertex, key=lambda probe: probe.rise)
        neighbours = max(probe.rise for probe in line[max(k - 1, 0) : k + 2])
        clear = -best.rise > ROUNDING * neighbours and is_clear_gain(
            self.system.problem, self.base, best.x, -best.rise, self.tolerance
        )
        return best.x if clear else None

    def along_valley(self, direction: Array, jacobian: Jacobian) -> Array | None:
        """A lower point in a valley that curves away from a flat direction, as in Peano's (y − x²)(y − 2x²).

        One Newton step across the direction leads from each point of the line to the valley's floor.
        """
        system, n = self.system, self.system.variables
        for distance in (sign * NEAREST * GROWTH**k for k in (4, 3, 2, 1, -1, -4, -8) for sign in (1, -1)):
            values = self.pairs.values.copy()
            values[:n] = clipped(values[:n] + distance * direction, system.lower[:n], system.upper[:n])
            across = (jacobian.solve(system.residual(values, self.pairs.multipliers)) * self.pairs.value_slopes)[:n]
            across -= dot(across, direction) / dot(direction, direction) * direction
            probe = self._at(direction - across / distance, distance) if largest(across) < np.inf else None
            if probe and is_clear_gain(system.problem, self.base, probe.x, -probe.rise, self.tolerance):
                return probe.x
        return None

    def downhill_along(self, direction: Array, curvature: float) -> Array | None:
        """A lower point along negative curvature. The slope shows it even where a large cost does not."""
        (x, _, lam_g), problem = self.base.iterate, self.system.problem
        noise = NOISE_MARGIN * self.base.terms.allowed(self.tolerance)[: x.size]
        least_fall = self.base.terms.allowed_cost(self.tolerance)
        for distance in (sign * GROWTH**-k for k in range(1, 2 * DISTANCES) for sign in (1, -1)):
            if abs(curvature) * (GROWTH * distance) ** 2 * self.system.scaling.cost_unit < least_fall:
                break
            if (probe := self._at(direction, distance)) is not None and probe.rise <= ROUNDING * abs(self.base.f):
                slope, move = self.system.evaluator.first(probe.x, problem.p, 1.0, lam_g)[2], probe.x - x
                fall = -dot(slope, move) / 2
                if max(dot(noise, np.abs(move)), least_fall) < fall < np.inf:  # a slope may be infinite on a bound
                    return probe.x
        return None

    def levels_off(self, direction: Array) -> bool:
        """Whether the cost along this ray settles at a limit, with neither a rise nor a bound to end it."""
        rises = [probe.rise for probe in self._ray(direction, 1.0)]
        return len(rises) == DISTANCES and abs(rises[-1] - rises[-2]) <= max(self.least_gain, -NEAREST * rises[-1])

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
                # Slack that opens on a row that is not held is no gain.
                opened = np.minimum(self.base.iterate.lam_g * (g - self.base.g), 0.0)
                rise -= dot(opened, 1 - self.pairs.multiplier_slopes[n:])
                return _Probe(distance, rise, x) if np.isfinite(rise) else None
            if self.projection is None or not largest(drift) < before / 2:
                break
            before = largest(drift)
            values -= self.projection.solve(np.concatenate((np.zeros(n), drift))) * self.pairs.value_slopes
        return None


def on_plateau(problem: Canonical, scaling: Scaling, measurement: Measurement) -> Array:
    """The variables whose effect on the cost has vanished in the tail of an exponential or the like.

    A variable that has no effect only because a factor is 0 is not among them.
    """
    evaluator, (x, _, lam_g) = problem.evaluator, measurement.iterate
    units, n, rounding = scaling.units_at(problem, x), x.size, ROUNDING * abs(measurement.f)
    hessian, jacobian = evaluator.split(evaluator.second(x, problem.p, 1.0, lam_g))
    rows = evaluator.hessian_rows
    diagonal = rows == evaluator.hessian_columns
    idle = np.zeros(n, dtype=bool)
    idle[rows[diagonal & (np.abs(hessian) * units[rows] ** 2 <= rounding)]] = True
    held = ((problem.lbg == problem.ubg) | (lam_g != 0))[evaluator.jacobian_rows] & (jacobian != 0)
    idle[evaluator.jacobian_columns[held]] = False
    idle &= (problem.lbx < x) & (x < problem.ubx)
    if not idle.any():
        return idle
    # Everything else is moved, even off a bound or a parameter of 0, and then each idle variable either way.
    shift, p = NEAREST * units * np.abs(scatter(n)), np.where(problem.p == 0, 1.0, problem.p)
    woken = x + np.where(idle, 0.0, np.where(x < problem.ubx, shift, -shift))
    for sign in 1.0, -1.0:
        f, _, slope = evaluator.first(
            np.where(idle, clipped(x + sign * 10 * shift, problem.lbx, problem.ubx), woken), p, 1.0, 0.0
        )
        idle &= ~(np.abs(slope) * units > ROUNDING * abs(f))
    return idle & problem.functions.workspace(saturates) if idle.any() else idle


def is_clear_gain(problem: Canonical, base: Measurement, x: Array, gain: float, tolerance: float) -> bool:
    """Whether a fall of the cost from `base` to x is beyond the tolerance, and beyond the noise at both points.

    The noise is measured, as terms may cancel out of sight: the variables that differ change in their last digits.
    """
    if not gain > _least_gain(base, tolerance):
        return False
    for centre in base.iterate.x, x:
        sizes = np.minimum(NOISE_STEP * np.abs(centre), np.abs(x - base.iterate.x) / 10)
        sizes *= (problem.lbx < centre) & (centre < problem.ubx)
        shakes = (factor * sizes * np.roll(scatter(x.size), k) for k, factor in enumerate((0, 1, -3, 9)))
        rises = [_rise(problem, base, clipped(centre + shake, problem.lbx, problem.ubx))[0] for shake in shakes]
        if gain <= NOISE_MARGIN * np.ptp(rises):
            return False
    return True


def _least_gain(base: Measurement, tolerance: float) -> float:
    """The certificate has already accepted what is at stake between the point and its active limits."""
    return max(ROUNDING * abs(base.f), base.terms.allowed_cost(tolerance), base.cost_at_stake)


def _rise(problem: Canonical, base: Measurement, x: Array) -> tuple[float, Array]:
    """How much higher the Lagrangian is at x, and g there."""
    f, g, _ = problem.evaluator.first(x, problem.p, 1.0, 0.0)
    return f - base.f + dot(base.iterate.lam_g, g - base.g), g


def _vertex(left: _Probe, middle: _Probe, right: _Probe) -> float:
    """Where the parabola through three probes is lowest."""
    slopes = [(b.rise - a.rise) / (b.distance - a.distance) for a, b in ((left, middle), (middle, right))]
    share = slopes[0] / (slopes[0] - slopes[1]) if slopes[0] < slopes[1] else 0.5
    return (left.distance + middle.distance + share * (right.distance - left.distance)) / 2
