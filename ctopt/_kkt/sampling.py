"""The sizes of the derivatives around a point, and whether they bear out the variables' units."""

import numpy as np

from .._arrays import Array, largest, scatter
from .._kernels.units import Sizes, finite_sizes, growths, nudged, slack_range
from .._problem.canonical import Canonical

PROBE = 1e-2  # derivatives are sampled at the point and this far from it, in case they vanish at the point by chance
CURVATURE_SHARE = 0.2  # where a derivative vanishes, its change over this distance counts instead
DIFFERENCED = 1e-6  # a black box's curvature below this share of its slope may be the noise of differences
OUT_OF_LINE = 1e4  # scaled derivatives and residuals beyond this factor from 1 contradict the units


class Sample:
    """`here` and `there`, at the probe, hold the sizes of the cost's gradient and Hessian, and of the Jacobian."""

    def __init__(self, problem: Canonical, x: Array, units: Array) -> None:
        self.problem, self.x, self.units = problem, x, units
        evaluator = self.evaluator = problem.evaluator
        at = nudged(problem, x, PROBE * units * scatter(x.size))
        self.there = finite_sizes(evaluator.first(at, problem.p, 1.0, 0.0)[2], evaluator.second_here())
        _, g, gradient = evaluator.first(x, problem.p, 1.0, 0.0)
        self.here, self.g = finite_sizes(gradient, evaluator.second_here()), g.copy()
        for own in (self.here, self.there) if problem.functions.is_opaque else ():
            slopes, curvatures, _ = self.split(own)
            spans = units[evaluator.hessian_rows] * units[evaluator.hessian_columns]
            curvatures *= curvatures * spans > DIFFERENCED * largest(slopes * units)
        sizes = self._sizes = Sizes(evaluator.pattern, problem, units, self.here, self.there, CURVATURE_SHARE, PROBE)
        self.moving, self.influence = sizes.moving, sizes.influence
        self.row_units, self.cost_unit = sizes.row_units, sizes.cost_unit
        self.values, self.limits = np.concatenate((x, g)), problem.limits()
        if evaluator.is_quadratic is None and sizes.is_constant:
            evaluator.look_for_constant_matrix()

    def split(self, sizes: Array) -> tuple[Array, Array, Array]:
        return sizes[: self.x.size], *self.evaluator.split(sizes[self.x.size :])

    def is_out_of_line(self, solved: bool) -> bool:
        """Whether the sample contradicts the units. At a point that is `solved`, the residuals have no say."""
        if self._sizes.least_influence < 1 / OUT_OF_LINE:
            return True
        if not solved and np.any(
            (self.units > OUT_OF_LINE * self.problem.given_scale) & (self.problem.given_scale > 0)
        ):
            return True
        here = self._sizes.per_function(self.here)
        least, greatest = growths(here, self._sizes.per_function(self.there))
        if least < 0.1 or greatest > OUT_OF_LINE * PROBE:  # the probe has left a narrow feature behind
            return True
        return not solved and self._too_near_or_far(here)

    def _too_near_or_far(self, here: Array) -> bool:
        """Whether the way to the solution is far longer than the units, or far shorter where that matters."""
        violation, slack = slack_range(self.limits, self.values, np.concatenate((self.units, self.row_units)))
        if violation > OUT_OF_LINE or 0 < OUT_OF_LINE * self._sizes.curvature < self._sizes.slope:
            return True
        if violation > 1 / OUT_OF_LINE:
            return False
        # Units that are too large do harm only if something limits or bends the variables within them.
        if 0 < slack < 1 / OUT_OF_LINE:
            return True
        if not 0 < max(violation, self._sizes.slope / self.cost_unit) < 1 / OUT_OF_LINE:
            return False
        changes = np.abs(self.there - self.here)
        changes[: self.x.size] = 0.0  # a quadratic does not bend
        return bool((self._sizes.per_function(changes) > here / 4).any())
