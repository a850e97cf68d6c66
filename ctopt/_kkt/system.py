"""The one KKT system, in scaled units. Every curve is this system with some of its data in motion.

With x and y the values of the variables and rows, and λₓ and λ their multipliers, its residual is

    w ∇f(x) + J(x)ᵀλ + λₓ        (the adjoint equation; the paper's η₁ is the cost weight w)
    g(x) − y
"""

from functools import cached_property
from math import isfinite, sqrt
from typing import NamedTuple, Self

import numpy as np

from .._arrays import Array, has_any, length
from .._problem.canonical import Canonical
from .._problem.functions import Functions
from .matrices import FIRM, PIVOTED, Factors, Storage, storage_for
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
        signs * np.where(is_variable, *functions.workspace(storage_for).regularisation),
        signs * PIVOTED,
    )


class KKTSystem:
    def __init__(self, problem: Canonical, scaling: Scaling) -> None:
        self.problem, self.scaling = problem, scaling
        self.variables, self.rows = n, m = problem.x0.size, problem.lbg.size
        self.size = n + m
        self.evaluator = evaluator = problem.evaluator
        self.storage = problem.functions.workspace(storage_for)
        origins, units = scaling.origins, scaling.units
        self.has_origins = has_any(origins)
        self.lower, self.upper = (self.scaled(limit) for limit in problem.limits())
        self.is_fixed = self.lower == self.upper
        self.multiplier_units = scaling.cost_unit / units
        self.is_variable, self.signs, self.regularisation, self.least_regularisation = problem.functions.workspace(
            _roles
        )
        self._x_origins, self._x_units, self._lam_units = origins[:n], units[:n], self.multiplier_units[n:]
        self._point_units = self.leading(units, self.multiplier_units)
        self.residual_scales = self._point_units / scaling.cost_unit
        if self.has_origins:
            self._point_origins = origins * self.is_variable
            self._residual_origins = origins - self._point_origins
        rows, columns = evaluator.places
        self._entry_scales = self.residual_scales[rows] * self._point_units[columns]

    @property
    def resolution(self) -> float:
        return self.scaling.resolution

    @cached_property
    def is_square(self) -> bool:
        """Whether there are enough equalities to determine the variables."""
        return int(np.count_nonzero(self.is_fixed)) >= self.variables

    @cached_property
    def has_inequalities(self) -> bool:
        return has_any(~self.is_fixed & (np.isfinite(self.lower) | np.isfinite(self.upper)))

    def scaled(self, values: Array) -> Array:
        return (values - self.scaling.origins if self.has_origins else values) / self.scaling.units

    def x(self, values: Array) -> Array:
        x = self._x_units * values[: self.variables]
        return x + self._x_origins if self.has_origins else x

    def leading(self, of_variables: Array, of_rows: Array) -> Array:
        """The variables' entries of the first, and the rows' of the second. The matrix acts on such a vector."""
        joined = of_rows.copy()
        joined[: self.variables] = of_variables[: self.variables]
        return joined

    def lam_g(self, multipliers: Array) -> Array:
        return self._lam_units * multipliers[self.variables :]

    def iterate(self, values: Array, multipliers: Array) -> Iterate:
        unscaled = multipliers * self.multiplier_units
        return Iterate(self.x(values), unscaled[: self.variables], unscaled[self.variables :])

    def values_at(self, x: Array) -> Array:
        """The scaled values of the variables and rows at x, whether or not within their limits."""
        return self.scaled(np.concatenate((x, self.evaluator.first(x, self.problem.p, 1.0, 0.0)[1])))

    def multipliers_of(self, iterate: Iterate) -> Array:
        return np.concatenate((iterate.lam_x, iterate.lam_g)) / self.multiplier_units

    def evaluate(
        self, values: Array, multipliers: Array, weight: float = 1.0, p: Array | None = None
    ) -> tuple[float, Array]:
        """The unscaled cost and the residual, which is NaN if the cost is, as for log x at x < 0."""
        return self.evaluate_at(self.leading(values, multipliers), self.leading(multipliers, values), weight, p)

    def evaluate_at(
        self, leading: Array, trailing: Array, weight: float = 1.0, p: Array | None = None
    ) -> tuple[float, Array]:
        """The same from the `leading` entries and the others."""
        self._load(leading)
        f, outputs = self.evaluator.first_here(self.problem.p if p is None else p, weight)
        residual = (outputs - self._residual_origins if self.has_origins else outputs) * self.residual_scales
        residual += self.signs * trailing
        return f, residual if isfinite(f) else residual * np.nan

    def _load(self, leading: Array) -> None:
        point = np.multiply(leading, self._point_units, self.evaluator.point)
        if self.has_origins:
            point += self._point_origins

    def residual(self, values: Array, multipliers: Array, weight: float = 1.0, p: Array | None = None) -> Array:
        return self.evaluate(values, multipliers, weight, p)[1]

    def matrix(self, values: Array, multipliers: Array, weight: float = 1.0, p: Array | None = None) -> Array:
        """[[H, Jᵀ], [J, 0]], in the layout of `self.storage`."""
        return self.matrix_at(self.leading(values, multipliers), weight, p)

    def matrix_at(self, leading: Array, weight: float = 1.0, p: Array | None = None) -> Array:
        self._load(leading)
        return self.assemble(self.evaluator.second_here(self.problem.p if p is None else p, weight))

    def nonzeros(self, values: Array, multipliers: Array) -> Array:
        """Those of the matrix, unscaled."""
        self._load(self.leading(values, multipliers))
        return self.evaluator.second_here(self.problem.p, 1.0).copy()

    def assemble(self, nonzeros: Array) -> Array:
        return self.storage.assemble(nonzeros * self._entry_scales)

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
        self._storage: Storage = system.storage
        self._matrix, self._shift = matrix, shift
        self._moving = system.leading(pairs.value_slopes, pairs.multiplier_slopes)
        self._leading = np.maximum(self._moving, LEAST_SLOPE)
        self._trailing = system.leading(pairs.multiplier_slopes, pairs.value_slopes) * system.signs
        self._diagonal = self._trailing / self._leading + shift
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
        return self._factors.negatives != self._system.rows and not self._factors.is_sound()

    def _factor(self, pivoted: bool, shares: float | None = None) -> Factors:
        added = self._system.least_regularisation if pivoted else self._system.regularisation
        self._added = added * shares if shares else added if self._shares is _WHOLE else self._shares * added
        return self._storage.factor(self._matrix, self._diagonal + self._added, pivoted)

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
        return self._product(self._moving * change) + self._trailing * change

    def response(self, value_change: Array, multiplier_change: Array) -> Array:
        """The change of the residual for given changes of the values and multipliers."""
        system = self._system
        trailing = system.leading(multiplier_change, value_change) * system.signs
        return self._product(system.leading(value_change, multiplier_change)) + trailing

    def _product(self, leading: Array) -> Array:
        product = self._storage.multiply(self._matrix, leading)
        return product + self._shift * leading if isinstance(self._shift, np.ndarray) or self._shift else product

    def stabilise(self) -> bool:
        """Change to the most stable factorisation. False if it is that already."""
        if self.pivoted or self._never_pivots:
            return False
        self._factors = self._factor(pivoted=True)
        return True


