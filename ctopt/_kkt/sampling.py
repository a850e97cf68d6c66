"""The sizes of the derivatives around a point, and whether they bear out the variables' units."""

from functools import cached_property

import numpy as np

from .._arrays import Array, clipped, has_all, largest, scatter
from .._problem.canonical import Canonical

PROBE = 1e-2  # derivatives are sampled at the point and this far from it, in case they vanish at the point by chance
CURVATURE_SHARE = 0.2  # where a derivative vanishes, its change over this distance counts instead
OUT_OF_LINE = 1e4  # scaled derivatives and residuals beyond this factor from 1 contradict the units


def nudged(problem: Canonical, x: Array, move: Array) -> Array:
    """x + move, or x − move in the entries that would leave their bounds."""
    ahead = x + move
    inside = (ahead > problem.lbx) & (ahead < problem.ubx)
    return clipped(np.where(inside, ahead, x - move), problem.lbx, problem.ubx)


class Sample:
    """`here` and `there`, at the probe, hold the sizes of the cost's gradient and Hessian, and of the Jacobian.

    The unit of a row, and of the cost, is its largest derivative by a variable in that variable's unit.
    """

    def __init__(self, problem: Canonical, x: Array, units: Array) -> None:
        self.problem, self.x, self.units = problem, x, units
        evaluator = self.evaluator = problem.evaluator
        samples = []
        for at in nudged(problem, x, PROBE * units * scatter(x.size)), x:
            _, g, gradient = evaluator.first(at, problem.p, 1.0, 0.0)
            samples.append(np.concatenate((gradient, evaluator.second(at, problem.p, 1.0, 0.0))))
        if evaluator.is_quadratic is None and has_all((samples[0] == samples[1])[x.size :]):
            evaluator.look_for_constant_matrix()
        both, self.g = np.abs(samples), g.copy()
        both[~np.isfinite(both)] = 0.0
        self.there, self.here = both
        self.gradient, self.hessian, self.jacobian = self.split(np.maximum(self.here, self.there))
        self.jacobian[self.split(self.here < 0.1 * self.there)[2]] *= CURVATURE_SHARE / PROBE

        moving = self.moving = units * (problem.lbx < problem.ubx)
        self.row_units = np.zeros(g.size)
        np.maximum.at(self.row_units, evaluator.jacobian_rows, self.jacobian * moving[evaluator.jacobian_columns])
        self.row_units[self.row_units == 0] = 1.0
        curvature = largest(self.hessian * moving[evaluator.hessian_rows] * moving[evaluator.hessian_columns])
        self.cost_unit = max(largest(self.gradient * moving), CURVATURE_SHARE * curvature) or 1.0

    def split(self, sizes: Array) -> tuple[Array, Array, Array]:
        return sizes[: self.x.size], *self.evaluator.split(sizes[self.x.size :])

    @cached_property
    def curvatures(self) -> Array:
        """The cost's, along each variable."""
        return self.evaluator.diagonal(self.hessian)

    @cached_property
    def influence(self) -> Array:
        """The largest scaled effect of each variable on a row or on the cost."""
        rows, columns = self.evaluator.jacobian_rows, self.evaluator.jacobian_columns
        influence = np.maximum(self.gradient / self.cost_unit, np.sqrt(self.curvatures / self.cost_unit))
        np.maximum.at(influence, columns, self.jacobian / self.row_units[rows])
        return influence * self.units

    def is_out_of_line(self, solved: bool) -> bool:
        """Whether the sample contradicts the units. At a point that is `solved`, the residuals have no say."""
        if ((self.influence > 0) & (self.influence < 1 / OUT_OF_LINE) & (self.moving > 0)).any():
            return True
        here, there = self._per_function(self.here), self._per_function(self.there)
        if (there < here / 10).any():  # the probe has left a narrow feature behind
            return True
        return not solved and (
            bool(((here > 0) & (there > OUT_OF_LINE * PROBE * here)).any()) or self._too_near_or_far(here)
        )

    def _too_near_or_far(self, here: Array) -> bool:
        """Whether the way to the solution is far longer than the units, or far shorter where that matters."""
        problem, n = self.problem, self.x.size
        lower, upper = problem.limits()
        values = np.concatenate((self.x, self.g))
        slacks = np.minimum(values - lower, upper - values) / np.concatenate((self.units, self.row_units))
        violation, slope = -slacks.min(initial=0.0), largest(self.here[:n] * self.moving)
        if violation > OUT_OF_LINE or 0 < OUT_OF_LINE * largest(self.curvatures * self.moving**2) < slope:
            return True
        if violation > 1 / OUT_OF_LINE:
            return False
        # Units that are too large do harm only if something limits or bends the variables within them.
        slacks = np.abs(slacks[(lower < upper) & (slacks < np.inf)])
        if 0 < largest(slacks) < 1 / OUT_OF_LINE:
            return True
        if not 0 < max(violation, slope / self.cost_unit) < 1 / OUT_OF_LINE:
            return False
        changes = np.abs(self.there - self.here)
        changes[:n] = 0.0  # a quadratic does not bend
        return bool((self._per_function(changes) > here / 4).any())

    def _per_function(self, sizes: Array) -> Array:
        """The sum of the scaled derivatives of each row, and last of the cost."""
        return np.bincount(self._owners, sizes * self._scales, self.g.size + 1)

    @cached_property
    def _owners(self) -> Array:
        return np.concatenate((np.full(self.x.size + self.hessian.size, self.g.size), self.evaluator.jacobian_rows))

    @cached_property
    def _scales(self) -> Array:
        evaluator, units = self.evaluator, self.moving
        pairs = units[evaluator.hessian_rows] * units[evaluator.hessian_columns]
        return np.concatenate((units, pairs, units[evaluator.jacobian_columns]))
