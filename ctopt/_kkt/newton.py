"""Newton's method on the KKT conditions themselves, which ends every curve."""

import numpy as np

from .._arrays import Array, largest
from .._tracer.linear import solve_square
from .pairs import pairs_on, sides_of
from .system import Iterate, Jacobian, KKTSystem

ACCURACY = 1e-4  # of each linear solve
CHORD_PAYS = 0.02  # with a contraction below this, reusing the factors is quicker than renewing them
ROUNDING = 1e-14
SLOW = 0.5
SWELLING = 100.0  # multipliers that grow by more belong to a wrong active set, with dependent rows


def polish(
    system: KKTSystem, unknowns: Array, tolerance: float, factorisations: int, minimum: bool = False
) -> tuple[Array, bool]:
    """Iterate, choosing the active set anew each time. Returns the last unknowns and whether they converged.

    Converged means that the scaled residual and the relative step are both within `tolerance`. With
    `minimum`, negative curvature ends the iteration at once.
    """
    lower, upper = system.lower, system.upper
    jacobian, factored_sides = None, None
    sizes, ceiling = [np.inf, np.inf], 0.0
    while True:
        sides = sides_of(unknowns, lower, upper)
        pairs = pairs_on(sides, unknowns, lower, upper)
        residual = system.residual(pairs.values, pairs.multipliers)
        error = largest(residual)
        ceiling = ceiling or SWELLING * max(largest(pairs.multipliers), 1.0)
        if not error < np.inf or (minimum and largest(pairs.multipliers) > ceiling):
            return unknowns, False
        if error <= ROUNDING**2 or (error <= tolerance and sizes[-1] <= tolerance):
            return unknowns, True
        reusable = jacobian is not None and sizes[-1] <= CHORD_PAYS * sizes[-2]
        if jacobian is None or not reusable or (sides != factored_sides).any():
            if not factorisations:
                return unknowns, False
            jacobian = Jacobian(system, system.matrix(pairs.values, pairs.multipliers), pairs)
            factored_sides, factorisations = sides, factorisations - 1
            jacobian.may_pivot = not minimum
            if minimum and jacobian.inertia > 0:
                return unknowns, False
        step = solve_square(jacobian, residual, ACCURACY)
        # Redundant rows leave the multipliers free to drift, so only the variables' step is measured.
        size = largest(
            (step * pairs.value_slopes / np.maximum(np.abs(pairs.values), 1.0))[: system.variables]
        )
        if error <= ROUNDING and size > SLOW * sizes[-1]:
            return unknowns, size <= tolerance**0.5
        if not size <= max(sizes[-2], tolerance) or len(sizes) > 30:
            return unknowns, False
        unknowns = unknowns - step
        sizes.append(size)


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
