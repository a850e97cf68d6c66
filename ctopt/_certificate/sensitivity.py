"""Derivatives of a KKT point, and of its cost, by the parameters."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Array, largest
from .._kkt.system import Iterate, KKTSystem
from .._problem.canonical import Canonical
from .._tracer.linear import solve_square
from .curvature import FLAT, Curvature

ACCURACY, RESPONSE_ACCURACY = 1e-12, 1e-8
NEGLIGIBLE = 1e-7  # relative to the size of the derivative or of its right-hand side


def parameter_multipliers(problem: Canonical, iterate: Iterate) -> Array:
    """lam_p = −df*/dp, with the share of bounds that move."""
    if not problem.p.size:
        return np.zeros(0)
    evaluator = problem.evaluator
    lam_p = -evaluator.parameter_gradient(iterate.x, problem.p, iterate.lam_g)
    for key, bound in problem.moving_bounds.items():
        multipliers = iterate.lam_x if key.endswith("x") else iterate.lam_g
        lam_p += bound(problem.p, weights=(np.maximum if key.startswith("u") else np.minimum)(multipliers, 0.0))[2]
    return lam_p


def response(system: KKTSystem, unknowns: Array, forces: Array) -> tuple[Array, Array]:
    """The changes of x and lam_g when each row of `forces` is added to ∇f and to g, on the same active set."""
    curvature, found = Curvature(system, unknowns), np.zeros(forces.shape)
    jacobian, n = curvature.jacobian(), system.variables
    for k, rhs in enumerate(forces * system.residual_scales):
        size = largest(rhs) or 1.0
        change = solve_square(jacobian, rhs := rhs / size, RESPONSE_ACCURACY)
        if largest(change[:n]) < RESPONSE_ACCURACY**0.25:  # the multipliers take up the force, and x is only the rest
            left = rhs - jacobian.multiply(change)
            change += largest(left) * solve_square(jacobian, left / (largest(left) or 1.0), RESPONSE_ACCURACY**0.5)
        change *= -size
        found[k, :n] = (change * curvature.pairs.value_slopes * system.scaling.units)[:n]
        found[k, n:] = system.lam_g(change * curvature.pairs.multiplier_slopes)
    return found[:, :n], found[:, n:]


def sensitivity(system: KKTSystem, unknowns: Array, parameters: Sequence[int]) -> Array:
    """dx/dp, a column for each of these parameters, from one factorisation."""
    problem, n = system.problem, system.variables
    curvature = Curvature(system, unknowns)
    if curvature.jacobian(FLAT).inertia != curvature.jacobian(-FLAT).inertia:
        raise ValueError(
            "dx/dp does not exist here: the curvature vanishes in a feasible direction, as at a fold, "
            "at a branch point or on a line of solutions. ctopt.sweep shows the curve around this point."
        )
    jacobian, pairs = curvature.jacobian(), curvature.pairs
    sides = curvature.strong_sides + curvature.weak_sides
    sides[(system.lower == system.upper) & (unknowns > system.upper)] = 1  # equal limits may move apart
    derivative = np.zeros((n, len(parameters)))
    for column, k in enumerate(parameters):
        direction = np.eye(1, problem.p.size, k).ravel()
        lower_rate, upper_rate = problem.moving_limits(problem.p, direction)[1] / system.scaling.units
        limit_rate = np.where(sides < 0, lower_rate, upper_rate * (sides > 0))
        forced = limit_rate * pairs.multiplier_slopes
        rhs = system.parameter_rate(pairs, problem.p, direction) + jacobian.response(forced, 0 * forced)
        change = -solve_square(jacobian, rhs, ACCURACY)
        value_rate = forced + change * pairs.value_slopes
        if not largest(jacobian.multiply(change) + rhs) <= NEGLIGIBLE * largest(rhs):
            raise ValueError(
                f"dx/dp does not exist here for {problem.p_names[k]}: the active constraints "
                "are dependent, and they cannot all stay active as it moves."
            )
        kinks = np.abs((value_rate - limit_rate) * curvature.weak_sides)
        if largest(kinks) > NEGLIGIBLE * max(largest(value_rate), largest(limit_rate)):
            raise ValueError(
                f"dx/dp does not exist here for {problem.p_names[k]}: the bound on "
                f"{problem.name_of(int(np.argmax(kinks)))} is active with a zero multiplier, so the solution has a "
                "kink. Solve a little to either side for the one-sided derivatives."
            )
        derivative[:, column] = (value_rate * system.scaling.units)[:n]
    return derivative
