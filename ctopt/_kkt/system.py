"""The one KKT system, in scaled units. Every curve is this system with some of its data in motion.

With x and y the values of the variables and rows, and λₓ and λ their multipliers, its residual is

    w ∇f(x) + J(x)ᵀλ + λₓ        (the adjoint equation; the paper's η₁ is the cost weight w)
    g(x) − y
"""

from math import sqrt
from typing import NamedTuple, Self

import numpy as np

from .._arrays import Array, length
from .._kernels.active import symmetric_form
from .._kernels.evaluation import Scaled
from .._problem.canonical import Canonical
from .._problem.functions import Functions
from .matrices import FIRM, PIVOTED, Factors, factoriser_for
from .pairs import Pairs
from .scaling import Scaling

# The slope that stands in for 0. It pins an entry far below rounding error, and nothing overflows.
LEAST_SLOPE = 1e-80
_WHOLE = 1.0


class Iterate(NamedTuple):
    """A point and its multipliers, in the user's units and CasADi's signs."""

    x: Array
    lam_x: Array
    lam_g: Array

    @classmethod
    def cold(cls, problem: Canonical, x: Array) -> Self:
        """x with zero multipliers."""
        return cls(x, np.zeros(x.size), np.zeros(problem.lbg.size))

    @classmethod
    def of_row(cls, row: Array, variables: int) -> Self:
        """From a path's (x, lam_x, lam_g, p)."""
        return cls(row[:variables], row[variables : 2 * variables], row[2 * variables : -1])


def _roles(functions: Functions) -> tuple[Array, ...]:
    """Which entries are variables, their signs in the matrix, and its usual and least regularisation."""
    is_variable = np.arange(functions.variables + functions.rows) < functions.variables
    signs = np.where(is_variable, 1.0, -1.0)
    return (
        is_variable,
        signs,
        signs * np.where(is_variable, *functions.workspace(factoriser_for).regularisation),
        signs * PIVOTED,
    )


class KKTSystem(Scaled):
    def __init__(self, problem: Canonical, scaling: Scaling) -> None:
        super().__init__(problem, scaling.origins, scaling.units, scaling.cost_unit)
        self.problem, self.scaling, functions = problem, scaling, problem.functions
        self.evaluator = problem.evaluator
        self.pattern, self.factoriser = self.evaluator.pattern, functions.workspace(factoriser_for)
        self.is_variable, self.signs, self.regularisation, self.least_regularisation = functions.workspace(_roles)
        self.is_fixed, self.resolution = self.lower == self.upper, scaling.resolution
        self.is_square = self.fixed >= self.variables
        """Whether there are enough equalities to determine the variables."""

    def scaled(self, values: Array) -> Array:
        return (values - self.scaling.origins) / self.scaling.units

    def lam_g(self, multipliers: Array) -> Array:
        return (self.multiplier_units * multipliers)[self.variables :]

    def iterate(self, values: Array, multipliers: Array) -> Iterate:
        unscaled = multipliers * self.multiplier_units
        return Iterate(self.x(values), unscaled[: self.variables], unscaled[self.variables :])

    def values_at(self, x: Array) -> Array:
        """The scaled values of the variables and rows at x, whether or not within their limits."""
        return self.scaled(np.concatenate((x, self.evaluator.first(x, self.problem.p, 1.0, 0.0)[1])))

    def multipliers_of(self, iterate: Iterate) -> Array:
        return np.concatenate((iterate.lam_x, iterate.lam_g)) / self.multiplier_units

    def residual(self, values: Array, multipliers: Array, weight: float = 1.0, p: Array | None = None) -> Array:
        return self.evaluate(values, multipliers, weight, p)[1]

    def parameter_rate(self, pairs: Pairs, p: Array, direction: Array) -> Array:
        """The derivative of the residual in a direction of p."""
        x, lam_g = self.x(pairs.values), self.lam_g(pairs.multipliers)
        return self.evaluator.along_parameters(x, p, lam_g, direction) * self.residual_scales


