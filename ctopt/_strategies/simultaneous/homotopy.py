"""The curve of the simultaneous stage, from any anchor at s = 1 to the KKT conditions at s = 0.

With R the KKT residual and (x₀, λ₀) the anchor:

    R(x, λ) − s R(x₀, λ₀) + s (ρ W (x − x₀), −δ (λ − λ₀)) = 0
    slack × multiplier = s e                for each side of each inequality

The second line is the zero set of the smoothed Fischer-Burmeister function. In this form its Newton steps
do not depend on the relative units of slacks and multipliers, which nothing reveals in advance.
"""

from math import isfinite, prod, sqrt
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, add_to, clipped, dot, largest, length, scatter
from ..._kkt.pairs import Pairs
from ..._kkt.system import LEAST_SLOPE, Jacobian, KKTSystem
from ..._tracer.curve import DescentCurve, Sample
from ..._tracer.linear import Bordered

ACCURACY = 1e-3
ILL_CONDITIONED = 1e5  # multipliers so large belong to singular values below the regularisation of unpivoted factors
FEASIBLE = 1e-9  # a smaller violation is rounding error, and reducing it is no gain
TUBE = 0.1  # the violation per entry that a step may incur for a lower cost
UNRESOLVED = 1e-6  # the effect of a smaller move on the cost is lost in rounding
_ONE = np.ones(1)


class Layout:
    """Where things stand in z.

    First a value for each entry, or for an equality its multiplier. Then the slack of each side of an
    inequality, then the multiplier of each side, and last s.
    """

    def __init__(self, system: KKTSystem) -> None:
        self.system = system
        lower, upper = system.lower, system.upper
        self.ranged = ranged = ~system.is_fixed
        below, above = (ranged & (lower > -np.inf)).nonzero()[0], (ranged & (upper < np.inf)).nonzero()[0]
        self.entries = np.concatenate((below, above))
        self.outward = np.ones(self.entries.size)
        self.outward[: below.size] = -1.0
        self.ones = np.ones(self.entries.size)
        self._limits = np.concatenate((lower[below], upper[above]))
        self.size, self.sides = size, sides = system.size, self.entries.size
        self.slacks, self.side_multipliers = slice(size, size + sides), slice(size + sides, size + 2 * sides)
        self.is_ranged, self.is_equality = ranged.astype(float), system.is_fixed.astype(float)
        self.has_row_sides = bool(sides) and self.entries.max() >= system.variables
        self.is_multiplier = np.concatenate((self.is_equality, 0 * self.ones, self.ones, _ONE))
        self.shares = np.where(self.is_multiplier, 0.5 / sqrt(size), system.variables**-0.5)
        """What each unknown's relative change counts in the metric."""
        self.shares[self.slacks] = 0.0
        # Of z's head followed by what each entry has not there: its limit, or the net multiplier of its sides.
        self._limit_or_zero, places = np.where(ranged, 0.0, lower), np.arange(size)
        values, multipliers = places + size * system.is_fixed, places + size * ranged
        self._sources = np.array(
            (values, multipliers, system.leading(values, multipliers), system.leading(multipliers, values))
        )

    def gather(self, per_side: Array) -> Array:
        return np.bincount(self.entries, per_side, self.size)

    def unpack(self, z: Array) -> Array:
        """The values and the multipliers, and the same as the KKT system's leading and trailing entries."""
        others = self._limit_or_zero
        if self.sides:
            others = np.bincount(self.entries, self.outward * z[self.side_multipliers], self.size) + others
        return np.concatenate((z[: self.size], others)).take(self._sources)

    def split(self, z: Array) -> tuple[Array, Array]:
        """The values and the multipliers."""
        parts = self.unpack(z)
        return parts[0], parts[1]

    def unknowns_toward(self, z: Array, end: Array) -> Array:
        """Those of the exact KKT system, at the end of a step to s = 0.

        A side is active if the step leaves less of its slack than of its multiplier, whatever their units.
        """
        if not self.sides:
            return np.add(*self.split(end))
        multipliers, end = z[self.side_multipliers], end.copy()
        is_active = end[self.slacks] * multipliers < end[self.side_multipliers] * z[self.slacks]
        end[self.side_multipliers] = np.maximum(end[self.side_multipliers], 0.01 * multipliers) * is_active
        end[self.entries[is_active]] = self._limits[is_active]
        return np.add(*self.split(end))

    def anchor(self, values: Array, multipliers: Array | float, barrier: float) -> Array:
        """z at s = 1, for values strictly within their limits and the multipliers of the equalities."""
        slacks = (self._limits - values[self.entries]) * self.outward
        return np.concatenate((np.where(self.ranged, values, multipliers), slacks, barrier / slacks, [1.0]))


