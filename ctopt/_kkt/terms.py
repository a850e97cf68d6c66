"""The sizes of the terms in each KKT equation, which say what rounding error can leave of its residual."""

from typing import NamedTuple

import numpy as np

from .._arrays import ROUNDING, Array, dot
from .._kernels.certificate import allowance, term_sizes
from .._problem.canonical import Canonical
from .scaling import Scaling
from .system import Iterate

# Dependent or singular rows can carry any multipliers, and those must not hide the cost's slope. So their terms
# count for at most so many times the cost's own: in the tolerance, and in rounding error.
BALANCE, AMPLIFICATION = 1e2, 1e8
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
        return allowance(tolerance, self.balanced, self.total)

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
    evaluator, point = problem.evaluator, (x, scaling.units_at(problem, x), lam_g, g, slope, nonzeros)

    def cost_hessian() -> Array:
        return evaluator.split(evaluator.second(x, problem.p, 1.0, 0.0))[0]

    caps = BALANCE, AMPLIFICATION
    return Terms(*term_sizes(evaluator.pattern, problem, scaling, point, cost_hessian, caps, LEAST_SHARE))


def widened(terms: Terms, problem: Canonical, nonzeros: Array, spans: Iterate) -> Terms:
    """For the points of a curve that is known to exist: the tolerance applies to how far each quantity moves."""
    evaluator, n, m = problem.evaluator, spans.x.size, spans.lam_g.size
    rows, columns = evaluator.jacobian_rows, evaluator.jacobian_columns
    hessian, jacobian = evaluator.split(np.abs(nonzeros))
    adjoint = evaluator.pattern.hessian_sizes(hessian, spans.x) + np.bincount(columns, jacobian * spans.lam_g[rows], n)
    changes = np.concatenate((adjoint, np.bincount(rows, jacobian * spans.x[columns], m)))
    return terms._replace(
        balanced=terms.balanced + changes, cost=terms.cost + float(dot(terms.balanced[:n] + adjoint, spans.x))
    )
