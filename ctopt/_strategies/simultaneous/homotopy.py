"""The homotopy H(z, t; anchor), which leads from the anchor at t = 0 toward the KKT conditions at t = 1.

With R the scaled KKT residual and (x₀, λ₀) the anchor:

    R(x, λ) − (1 − t) R(x₀, λ₀) + (ρ W (x − x₀), −δ (λ − λ₀)) = 0
    slack × multiplier = (1 − t) slack₀ × multiplier₀ + t μ            for each side of each inequality

The second line is the zero set of the smoothed Fischer-Burmeister function. In this form its Newton steps
do not depend on the relative units of slacks and multipliers, which nothing reveals in advance.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, add_to, clipped, dot, largest, total
from ..._kkt.system import LEAST_SLOPE, Iterate, KKTSystem
from ..._tracer.linear import refined
from .settings import SETTINGS


class Layout:
    """Where things stand in z.

    First a value for each variable and row, or for an equality its multiplier. Then the slack of each side of an
    inequality, and last the multiplier of each side.
    """

    def __init__(self, system: KKTSystem) -> None:
        self.system, n = system, system.variables
        lower, upper, ranged = system.lower, system.upper, ~system.is_fixed
        below, above = (ranged & (lower > -np.inf)).nonzero()[0], (ranged & (upper < np.inf)).nonzero()[0]
        self.entries = np.concatenate((below, above))
        self.outward = np.ones(self.entries.size)
        self.outward[: below.size] = -1.0
        self.limits = np.concatenate((lower[below], upper[above]))
        self.size, self.sides = size, sides = system.size, self.entries.size
        self.slacks, self.side_multipliers = slice(size, size + sides), slice(size + sides, size + 2 * sides)
        self.is_ranged = ranged.astype(float)
        self.is_equality = (system.is_fixed & ~system.is_variable).astype(float)
        self.counts = self.is_ranged + self.is_equality
        """0 for the equation of a fixed variable, which only defines its multiplier."""
        self.pins = (1 - self.counts[:n]) / LEAST_SLOPE
        self.is_ranged_row = self.is_ranged * ~system.is_variable
        self.has_ranged_rows, self.has_row_sides = self.is_ranged_row.any(), bool(sides) and self.entries.max() >= n
        self.is_multiplier = np.concatenate((self.is_equality, np.zeros(sides), np.ones(sides)))
        self.shares = np.where(self.is_multiplier, 0.5 / sqrt(size), n**-0.5)
        """What the relative change of each unknown counts in the length of a step."""
        self.shares[self.slacks] = 0.0
        # Of z's head followed by what each entry has not there: its limit, or the net multiplier of its sides.
        self._limit_or_zero, places = np.where(ranged, 0.0, lower), np.arange(size)
        values, multipliers = places + size * system.is_fixed, places + size * ranged
        self._sources = np.array((system.leading(values, multipliers), system.leading(multipliers, values)))

    def gather(self, per_side: Array) -> Array:
        return np.bincount(self.entries, per_side, self.size)

    def unpack(self, z: Array) -> Array:
        """The KKT system's leading entries (x, λ), and its trailing ones (λₓ, the rows' values)."""
        others = self._limit_or_zero
        if self.sides:
            others = self.gather(self.outward * z[self.side_multipliers]) + others
        return np.concatenate((z[: self.size], others)).take(self._sources)

    def packed(self, values: Array, multipliers: Array | float, barrier: float) -> Array:
        """z for values strictly within their limits, the equalities' multipliers, and central ones for the sides."""
        slacks = (self.limits - values[self.entries]) * self.outward
        head = np.where(self.system.is_fixed, multipliers * self.is_equality, values)
        return np.concatenate((head, slacks, barrier / slacks))


