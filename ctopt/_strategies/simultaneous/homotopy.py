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

from ..._arrays import Array, clipped, dot, largest, length, scatter
from ..._kkt.pairs import Pairs
from ..._kkt.system import LEAST_SLOPE, Jacobian, KKTSystem
from ..._tracer.curve import DescentCurve, Sample
from ..._tracer.linear import Bordered

ACCURACY = 1e-3
ILL_CONDITIONED = 1e5  # multipliers so large belong to singular values below the regularisation of unpivoted factors
FEASIBLE = 1e-9  # a smaller violation is rounding error, and reducing it is no gain
TUBE = 0.1  # the violation per entry that a step may incur for a lower cost
UNRESOLVED = 1e-6  # the effect of a smaller move on the cost is lost in rounding


class Layout:
    """Where things stand in z.

    First a value for each entry, or for an equality its multiplier. Then the slack of each side of an
    inequality, then the multiplier of each side, and last s.
    """

    def __init__(self, system: KKTSystem) -> None:
        self.system = system
        lower, upper = system.lower, system.upper
        self.ranged = ranged = lower < upper
        below, above = (ranged & (lower > -np.inf)).nonzero()[0], (ranged & (upper < np.inf)).nonzero()[0]
        self.entries = np.concatenate((below, above))
        self.outward = np.ones(self.entries.size)
        self.outward[: below.size] = -1.0
        self.ones = np.ones(self.entries.size)
        self._limits = np.concatenate((lower[below], upper[above]))
        self.size, self.sides = size, sides = system.size, self.entries.size
        self.slacks, self.side_multipliers = slice(size, size + sides), slice(size + sides, size + 2 * sides)
        self.is_ranged, self.is_equality = ranged.astype(float), 1.0 - ranged
        self.is_row = 1.0 - system.is_variable
        self.has_row_sides = bool(self.is_row[self.entries].any())
        self._fixed = lower
        self.is_multiplier = np.concatenate((~ranged, np.zeros(sides, dtype=bool), np.ones(sides + 1, dtype=bool)))
        self.shares = np.where(self.is_multiplier, 0.5 / sqrt(size), system.variables**-0.5)
        """What each unknown's relative change counts in the metric."""
        self.shares[self.slacks] = 0.0

    def gather(self, per_side: Array) -> Array:
        return np.bincount(self.entries, per_side, self.size)

    def split(self, z: Array) -> tuple[Array, Array]:
        """The values and the multipliers."""
        head = z[: self.size]
        multipliers = head * self.is_equality
        values = np.where(self.ranged, head, self._fixed)
        if self.sides:
            multipliers += self.gather(self.outward * z[self.side_multipliers])
        return values, multipliers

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


