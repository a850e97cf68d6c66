"""The second-order conditions: what kind of point this is, and which way is down."""

from enum import StrEnum
from functools import cached_property

import numpy as np

from .._arrays import ROUNDING, Array, dot, largest, length, scatter
from .._kkt.pairs import Pairs, pairs_on, sides_of
from .._kkt.sampling import OUT_OF_LINE
from .._kkt.system import Jacobian, KKTSystem, relative_shares, usual_shares

FLAT = 1e-8  # scaled curvature below this is within the error of the point and of the factorisation
WEAK = 1e-9  # a scaled multiplier or slack below this is zero
EXACT = 1e-12  # a point that Newton's method would move by less is exact
GIVES = (1e-6, 0.0)
INVERSE_ITERATIONS = 8


class Kind(StrEnum):
    """What a KKT point is. It is `degenerate` if second derivatives do not decide, and `unexamined` without them."""

    MINIMUM = "minimum"
    SADDLE = "saddle"
    MAXIMUM = "maximum"
    DEGENERATE = "degenerate"
    UNEXAMINED = "unexamined"


class Curvature:
    """The Hessian of the Lagrangian at a KKT point, on the directions that the active constraints leave."""

    def __init__(self, system: KKTSystem, unknowns: Array, nonzeros: Array | None = None) -> None:
        """`nonzeros` are the KKT matrix's at this point, if they have just been evaluated."""
        self._system, self._unknowns = system, unknowns
        lower, upper = system.lower, system.upper
        sides = sides_of(unknowns, lower, upper)
        at_lower, at_upper = np.abs(unknowns - lower) <= WEAK, np.abs(unknowns - upper) <= WEAK
        self.weak_sides = np.where(lower < upper, at_upper.astype(int) - at_lower, 0)
        """The side of each limit that is reached with a zero multiplier."""
        self.strong_sides = np.where(self.weak_sides == 0, sides, 0)
        self.pairs = pairs_on(self.strong_sides, unknowns, lower, upper)
        matrix = system.matrix(*self.pairs[:2]) if nonzeros is None else system.assemble(nonzeros)
        self._matrix = system.evaluator.without_cusps(matrix, lambda: self.strong_sides != 0)

    def jacobian(
        self, shift: float | Array = 0.0, pairs: Pairs | None = None, sign: float = 1.0, give: float = 0.0
    ) -> Jacobian:
        """The KKT Jacobian with `shift` added to the curvature. Weak limits are left open by default."""
        diagonal = np.full(self._system.size, -give)
        diagonal[: self._system.variables] = shift
        matrix = self._matrix if sign > 0 else -self._matrix
        shares = usual_shares(self._system, self.pairs) * (~self._system.is_variable if np.any(shift) else 1.0)
        return Jacobian(self._system, matrix, pairs or self.pairs, diagonal, shares)

    def is_minimum(self, regular: bool = False) -> bool:
        """Whether the curvature is positive. `regular` says that Newton's method converged fast here."""
        # Constraints that give way can only lower the curvature, and they keep the factorisation stable.
        for give in GIVES if np.isfinite(largest(self._matrix)) else ():
            jacobian = self.jacobian(-FLAT, give=give)
            if jacobian.inertia == 0:
                return regular or not self._fades(jacobian)
        # Fast convergence vouches for a curvature that is small only because of its variable's unit.
        return regular and self.sizes.min() < 1 and self.jacobian(-FLAT * self.sizes).inertia == 0

    @cached_property
    def sizes(self) -> Array:
        """For each variable, its largest derivatives up to 1: curvature counts as flat relative to these."""
        return relative_shares(self._system, self._matrix, self.pairs)[: self._system.variables]

    def kind(self) -> Kind:
        return Kind.MINIMUM if self.is_minimum() else self.other_kind()

    def other_kind(self) -> Kind:
        """That of a point that is no strict minimum."""
        if not np.isfinite(largest(self._matrix)) or self.descent() is None:
            return Kind.DEGENERATE
        # The cost rises away from an active inequality, so a maximum has none.
        inequality = self.strong_sides[self._system.lower < self._system.upper].any()
        return Kind.MAXIMUM if not inequality and self.jacobian(-FLAT, sign=-1).inertia == 0 else Kind.SADDLE

    def _fades(self, jacobian: Jacobian) -> bool:
        """Whether the curvature is owed to the point's own error, as that of x³ at x = 1e-9."""
        system, pairs = self._system, self.pairs
        step = jacobian.solve(system.residual(pairs.values, pairs.multipliers))
        moved = step * pairs.value_slopes
        gains = system.scaling.gains
        if largest(moved[: gains.size] * gains * (gains > OUT_OF_LINE)) > 1 / OUT_OF_LINE:
            return True  # only a huge unit has made it curvature, as in the tail of an exponential
        if not largest(moved[: system.variables]) > EXACT:
            return False
        beyond = system.matrix(pairs.values - moved, pairs.multipliers - step * pairs.multiplier_slopes)
        moved[system.variables :] = 0.0
        here, there = (dot(moved, system.pattern.multiply(matrix, moved)) for matrix in (self._matrix, beyond))
        return bool(here > 0 and there < 0.8 * here)

    def descent(self) -> Array | None:
        """A feasible direction of negative curvature for the scaled variables, if one is found.

        Weak limits that the direction would cross are closed in turn. That can miss a direction, as
        deciding it is NP-hard, but a direction that it returns is a true one.
        """
        system, sides = self._system, self.strong_sides
        while True:
            pairs = pairs_on(sides, self._unknowns, system.lower, system.upper)
            if self.jacobian(FLAT * self.sizes, pairs).inertia <= 0:
                return None
            change = self.softest(pairs) * pairs.value_slopes
            outward = change * self.weak_sides
            if outward.sum() > 0:
                change, outward = -change, -outward
            if not outward.max() > WEAK:
                return change[: system.variables]
            sides = np.where(outward > WEAK, self.weak_sides, sides)

    def along(self, direction: Array) -> float:
        """The curvature in a direction of the scaled variables."""
        change = np.append(direction, np.zeros(self._system.rows))
        return float(dot(change, self._system.pattern.multiply(self._matrix, change)))

    def newton_direction(self) -> Array:
        """Where the slope that is left gains most. Rounding may excuse a slope, but not a fall of the cost."""
        n, slope = self._system.variables, self._system.residual(*self.pairs[:2])
        slopes = self.pairs.value_slopes[:n]
        return inverse_iteration(self.jacobian(ROUNDING * self.sizes), slopes, slope, 1)[:n] * slopes

    def flat_direction(self) -> Array:
        """A random change of the variables that has no curvature."""
        n = self._system.variables
        slopes = self.pairs.value_slopes[:n]
        return inverse_iteration(self.jacobian(2 * FLAT), slopes, scatter(self._system.size))[:n] * slopes

    def has_idle_variable(self) -> bool:
        """Whether a free variable has no effect because another is on its bound, as a fraction without flow."""
        system, n = self._system, self._system.variables
        rows, columns = system.evaluator.jacobian_rows, system.evaluator.jacobian_columns
        bounded = ((self.strong_sides + self.weak_sides != 0) & (system.lower < system.upper))[:n]
        stopped = np.bincount(rows, bounded[columns], system.rows) * self.pairs.multiplier_slopes[n:] > 0
        present = np.bincount(columns, stopped[rows], n) * self.pairs.value_slopes[:n] > 0
        effects = system.pattern.multiply(np.abs(self._matrix), self.pairs.multiplier_slopes * ~system.is_variable)
        return bool(np.any(present & (effects[:n] <= FLAT)))

    def softest(self, pairs: Pairs | None = None) -> Array:
        """The change of the unknowns with the least curvature, by inverse iteration from just below it."""
        pairs, n = pairs or self.pairs, self._system.variables
        sizes = self.sizes
        low, high = FLAT, max(2 * n * largest(self._matrix), 2.0)
        while high > 1.5 * low:
            middle = np.sqrt(low * high)
            low, high = (middle, high) if self.jacobian(middle * sizes, pairs).inertia > 0 else (low, middle)
        jacobian, slopes = self.jacobian(1.01 * high * sizes, pairs), pairs.value_slopes[:n]
        return inverse_iteration(jacobian, slopes * sizes, scatter(self._system.size))


def inverse_iteration(jacobian: Jacobian, slopes: Array, change: Array, iterations: int = INVERSE_ITERATIONS) -> Array:
    """The mode of a positive definite Jacobian that is nearest to singular, its variables of norm 1."""
    n = slopes.size
    rhs = np.zeros(change.size)
    for _ in range(iterations):
        rhs[:n] = change[:n] * slopes
        change = jacobian.solve(rhs / (length(rhs) or 1.0))
    return change / (largest(change[:n] * (slopes > 0)) or 1.0)
