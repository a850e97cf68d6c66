"""Newton's method on the KKT conditions themselves, which ends every curve."""

from math import inf
from typing import NamedTuple

import numpy as np

from .._arrays import Array, largest
from .._tracer.linear import ROUNDING, solve_square
from .pairs import pairs_on, sides_of
from .system import Iterate, Jacobian, KKTSystem

ACCURACY = 1e-4  # of each linear solve
FAST = 0.02  # with a contraction below this, reusing the factors is quicker than renewing them
SLOW = 0.5  # above this, Newton's method is at a singular point or among rounding errors
SWELLING = 100.0  # multipliers that grow by more belong to a wrong active set, with dependent rows
LEAP = 10.0  # a relative step beyond this leaves the neighbourhood
STEPS = 30


class Polished(NamedTuple):
    unknowns: Array
    converged: bool = False
    """Whether the scaled residual and the relative step are both within the tolerance."""
    regular: bool = False
    """Whether the last step contracted as it does only at a regular point."""


def polish(
    system: KKTSystem, unknowns: Array, tolerance: float, factorisations: int, tentative: bool = False
) -> Polished:
    """Iterate, choosing the active set anew each time.

    A `tentative` iteration looks for a minimum, and has a curve to fall back on. It gives up at negative
    curvature, at swollen multipliers, at a leap, and rather than pay for pivoting.
    """
    lower, upper = system.lower, system.upper
    jacobian, factored_sides = None, None
    last, before_last, ceiling = inf, inf, 0.0
    for _ in range(STEPS):
        sides = sides_of(unknowns, lower, upper)
        pairs = pairs_on(sides, unknowns, lower, upper)
        residual = system.residual(pairs.values, pairs.multipliers)
        error, multipliers = largest(residual), largest(pairs.multipliers)
        ceiling = ceiling or SWELLING * max(multipliers, 1.0)
        if not error < inf or (tentative and multipliers > ceiling):
            break
        if error <= ROUNDING**2 or (error <= tolerance and last <= tolerance):
            return Polished(unknowns, True, last <= FAST * before_last < inf)
        if jacobian is None or last > FAST * before_last or (sides != factored_sides).any():
            if not factorisations:
                break
            jacobian = Jacobian(system, system.matrix(pairs.values, pairs.multipliers), pairs, tentative=tentative)
            factored_sides, factorisations = sides, factorisations - 1
            if tentative and jacobian.inertia > 0:
                break
        step = solve_square(jacobian, residual, ACCURACY)
        # Redundant rows leave the multipliers free to drift, so only the variables' step is measured.
        size = largest((step * pairs.value_slopes / np.maximum(np.abs(pairs.values), 1.0))[: system.variables])
        if error <= ROUNDING and size > SLOW * last:
            return Polished(unknowns, size <= tolerance**0.5)
        if not size <= max(before_last, tolerance) or (tentative and size > LEAP):
            break
        unknowns, last, before_last = unknowns - step, size, last
        if error <= tolerance and size <= tolerance:
            return Polished(unknowns, True, last <= FAST * before_last < inf)
    return Polished(unknowns)


def iterate_at(system: KKTSystem, unknowns: Array) -> Iterate:
    """The point that these unknowns stand for. A variable at a bound is at it exactly."""
    problem, n = system.problem, system.variables
    values = np.minimum(np.maximum(unknowns, system.lower), system.upper)
    x, lam_x, lam_g = system.iterate(values, unknowns - values)
    x = np.where(unknowns[:n] >= system.upper[:n], problem.ubx, np.minimum(x, problem.ubx))
    x = np.where(unknowns[:n] <= system.lower[:n], problem.lbx, np.maximum(x, problem.lbx))
    return Iterate(x, lam_x, lam_g)


def unknowns_at(system: KKTSystem, iterate: Iterate) -> Array:
    """The unknowns for a point and multipliers that need not be complementary."""
    values = np.where(system.lower == system.upper, system.lower, system.values_at(iterate.x))
    return values + system.multipliers_of(iterate)
