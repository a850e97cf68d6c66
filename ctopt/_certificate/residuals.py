"""The first-order certificate, from the user's own functions and bounds.

Each test compares numbers of one dimension, and none looks at the size of a value except to know its rounding
error. So the verdict is the same in any units and from any origin.
"""

from dataclasses import dataclass
from math import isfinite
from typing import NamedTuple

import numpy as np

from .._arrays import ROUNDING, TINY, Array, dot, largest
from .._kernels.certificate import balancing, is_within, shortfalls
from .._kkt.scaling import Scaling
from .._kkt.system import Iterate
from .._kkt.terms import AMPLIFICATION, Terms, terms_at
from .._problem.canonical import Canonical

BROKEN = 1e-12  # a violation below this share of a row's terms may be the error of a linear solve


@dataclass(frozen=True)
class Residuals:
    """How far a point is from the KKT conditions, each relative to the size of its own terms."""

    stationarity: float
    feasibility: float
    complementarity: float


class Measurement(NamedTuple):
    iterate: Iterate
    f: float
    g: Array
    defects: Array
    """The residual of each variable's adjoint equation, and then each row's violation."""
    gaps: Array
    """From each variable and row to the limit that its multiplier belongs to, on either side of it."""
    cost_at_stake: float
    """Σ |multiplier| × gap, beyond rounding: what violations have bought, and what slack has left unused."""
    terms: Terms
    nonzeros: Array | None
    """Those of the KKT matrix, if they were evaluated."""

    @property
    def residuals(self) -> Residuals:
        relative, n = self.defects / (self.terms.total + TINY), self.iterate.x.size
        return Residuals(
            largest(relative[:n]), largest(relative[n:]), self.cost_at_stake / (self.terms.cost_total + TINY)
        )

    @property
    def is_feasible(self) -> bool:
        n = self.iterate.x.size
        return is_within(self.defects[n:], ROUNDING * self.terms.total[n:])

    def broken_rows(self) -> Array:
        """Those that are violated beyond doubt, the worst first. Each counts relative to its terms."""
        n = self.iterate.x.size
        shares = np.nan_to_num(self.defects[n:] / (self.terms.total[n:] + TINY), nan=np.inf)
        return np.argsort(-shares, kind="stable")[: np.count_nonzero(shares > BROKEN)]

    def profits_from_rounding(self, tolerance: float) -> bool:
        """Whether the multipliers are so large that even the rounding errors of the constraints show in the cost."""
        x, _, lam_g = self.iterate
        bought = dot(np.maximum(np.abs(lam_g) - self.terms.ordinary, 0.0), self.gaps[x.size :])
        return not bought <= self.terms.allowed_cost(tolerance) + AMPLIFICATION * ROUNDING * self.terms.cost_total

    def holds(self, tolerance: float, interior: bool = False) -> bool:
        """NaN passes no test.

        An `interior` point has no exact active set. It has a tolerance on the cost, and a slope may be left in it
        that over a whole unit changes the cost by less than its rounding error.
        """
        allowed = self.terms.allowed_inside(tolerance) if interior else self.terms.allowed(tolerance)
        return is_within(self.defects, allowed) and self.is_cheap(tolerance, tolerance * interior)

    def is_cheap(self, tolerance: float, share: float) -> bool:
        """Whether what violations have bought and slack has left unused is within this `share` of the cost's change."""
        return self.cost_at_stake <= self.terms.allowed_cost(share) and not self.profits_from_rounding(tolerance)


def measure(problem: Canonical, scaling: Scaling, iterate: Iterate, terms: Terms | None = None) -> Measurement:
    """Evaluate the KKT conditions at an x within its bounds. With `terms` from nearby, that takes no Hessian.

    A variable on a bound gets the multiplier that balances its equation, if that has the right sign.
    """
    iterate = iterate if problem.functions.has_cost else Iterate.cold(problem, iterate.x)
    (x, lam_x, lam_g), given = iterate, iterate
    evaluator = problem.evaluator
    f, g, slope = evaluator.first(x, problem.p, 1.0, lam_g)
    iterate, nonzeros = Iterate(x, balancing(problem, x, lam_x, slope), lam_g), None
    if terms is None:
        nonzeros = evaluator.second(x, problem.p, 1.0, lam_g).copy()
        nonzeros = evaluator.without_cusps(nonzeros, lambda: iterate.lam_x != 0)
        terms = terms_at(problem, scaling, iterate, g, slope, nonzeros)
        # Without a slope, multipliers have nothing to balance.
        if terms.cost_total == 0 and (lam_g.any() or given.lam_x.any()):
            return measure(problem, scaling, Iterate.cold(problem, x))
    return Measurement(iterate, f, g.copy(), *shortfalls(problem, iterate, f, g, slope, terms.total), terms, nonzeros)


def bends_before_bounds(problem: Canonical, measurement: Measurement, tolerance: float) -> bool:
    """Whether a slope that presses an interior point toward a bound changes out of recognition on the way.

    That of y log y does. It turns at a y that may be of any size, and that y is the answer, not the bound.
    """
    (x, lam_x, lam_g), evaluator = measurement.iterate, problem.evaluator
    pressed = np.abs(lam_x) > np.maximum(measurement.terms.allowed(tolerance), measurement.defects)[: x.size]
    ends = np.where(pressed, np.where(lam_x < 0, problem.lbx, problem.ubx), x)
    hessian = evaluator.split(evaluator.second(x, problem.p, 1.0, lam_g))[0]
    expected = evaluator.pattern.hessian_sizes(hessian, np.abs(ends - x))
    f, _, slopes = evaluator.first(ends, problem.p, 1.0, lam_g)
    remaining = slopes * -np.sign(lam_x)
    return not np.all((remaining > -3 * expected - np.abs(lam_x))[ends != x]) or not isfinite(f)