class Point(NamedTuple):
    """A z with the model's values there."""

    layout: Layout
    z: Array
    leading: Array
    trailing: Array
    f: float
    """In the user's units."""
    residual: Array
    products: Array
    """slack × multiplier."""
    violation: float
    """The 1-norm of the rows' residuals."""
    logarithms: float
    """Σ log slack."""

    @classmethod
    def at(cls, layout: Layout, z: Array) -> "Point":
        leading, trailing = layout.unpack(z)
        f, residual = layout.system.evaluate_at(leading, trailing)
        residual *= layout.counts
        return cls._of(layout, z, leading, trailing, f, residual)

    @classmethod
    def _of(cls, layout: Layout, z: Array, leading: Array, trailing: Array, f: float, residual: Array) -> "Point":
        slacks, violation = z[layout.slacks], total(residual[layout.system.variables :])
        logarithms = float(np.add.reduce(np.log(slacks))) if layout.sides else 0.0
        return cls(
            layout, z, leading, trailing, f, residual, slacks * z[layout.side_multipliers], violation, logarithms
        )

    def moved(self, z: Array, barrier: float) -> "Point":
        """At z, where a side's multiplier that would cross 0 stays near its central value instead."""
        layout = self.layout
        if layout.sides:
            own = z[layout.side_multipliers]
            np.maximum(own, 0.5 * np.minimum(barrier / z[layout.slacks], self.z[layout.side_multipliers]), out=own)
        return Point.at(layout, z)

    def with_true_slacks(self) -> "Point":
        """A row that keeps half its slack at its true value takes that value, so its curvature is no violation."""
        layout = self.layout
        if not layout.has_ranged_rows:
            return self
        moves, z = self.residual * layout.is_ranged_row, self.z.copy()
        moves *= layout.gather(~(moves[layout.entries] * layout.outward < 0.5 * z[layout.slacks])) == 0
        z[: layout.size] += moves
        z[layout.slacks] -= moves[layout.entries] * layout.outward
        return Point._of(layout, z, self.leading, self.trailing + moves, self.f, self.residual - moves)

    def barrier_function(self, barrier: float) -> float:
        return self.f / self.layout.system.scaling.cost_unit - barrier * self.logarithms

    @property
    def x(self) -> Array:
        system = self.layout.system
        return clipped(system.x(self.leading), system.problem.lbx, system.problem.ubx)

    def pairs(self) -> tuple[Array, Array]:
        """The values and the multipliers. A fixed variable's balances its equation."""
        system = self.layout.system
        values, multipliers = system.leading(self.leading, self.trailing), system.leading(self.trailing, self.leading)
        if self.layout.pins.any():
            multipliers -= system.evaluate_at(self.leading, self.trailing)[1] * (1 - self.layout.counts)
        return values, multipliers

    def iterate(self) -> Iterate:
        return self.layout.system.iterate(*self.pairs())._replace(x=self.x)

    def multiplier_size(self) -> float:
        """The root mean square of the multipliers, and at least 1."""
        n, leading, trailing = self.layout.system.variables, self.leading, self.trailing
        return max(sqrt((dot(leading[n:], leading[n:]) + dot(trailing[:n], trailing[:n])) / leading.size), 1.0)

    def weights(self) -> Array:
        """The metric of a step. A value counts relative to its own size, and a multiplier to the largest of them."""
        layout, sizes, n = self.layout, np.maximum(np.abs(self.z), 1.0), self.layout.system.variables
        if (greatest := max(largest(self.leading[n:]), largest(self.trailing[:n]))) > 1:
            sizes = np.maximum(sizes, greatest * layout.is_multiplier)
        return layout.shares / sizes