class Jacobian:
    """The factorised derivative of the residual by the unknowns of `pairs`.

    In terms of dx and dλ it is symmetric: [[H + Σₓ, Jᵀ], [J, −Σ]], with ratios of slopes in Σ. `shift` is
    added to its diagonal. `solve` inverts a slightly regularised copy, and `multiply` is exact.
    """

    def __init__(
        self,
        system: KKTSystem,
        matrix: Array,
        pairs: Pairs,
        shift: Array | float = 0.0,
        shares: Array | float | None = None,
        pivoted: bool = False,
        never_pivots: bool = False,
        may_firm: bool = False,
    ) -> None:
        """`shares` is each equation's part of the usual regularisation.

        If it `may_firm`, unstable factors first get a firmer regularisation, which can hide slight negative curvature.
        """
        self._system = system
        self._matrix, self._shift = matrix, shift
        self._moving, self._leading, self._own, self._diagonal = symmetric_form(
            system.variables, pairs.value_slopes, pairs.multiplier_slopes, shift, LEAST_SLOPE
        )
        self._shares = usual_shares(system, pairs) if shares is None else shares
        self._factors, self._never_pivots = self._factor(pivoted), never_pivots
        is_unstable = (may_firm or not never_pivots) and self._is_unstable()
        if is_unstable and may_firm:
            self._factors = self._factor(pivoted, FIRM)
            is_unstable = not never_pivots and self._is_unstable()
        if is_unstable:
            self.stabilise()

    def _is_unstable(self) -> bool:
        """Unstable factors show curvature where there is none."""
        return self._factors.negatives != self._system.rows and not self._system.factoriser.is_sound(
            self._factors, self._matrix, self._diagonal + self._added
        )

    def _factor(self, pivoted: bool, shares: float | None = None) -> Factors:
        added = self._system.least_regularisation if pivoted else self._system.regularisation
        self._added = added * shares if shares else added if self._shares is _WHOLE else self._shares * added
        return self._system.factoriser.factor(self._matrix, self._diagonal + self._added, pivoted)

    def regularisation(self, change: Array) -> Array:
        """What the matrix that `solve` inverts adds to `multiply`."""
        return self._added * self._leading * change

    @property
    def pivoted(self) -> bool:
        return self._factors.pivoted

    @property
    def inertia(self) -> int:
        """The number of directions of negative curvature that the constraints leave open."""
        return self._factors.negatives - self._system.rows

    def solve(self, rhs: Array) -> Array:
        return self._factors.solve(rhs) / self._leading

    def multiply(self, change: Array) -> Array:
        return self._system.pattern.multiply(self._matrix, change, self._moving, self._own)

    def response(self, value_change: Array, multiplier_change: Array) -> Array:
        """The change of the residual for given changes of the values and multipliers."""
        system = self._system
        trailing = system.leading(multiplier_change, value_change) * system.signs
        leading = system.leading(value_change, multiplier_change)
        return system.pattern.multiply(self._matrix, leading) + self._shift * leading + trailing

    def stabilise(self) -> bool:
        """Change to the most stable factorisation. False if it is that already."""
        if self.pivoted or self._never_pivots:
            return False
        self._factors = self._factor(pivoted=True)
        return True


def projection(system: KKTSystem, pairs: Pairs) -> Jacobian:
    """The Jacobian with the identity for H. Its solves are shortest steps, and least-squares multipliers."""
    matrix = system.matrix(pairs.values, pairs.multipliers)
    system.evaluator.split(matrix)[0].fill(0.0)
    return Jacobian(system, matrix, pairs, 1.0 * system.is_variable, 1.0)


def relative_shares(system: KKTSystem, matrix: Array, pairs: Pairs) -> Array:
    """Shares of the regularisation that keep it small beside each equation, even one whose derivatives vanish."""
    return system.pattern.equation_sizes(matrix, system.leading(pairs.value_slopes, pairs.multiplier_slopes))


def usual_shares(system: KKTSystem, pairs: Pairs) -> Array | float:
    """Large multipliers make the dual regularisation count for more, so it shifts toward the primal one."""
    size = sqrt(length(pairs.multipliers) / sqrt(system.size))
    if not size > 1:
        return _WHOLE
    shares = np.empty(system.size)
    shares[: system.variables], shares[system.variables :] = size, 1 / size
    return shares