class Strengths(NamedTuple):
    proximal: float
    """ρ, which holds the variables near the anchor and makes it a minimum."""
    dual: float
    """δ, which lets the constraints give way where they are dependent or in conflict."""
    barrier: float
    """e."""
    centring: bool = False
    """Whether slack × multiplier stays at e while s falls."""

    def barrier_at(self, s: float) -> float:
        return self.barrier if self.centring else s * self.barrier


class State(NamedTuple):
    z: Array | None
    values: Array
    multipliers: Array
    leading: Array
    trailing: Array
    pull: Array
    """The factor of s in the first equations."""


class Homotopy(DescentCurve):
    def __init__(self, layout: Layout, anchor: Array, strengths: Strengths, asymmetry: float = 0.0) -> None:
        """`asymmetry` moves the centre of the proximal term off the anchor, so that no symmetry keeps it on a ridge."""
        self.layout, self.system, self.strengths = layout, layout.system, strengths
        self.positive = slice(layout.size, None)
        self.blocking = np.arange(layout.size, layout.size + layout.sides + 1)
        self.blocking[-1] = -1
        n = self._variables = self.system.variables
        values, multipliers, leading, trailing = layout.unpack(anchor)
        self._diagonal = strengths.proximal / np.maximum(np.abs(values), 1.0)
        self._diagonal[n:] = -strengths.dual
        f, offset = self.system.evaluate_at(leading, trailing)
        self._costed = anchor, f, offset[n:].copy()
        if asymmetry:
            offset[:n] += asymmetry * min(strengths.proximal, length(offset) / sqrt(offset.size)) * scatter(n)
        self._offset = offset + self._diagonal * leading
        self._last = State(None, values, multipliers, leading, trailing, offset)
        self._rates = layout.ones * (0.0 if strengths.centring else -strengths.barrier)
        self._row_limits = self.system.lower[n:], self.system.upper[n:]

    def state(self, z: Array) -> State:
        if self._last.z is not z:
            parts = self.layout.unpack(z)
            leading = parts[2]
            self._last = State(z, parts[0], parts[1], leading, parts[3], self._diagonal * leading - self._offset)
        return self._last

    def cost_and_violation(self, z: Array) -> tuple[float, float]:
        """The unscaled cost and the largest scaled violation, from the last sample if that was taken here."""
        if self._costed[0] is not z:
            self.sample(z)
        _, f, defects = self._costed
        if not self.layout.has_row_sides:
            return f, largest(defects * self.layout.is_equality[self._variables :]) if defects.size else 0.0
        g = self.state(z).values[self._variables :] + defects
        return f, largest(g - clipped(g, *self._row_limits))

    def sample(self, z: Array) -> Sample:
        layout, s, state = self.layout, z.item(-1), self.state(z)
        f, residual = self.system.evaluate_at(state.leading, state.trailing)
        defects = residual[self._variables :].copy()
        self._costed, barrier, residual = (z, f, defects), 0.0, add_to(residual, s, state.pull)
        if layout.sides:
            slacks = z[layout.slacks]
            barrier = -dot(np.log(slacks), layout.ones)
            products = add_to(slacks * z[layout.side_multipliers], -self.strengths.barrier_at(s), layout.ones)
            residual = np.concatenate((residual, products))
        return Sample(z, residual, (f / self.system.scaling.cost_unit, barrier, length(defects)))

    def admissible(self, z: Array, trial: Array) -> Array:
        """A multiplier that would cross 0 stays near its central value, so that it does not hold up the others."""
        if self.layout.sides:
            sides = self.layout.side_multipliers
            central, own = self.strengths.barrier_at(trial.item(-1)) / trial[self.layout.slacks], trial[sides]
            np.maximum(own, 0.5 * np.minimum(central, z[sides]), out=own)
        return trial

    def accuracy(self, z: Array) -> float | None:
        """ρ and δ regularise the matrix. Once they are weaker than the factorisation needs, it is in doubt."""
        weakest = z.item(-1) ** 2 * self.strengths.proximal * self.strengths.dual
        return ACCURACY if weakest < prod(self.system.storage.regularisation) else None

    def improves(self, before: Sample, after: Sample) -> bool:
        """Along the curve the violation falls or else the barrier function does, so a good step does either."""
        (old_cost, old_barrier, old_violation), (cost, barrier, violation) = before.merits, after.merits
        if not isfinite(cost + barrier + length(after.residual)):
            return False
        if old_violation > FEASIBLE and violation < old_violation * (
            1 - 0.01 * abs(1 - after.z.item(-1) / before.z.item(-1))
        ):
            return True
        rise = cost - old_cost + self.strengths.barrier_at(after.z.item(-1)) * (barrier - old_barrier)
        if rise <= 1e-13 * abs(old_cost) and violation <= max(1.2 * old_violation, TUBE * sqrt(self.layout.size)):
            return True
        head = before.z[: self.layout.size]
        move = (after.z[: head.size] - head) * self.layout.is_ranged / np.maximum(np.abs(head), 1.0)
        return largest(move) < UNRESOLVED

    def linearize(self, z: Array) -> Bordered:
        layout, (_, values, multipliers, leading, _, pull) = self.layout, self.state(z)
        matrix, shift, slopes = self.system.matrix_at(leading), z.item(-1) * self._diagonal, layout.is_equality
        if layout.sides:
            slacks = z[layout.slacks]
            ratios = z[layout.side_multipliers] / slacks
            slopes = slopes + layout.gather(ratios)
        pairs = Pairs(values, multipliers, layout.is_ranged, slopes)
        pivoted = self.accuracy(z) is not None and length(multipliers) > ILL_CONDITIONED * sqrt(layout.size)
        jacobian = Jacobian(self.system, matrix, pairs, shift, pivoted=pivoted)
        if not layout.sides:
            return Bordered(jacobian, pull)
        return Bordered(_Condensed(layout, jacobian, pairs, slacks, ratios), np.concatenate((pull, self._rates)))

    def weights(self, z: Array) -> Array:
        """s counts relative to itself, as the curve has features at every scale of it."""
        layout, sizes = self.layout, np.maximum(np.abs(z), 1.0)
        # The two multipliers of a narrow range are far larger than their difference, and count by their own size.
        if (greatest := largest(self.state(z).multipliers)) > 1:
            sizes = np.maximum(sizes, greatest * layout.is_multiplier)
        weights = layout.shares / sizes
        weights[-1] = 1 / z[-1]
        return weights