class Derivative:
    """The factorised derivative of H by z at an anchor. Eliminating the sides leaves the symmetric KKT matrix."""

    def __init__(self, anchor: Point, matrix: Array, proximal: float, dual: float) -> None:
        layout, z, n = anchor.layout, anchor.z, anchor.layout.system.variables
        self._anchor, self._layout, self._matrix, self.proximal, self._dual = anchor, layout, matrix, proximal, dual
        self._slacks = z[layout.slacks]
        self._ratios = z[layout.side_multipliers] / self._slacks
        stiffness = layout.gather(self._ratios) if layout.sides else np.zeros(layout.size)
        # A side's residual moves its multiplier. For a row, that is carried to its value by its compliance.
        self._compliance = layout.is_ranged / np.maximum(stiffness, LEAST_SLOPE)
        self._compliance[:n] = 1.0
        self.pull = proximal * (1 / np.maximum(np.abs(anchor.leading), 1.0) + stiffness)
        """The diagonal (ρ W, −δ)."""
        self.pull[n:] = -dual
        self._diagonal = -self._compliance
        self._diagonal[:n] = stiffness[:n] + layout.pins
        self._diagonal += self.pull
        self._factor(pivoted=False)
        if self.inertia and not self._factors.is_sound():  # unstable factors show curvature where there is none
            self._factor(pivoted=True)

    def _factor(self, pivoted: bool) -> None:
        system = self._layout.system
        added = system.least_regularisation if pivoted else system.regularisation
        if (shift := sqrt(self._anchor.multiplier_size())) > 1:  # large multipliers make the dual part count for more
            added = added * np.where(system.is_variable, shift, 1 / shift)
        self._factors = system.storage.factor(self._matrix, self._diagonal + added, pivoted)
        self.pivoted, self.inertia = self._factors.pivoted, self._factors.negatives - system.rows

    def solve(self, residual: Array, products: Array, allowed: Array | None = None) -> Array:
        """The change of z that removes a residual of R and these excesses of slack × multiplier.

        If it is given what is `allowed` to be left of each equation, it is refined until then.
        """
        layout, n = self._layout, self._layout.system.variables
        direct = products / self._slacks
        carried = layout.gather(layout.outward * direct) * self._compliance if layout.sides else 0.0
        head = (
            self._factors.solve(carried - residual) if allowed is None else self._refined(carried - residual, allowed)
        )
        head[:n] *= layout.counts[:n]
        if layout.has_ranged_rows:
            head[n:] = (head * (self._compliance + layout.is_equality) + carried)[n:]
        closing = head[layout.entries] * layout.outward
        return np.concatenate((head, -closing, self._ratios * closing - direct)) if layout.sides else head

    def nonlinear_part(self, point: Point, t: float, residual: Array, barrier: float) -> tuple[Array, Array]:
        """H at a point on the tangent, which is its second-order term. `residual` is the one that the step removes."""
        anchor = self._anchor
        first = add_to(point.residual + self.pull * (point.leading - anchor.leading), t - 1, residual)
        return first, add_to(point.products - t * barrier, t - 1, anchor.products)

    def slope(self, direction: Array, barrier: float) -> float:
        """That of the barrier function. The cost's follows from the Lagrangian's and from the linearised rows."""
        anchor, layout, n = self._anchor, self._layout, self._layout.system.variables
        rows = (
            direction[n : layout.size] * (layout.is_ranged[n:] + self._dual * layout.is_equality[n:])
            - anchor.residual[n:]
        )
        slope = dot(anchor.residual[:n] - anchor.trailing[:n], direction[:n]) - dot(anchor.leading[n:], rows)
        return slope - barrier * np.add.reduce(direction[layout.slacks] / self._slacks)

    def _refined(self, rhs: Array, allowed: Array) -> Array:
        """With pivoted factors, if the first ones leave the whole residual."""
        solution = self._factors.solve(rhs)
        left = (rhs - self._multiply(solution)) / allowed
        if (size := largest(left)) <= 1:
            return solution
        correction = refined(
            left,
            lambda vector: self._factors.solve(vector * allowed),
            lambda change: self._multiply(change) / allowed,
            1 / size,
            lambda: False,
        )
        if self.pivoted or largest(left - self._multiply(correction) / allowed) <= 1 / SETTINGS.accuracy:
            return solution + correction
        self._factor(pivoted=True)
        return self._refined(rhs, allowed)

    def _multiply(self, change: Array) -> Array:
        return self._layout.system.storage.multiply(self._matrix, change) + self._diagonal * change
