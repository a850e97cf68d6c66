"""The sizes of the terms in each KKT equation, which say what rounding error can leave of its residual."""

from typing import NamedTuple

import numpy as np

from .._arrays import ROUNDING, Array, dot, largest
from .._problem.problem import Problem
from .scaling import Scaling
from .system import Iterate


class Terms(NamedTuple):
    """For the adjoint equation of each variable and then for each row, in the user's units."""

    balanced: Array
    """The terms that must cancel, |∇f| + |J|ᵀ|λ|. A row has none: a change of origin would alter them."""
    total: Array
    """Those, and the terms within the functions: each derivative times the size of its variable."""
    least: Array
    """The part of the total that is owed to the units."""
    cost: float
    """The change of the cost, to first order, if each variable moved by its unit."""

    def allowed(self, tolerance: float) -> Array:
        """The largest residuals that are within the tolerance or within rounding."""
        return tolerance * self.balanced + ROUNDING * self.total + np.finfo(float).tiny


def terms_at(problem: Problem, scaling: Scaling, iterate: Iterate, g: Array, slope: Array, nonzeros: Array) -> Terms:
    """`slope` is ∇f + Jᵀλ, and `nonzeros` are those of the KKT matrix.

    A number that should be 0 comes out of a linear solve as the rounding error of its neighbours. So each
    variable that is free to move counts for its unit at least, and each multiplier likewise. That is all that
    the scaling decides here, and it excuses a few units in the sixteenth digit.
    """
    x, _, lam_g = iterate
    evaluator, n, m = problem._functions.evaluator, x.size, g.size
    rows, columns = evaluator.jacobian_rows, evaluator.jacobian_columns
    hessian, jacobian = evaluator.split(nonzeros)
    units = scaling.units_at(problem, x) * (problem.lbx < problem.ubx)
    magnitudes, least = np.abs(x), units * ((problem.lbx < x) & (x < problem.ubx))

    pulls = jacobian * lam_g.take(rows)
    gradient = np.abs(slope - np.bincount(columns, pulls, n))
    balanced = gradient + np.bincount(columns, np.abs(pulls), n)
    gradient *= gradient > ROUNDING * balanced
    hessian, jacobian = np.abs(hessian), np.abs(jacobian)
    above, below = evaluator.hessian_rows, evaluator.hessian_columns
    mirrored = hessian * (above != below)

    def products(sizes: Array) -> Array:
        """|H| and |J| times sizes of the variables."""
        across = sizes.take(below)
        first = np.bincount(above, hessian * across, n) + np.bincount(below, mirrored * sizes.take(above), n)
        return np.concatenate((first, np.bincount(rows, jacobian * sizes.take(columns), m)), dtype=float)

    own, least, row_units = products(magnitudes) + np.concatenate((balanced, np.abs(g))), products(least), scaling.units[n:]
    multipliers = min(largest((own + least)[:n] * units), scaling.cost_unit) / row_units * (lam_g != 0)
    least[:n] += np.bincount(columns, jacobian * multipliers.take(rows), n)
    least[n:] = np.minimum(least[n:], row_units)
    return Terms(np.concatenate((balanced, np.zeros(m))), own + least, least, float(dot(gradient, units)))