class Homotopy(DescentCurve):
    def __init__(self, layout: Layout, anchor: Array, strengths: Strengths, kick: float = 0.0) -> None:
        """`kick` moves the centre of the proximal term off the anchor, so that no symmetry keeps it on a ridge."""
        self.layout, self.system, self.strengths = layout, layout.system, strengths
        self.positive = slice(layout.size, None)
        self.blocking = np.append(np.arange(layout.size, layout.size + layout.sides), -1)
        n = self._variables = self.system.variables
        values, multipliers = layout.split(anchor)
        self._diagonal = np.full(layout.size, -strengths.dual)
        self._diagonal[:n] = strengths.proximal / np.maximum(np.abs(values[:n]), 1.0)
        f, offset = self.system.evaluate(values, multipliers)
        self._costed = anchor, f, offset[n:].copy()
        if kick:
            offset[:n] += kick * min(strengths.proximal, length(offset) / sqrt(offset.size)) * scatter(n)
        self._offset = offset + self._diagonal * np.where(self.system.is_variable, values, multipliers)
        self._last: tuple[Array | None, Array, Array, Array] = None, values, multipliers, offset

    def state(self, z: Array) -> tuple[Array, Array, Array]:
        """The values, the multipliers, and the factor of s in the first equations."""
        if self._last[0] is not z:
            values, multipliers = self.layout.split(z)
            leading = np.where(self.system.is_variable, values, multipliers)
            self._last = z, values, multipliers, self._diagonal * leading - self._offset
        return self._last[1:]

    def cost_and_violation(self, z: Array) -> tuple[float, float]:
        """The unscaled cost and the largest scaled violation, from the last sample if that was taken here."""
        if self._costed[0] is not z:
            self.sample(z)
        _, f, defects = self._costed
        rows = slice(self._variables, None)
        g = self.state(z)[0][rows] + defects
        return f, largest(g - clipped(g, self.system.lower[rows], self.system.upper[rows]))

    def sample(self, z: Array) -> Sample:
        layout, s = self.layout, z.item(-1)
        values, multipliers, pull = self.state(z)
        f, residual = self.system.evaluate(values, multipliers)
        self._costed = z, f, residual[self._variables :].copy()
        cost, violation, barrier = f / self.system.scaling.cost_unit, length(residual[self._variables :]), 0.0
        residual += s * pull
        if layout.sides:
            slacks = z[layout.slacks]
            barrier = -float(dot(np.log(slacks), layout.ones))
            residual = np.concatenate((residual, slacks * z[layout.side_multipliers] - self.strengths.barrier_at(s)))
        return Sample(z, residual, (cost, barrier, violation))

    def admissible(self, z: Array, trial: Array) -> Array:
        """A multiplier that would cross 0 stays near its central value, so that it does not hold up the others."""
        if self.layout.sides:
            sides = self.layout.side_multipliers
            central = self.strengths.barrier_at(trial.item(-1)) / trial[self.layout.slacks]
            trial[sides] = np.maximum(trial[sides], np.minimum(central, z[sides]) / 2)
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
        if old_violation > FEASIBLE and violation < old_violation * (1 - 0.01 * abs(1 - after.z[-1] / before.z[-1])):
            return True
        rise = cost - old_cost + self.strengths.barrier_at(after.z.item(-1)) * (barrier - old_barrier)
        if rise <= 1e-13 * abs(old_cost) and violation <= max(1.2 * old_violation, TUBE * sqrt(self.layout.size)):
            return True
        head = before.z[: self.layout.size]
        move = (after.z[: head.size] - head) * self.layout.is_ranged / np.maximum(np.abs(head), 1.0)
        return largest(move) < UNRESOLVED

    def linearize(self, z: Array) -> Bordered:
        layout = self.layout
        values, multipliers, pull = self.state(z)
        matrix, shift = self.system.matrix(values, multipliers), z[-1] * self._diagonal
        slacks = z[layout.slacks]
        ratios = z[layout.side_multipliers] / slacks
        slopes = layout.is_equality + layout.gather(ratios) if layout.sides else layout.is_equality
        pairs = Pairs(values, multipliers, layout.is_ranged, slopes)
        pivoted = self.accuracy(z) is not None and length(multipliers) > ILL_CONDITIONED * sqrt(layout.size)
        jacobian = Jacobian(self.system, matrix, pairs, shift, pivoted=pivoted)
        if not layout.sides:
            return Bordered(jacobian, pull)
        condensed = _Condensed(layout, jacobian, pairs, slacks, ratios)
        rate = 0.0 if self.strengths.centring else -self.strengths.barrier
        return Bordered(condensed, np.concatenate((pull, rate * layout.ones)))

    def weights(self, z: Array) -> Array:
        """s counts relative to itself, as the curve has features at every scale of it."""
        layout = self.layout
        multipliers = self.state(z)[1]
        # The two multipliers of a narrow range are far larger than their difference, and count by their own size.
        least = np.where(layout.is_multiplier, max(largest(multipliers), 1.0), 1.0)
        weights = layout.shares / np.maximum(np.abs(z), least)
        weights[-1] = 1 / z[-1]
        return weights


class _Condensed:
    """Eliminates the slacks and the sides' multipliers, which leaves the KKT Jacobian."""

    def __init__(self, layout: Layout, jacobian: Jacobian, pairs: Pairs, slacks: Array, ratios: Array) -> None:
        self._layout, self._jacobian, self._slacks, self._ratios = layout, jacobian, slacks, ratios
        self.inertia = jacobian.inertia
        # A side's residual moves its multiplier. For a row, that is carried to the value by its compliance.
        stiffness = np.where(layout.system.is_variable, 1.0, np.maximum(pairs.multiplier_slopes, LEAST_SLOPE))
        self._carrying = layout.outward / stiffness[layout.entries]

    def solve(self, rhs: Array) -> Array:
        layout = self._layout
        direct = rhs[layout.size :] / self._slacks
        carried = np.bincount(layout.entries, self._carrying * direct, layout.size)
        head = self._jacobian.solve(rhs[: layout.size] - carried)
        if layout.has_row_sides:
            head -= carried * layout.is_row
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