class _Condensed:
    """Eliminates the slacks and the sides' multipliers, which leaves the KKT Jacobian."""

    def __init__(self, layout: Layout, jacobian: Jacobian, pairs: Pairs, slacks: Array, ratios: Array) -> None:
        self._layout, self._jacobian, self._slacks, self._ratios = layout, jacobian, slacks, ratios
        self.inertia = jacobian.inertia
        # A side's residual moves its multiplier. For a row, that is carried to the value by its compliance.
        self._carrying = layout.outward
        if layout.has_row_sides:
            stiffness = np.maximum(pairs.multiplier_slopes, LEAST_SLOPE)
            stiffness[: layout.system.variables] = 1.0
            self._carrying = layout.outward / stiffness[layout.entries]

    def solve(self, rhs: Array) -> Array:
        layout = self._layout
        direct = rhs[layout.size :] / self._slacks
        carried = np.bincount(layout.entries, self._carrying * direct, layout.size)
        head = self._jacobian.solve(rhs[: layout.size] - carried)
        if layout.has_row_sides:
            carried[: layout.system.variables] = 0.0
            head -= carried
        closing = head[layout.entries] * layout.outward
        return np.concatenate((head, -closing, direct + self._ratios * closing))

    def multiply(self, change: Array) -> Array:
        layout = self._layout
        head, slacks, sides = change[: layout.size], change[layout.slacks], change[layout.side_multipliers]
        multipliers = head * layout.is_equality + layout.gather(layout.outward * sides)
        response = self._jacobian.response(head * layout.is_ranged, multipliers)
        return np.concatenate((response, self._slacks * (sides + self._ratios * slacks)))

    def stabilise(self) -> bool:
        return self._jacobian.stabilise()
