"""The sizes of the terms in each KKT equation, which say what rounding error can leave of its residual."""

from typing import NamedTuple

import numpy as np

from .._arrays import ROUNDING, TINY, Array, clipped, dot, largest
from .._problem.canonical import Canonical
from .._problem.evaluation import Evaluator
from .scaling import Scaling
from .system import Iterate

# Dependent or singular rows can carry any multipliers, and those must not hide the cost's slope. So their terms
# count for at most so many times the cost's own: in the tolerance, and in rounding error.
BALANCE, AMPLIFICATION = 1e2, 1e9
LEAST_SHARE = 1e-6  # of its unit, for a variable that starts and ends at 0


class Terms(NamedTuple):
    """For the adjoint equation of each variable and then for each row, in the user's units."""

    balanced: Array
    """The terms that must cancel, |∇f| + |J|ᵀ|λ|. A row has none, as a change of origin would alter them."""
    total: Array
    """Those, and the terms within the functions: each derivative times the size of its variable."""
    least: Array
    """The part of the total that is owed to the units."""
    cost: float
    """The change of the cost, to first order, over the way from the start, or over `x_scale` if that is given."""
    cost_total: float
    """The terms within the cost. They are 0 only if it has no slope."""
    units: Array
    """Those of the variables at this point."""
    ordinary: Array
    """For each row, the largest multiplier that is of ordinary size beside the cost's slope."""
    is_capped: bool
    """Whether the multipliers are so large that their terms had to be capped."""

    def allowed(self, tolerance: float) -> Array:
        """The largest residuals that are within the tolerance or within rounding."""
        return tolerance * self.balanced + ROUNDING * self.total + TINY

    def allowed_inside(self, tolerance: float) -> Array:
        """The same without an exact active set. A slope may be left that the cost's rounding hides over a unit."""
        allowed = self.allowed(tolerance)
        allowed[: self.units.size] += ROUNDING * self.cost_total / self.units
        return allowed

    def allowed_cost(self, tolerance: float) -> float:
        return tolerance * self.cost + ROUNDING * self.cost_total


def terms_at(problem: Canonical, scaling: Scaling, iterate: Iterate, g: Array, slope: Array, nonzeros: Array) -> Terms:
    """`slope` is ∇f + Jᵀλ, and `nonzeros` are a copy of those of the KKT matrix.

    A number that should be 0 comes out of a linear solve as the rounding error of its neighbours. So a variable
    counts for the way that it has come as well as for its size, and a multiplier for the largest of them.
    """
    x, _, lam_g = iterate
    evaluator, n, m = problem.evaluator, x.size, g.size
    rows, columns, row_units = evaluator.jacobian_rows, evaluator.jacobian_columns, scaling.units[n:]
    hessian, jacobian = evaluator.split(nonzeros)
    units, magnitudes, travel = scaling.units_at(problem, x), np.abs(x), np.abs(x - problem.x0)
    moving, room = units * (problem.lbx < problem.ubx), np.minimum(x - problem.lbx, problem.ubx - x)
    # Toward a bound the derivatives may grow without limit, as those of y log y do, so they hold only that far.
    slightest = LEAST_SHARE * np.minimum(units, problem.x_scale) * (room > 0)
    floors = np.minimum(clipped(np.maximum(magnitudes, travel), slightest, units), room)

    pulls = jacobian * lam_g.take(rows)
    gradient = np.abs(slope - np.bincount(columns, pulls, n))
    balanced = gradient + np.bincount(columns, np.abs(pulls), n)
    gradient *= (gradient > ROUNDING * balanced) & problem.functions.has_cost
    level = largest(gradient * moving)
    steepest = level / units

    own, least = hessian_products(evaluator, hessian, magnitudes, floors)
    own += balanced
    is_capped = False
    if m and (((uncapped := own + least) > AMPLIFICATION * steepest) & (room > 0)).any():
        of_cost = evaluator.split(evaluator.second(x, problem.p, 1.0, 0.0))[0]
        caps = hessian_products(evaluator, of_cost, magnitudes, floors)
        own, least = (np.minimum(part, cap + AMPLIFICATION * steepest) for part, cap in zip((own, least), caps))
        is_capped = bool(((own + least < uncapped / 2) & (room > 0)).any())
    jacobian, least = np.abs(jacobian), np.minimum(least, scaling.cost_unit / scaling.units[:n])
    multipliers = min(largest((own + least) * moving), scaling.cost_unit) / row_units * (lam_g != 0)
    least += np.bincount(columns, jacobian * multipliers.take(rows), n)

    row_own = np.abs(g) + np.bincount(rows, jacobian * magnitudes.take(columns), m)
    row_least = np.minimum(np.bincount(rows, jacobian * np.maximum(floors, slightest).take(columns), m), row_units)
    least = np.concatenate((least, row_least))

    # A slope holds only as far as its curvature lets it. That of √x near 0 says nothing of the cost's size.
    reach = np.fmin(moving, gradient / np.abs(evaluator.diagonal(hessian)))
    return Terms(
        balanced=np.concatenate((np.minimum(balanced, BALANCE * steepest), np.zeros(m))),
        total=np.concatenate((own, row_own)) + least,
        least=least,
        cost=float(dot(gradient, np.minimum(np.maximum(travel, problem.given_scale), reach))),
        cost_total=float(dot(gradient, magnitudes * (moving > 0) + reach)),
        units=units,
        ordinary=BALANCE * level / row_units,
        is_capped=is_capped,
    )


def widened(terms: Terms, problem: Canonical, nonzeros: Array, spans: Iterate) -> Terms:
    """For the points of a curve that is known to exist: the tolerance applies to how far each quantity moves."""
    evaluator, n, m = problem.evaluator, spans.x.size, spans.lam_g.size
    rows, columns = evaluator.jacobian_rows, evaluator.jacobian_columns
    hessian, jacobian = evaluator.split(np.abs(nonzeros))
    adjoint = hessian_products(evaluator, hessian, spans.x)[0] + np.bincount(columns, jacobian * spans.lam_g[rows], n)
    changes = np.concatenate((adjoint, np.bincount(rows, jacobian * spans.x[columns], m)))
    return terms._replace(
        balanced=terms.balanced + changes, cost=terms.cost + float(dot(terms.balanced[:n] + adjoint, spans.x))
    )


def hessian_products(evaluator: Evaluator, upper: Array, *vectors: Array) -> list[Array]:
    """|H| times each vector."""
    above, below, n = evaluator.hessian_rows, evaluator.hessian_columns, vectors[0].size
    upper = np.abs(upper)
    lower = upper * (above != below)
    return [
        np.bincount(above, upper * vector.take(below), n) + np.bincount(below, lower * vector.take(above), n) + 0.0
        for vector in vectors
    ]