def projection(system: KKTSystem, pairs: Pairs) -> Jacobian:
    """The Jacobian with the identity for H. Its solves are shortest steps, and least-squares multipliers."""
    nonzeros = system.nonzeros(pairs.values, pairs.multipliers)
    system.evaluator.split(nonzeros)[0].fill(0.0)
    return Jacobian(system, system.assemble(nonzeros), pairs, 1.0 * system.is_variable, 1.0)


def relative_shares(system: KKTSystem, matrix: Array, pairs: Pairs) -> Array:
    """Shares of the regularisation that keep it small beside each equation, even one whose derivatives vanish."""
    sizes, n = np.abs(matrix), system.variables
    moving = system.leading(pairs.value_slopes, pairs.multiplier_slopes)
    columns = system.storage.multiply(sizes, moving)
    if system.rows:  # the diagonal of J H⁻¹ Jᵀ, roughly
        inverse_roots = moving / np.sqrt(columns)
        inverse_roots[~(columns > 0)] = inverse_roots[n:] = 0.0
        columns[n:] = np.square(system.storage.multiply(sizes, inverse_roots)[n:])
    columns[~(columns > 0)] = 1.0
    return np.minimum(columns, 1.0)


def usual_shares(system: KKTSystem, pairs: Pairs) -> Array | float:
    """Large multipliers make the dual regularisation count for more, so it shifts toward the primal one."""
    size = sqrt(length(pairs.multipliers) / sqrt(system.size))
    if not size > 1:
        return _WHOLE
    shares = np.empty(system.size)
    shares[: system.variables], shares[system.variables :] = size, 1 / size
    return shares
