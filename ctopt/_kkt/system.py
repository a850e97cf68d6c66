"""The one KKT system, in scaled units. Every curve is this system with some of its data in motion.

With x and y the values of the variables and rows, and λₓ and λ their multipliers, its residual is

    w ∇f(x) + J(x)ᵀλ + λₓ        (the adjoint equation; the paper's η₁ is the cost weight w)
    g(x) − y
"""

from functools import cached_property
from math import isfinite, sqrt
from typing import NamedTuple, Self

import numpy as np

from .._arrays import ROUNDING, Array, largest, length
from .._problem.problem import Problem
from .matrices import PIVOTED, Factors, Storage, storage_for
from .pairs import Pairs
from .scaling import Scaling

# The slope that stands in for 0. It pins an entry far below rounding error, and nothing overflows.
LEAST_SLOPE = 1e-80


class Iterate(NamedTuple):
    """A point and its multipliers, in the user's units and CasADi's signs."""

    x: Array
    lam_x: Array
    lam_g: Array

    @classmethod
    def cold(cls, problem: Problem, x: Array) -> Self:
        """x with zero multipliers."""
        return cls(x, np.zeros(x.size), np.zeros(problem.lbg.size))

    @classmethod
    def of_row(cls, row: Array, variables: int) -> Self:
        """From a path's (x, lam_x, lam_g, p)."""
        return cls(row[:variables], row[variables : 2 * variables], row[2 * variables : -1])


class KKTSystem:
    def __init__(self, problem: Problem, scaling: Scaling) -> None:
        self.problem, self.scaling = problem, scaling
        self.variables, self.rows = n, m = problem.x0.size, problem.lbg.size
        self.size = n + m
        self.evaluator = evaluator = problem._functions.evaluator
        self.storage = problem._functions.workspace(storage_for)
        self.lower, self.upper = (self.scaled(limit) for limit in problem._limits())
        self.multiplier_units = scaling.cost_unit / scaling.units
        self.is_variable = np.arange(n + m) < n
        self._x_origins, self._residual_origins = scaling.origins[:n], scaling.origins * ~self.is_variable
        self._x_units, self._lam_units = scaling.units[:n], self.multiplier_units[n:]
        self.residual_scales = np.concatenate((self._x_units / scaling.cost_unit, 1 / scaling.units[n:]))
        self.signs = np.where(self.is_variable, 1.0, -1.0)
        self.regularisation = self.signs * np.where(self.is_variable, *self.storage.regularisation)
        self.least_regularisation = self.signs * PIVOTED
        self._entry_scales = np.concatenate(
            (
                self.residual_scales[evaluator.hessian_rows] * self._x_units[evaluator.hessian_columns],
                self.residual_scales[n:][evaluator.jacobian_rows] * self._x_units[evaluator.jacobian_columns],
            )
        )

    @cached_property
    def resolution(self) -> float:
        """The rounding error of the scaled values, which a far origin makes coarse."""
        return ROUNDING * max(largest(self.scaling.origins / self.scaling.units), 1.0)

    @cached_property
    def is_square(self) -> bool:
        """Whether there are enough equalities to determine the variables."""
        return int(np.count_nonzero(self.lower == self.upper)) >= self.variables

    @cached_property
    def has_inequalities(self) -> bool:
        return bool(((self.lower < self.upper) & ((self.lower > -np.inf) | (self.upper < np.inf))).any())

    def scaled(self, values: Array) -> Array:
        return (values - self.scaling.origins) / self.scaling.units

    def x(self, values: Array) -> Array:
        return self._x_origins + self._x_units * values[: self.variables]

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
        p = self.problem.p if p is None else p
        outputs = self.evaluator.first_packed(self.x(values), p, weight, self.lam_g(multipliers))
        residual = (outputs[:-1] - self._residual_origins) * self.residual_scales
        residual += np.where(self.is_variable, multipliers, -values)
        f = outputs.item(-1)
        return f, residual if isfinite(f) else residual * np.nan

    def residual(self, values: Array, multipliers: Array, weight: float = 1.0, p: Array | None = None) -> Array:
        return self.evaluate(values, multipliers, weight, p)[1]

    def matrix(self, values: Array, multipliers: Array, weight: float = 1.0, p: Array | None = None) -> Array:
        """[[H, Jᵀ], [J, 0]], in the layout of `self.storage`."""
        p = self.problem.p if p is None else p
        return self.assemble(self.evaluator.second(self.x(values), p, weight, self.lam_g(multipliers)))

    def nonzeros(self, values: Array, multipliers: Array) -> Array:
        """Those of the matrix, unscaled."""
        return self.evaluator.second(self.x(values), self.problem.p, 1.0, self.lam_g(multipliers)).copy()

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
        frugal: bool = False,
    ) -> None:
        """`shares` is each equation's part of the usual regularisation. If `frugal`, it never turns to pivoting."""
        self._system, self._variables = system, system.variables
        self._storage: Storage = system.storage
        self._matrix, self._pairs, self._shift = matrix, pairs, shift
        self._leading = np.maximum(np.where(system.is_variable, *pairs[2:]), LEAST_SLOPE)
        trailing = np.where(system.is_variable, pairs.multiplier_slopes, pairs.value_slopes)
        self._diagonal = trailing / self._leading * system.signs + shift
        self._shares = usual_shares(system, pairs) if shares is None else shares
        self._factors, self._frugal = self._factor(pivoted), frugal
        # Unstable factors show curvature where there is none.
        if self._factors.negatives != system.rows and not frugal and not self._factors.is_sound():
            self.stabilise()

    def _factor(self, pivoted: bool) -> Factors:
        self._added = self._shares * (self._system.least_regularisation if pivoted else self._system.regularisation)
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
        return self.response(self._pairs.value_slopes * change, self._pairs.multiplier_slopes * change)

    def response(self, value_change: Array, multiplier_change: Array) -> Array:
        """The change of the residual for given changes of the values and multipliers."""
        n = self._variables
        leading = np.concatenate((value_change[:n], multiplier_change[n:]))
        response = self._storage.multiply(self._matrix, leading) + self._shift * leading
        response[:n] += multiplier_change[:n]
        response[n:] -= value_change[n:]
        return response

    def stabilise(self) -> bool:
        """Change to the most stable factorisation. False if it is that already."""
        if self.pivoted or self._frugal:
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
    moving = np.where(system.is_variable, pairs.value_slopes, pairs.multiplier_slopes)
    columns = system.storage.multiply(sizes, moving)
    if system.rows:  # the diagonal of J H⁻¹ Jᵀ, roughly
        inverse_roots = np.where(columns > 0, moving / np.sqrt(columns), 0.0) * system.is_variable
        columns[n:] = system.storage.multiply(sizes, inverse_roots)[n:] ** 2
    return np.where(columns > 0, np.minimum(columns, 1.0), 1.0)


def usual_shares(system: KKTSystem, pairs: Pairs) -> Array | float:
    """Large multipliers make the dual regularisation count for more, so it shifts toward the primal one."""
    size = sqrt(length(pairs.multipliers) / sqrt(system.size))
    return np.where(system.is_variable, size, 1 / size) if size > 1 else 1.0
