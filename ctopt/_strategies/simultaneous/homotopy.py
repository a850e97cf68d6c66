"""The homotopy H(z, t; anchor), which leads from the anchor at t = 0 toward the KKT conditions at t = 1.

With R the scaled KKT residual and (x₀, λ₀) the anchor:

    R(x, λ) − (1 − t) R(x₀, λ₀) + ((ρ W + S) (x − x₀), −δ (λ − λ₀)) = 0
    slack × multiplier = (1 − t) slack₀ × multiplier₀ + t μ            for each side of each inequality

S is the diagonal of secants.py. The second line is the zero set of the smoothed Fischer-Burmeister function. In this
form its Newton steps do not depend on the relative units of slacks and multipliers, which nothing reveals in advance.
"""

from math import sqrt

import numpy as np

from ..._arrays import Array, clipped, dot, length
from ..._kernels.interior import Condensed, Point, Sides
from ..._kkt.matrices import PIVOTED
from ..._kkt.system import LEAST_SLOPE, Iterate, KKTSystem
from .settings import SETTINGS


def layout_of(system: KKTSystem) -> Sides:
    return Sides(system, LEAST_SLOPE)


def x_of(point: Point) -> Array:
    system = point.layout.system
    return clipped(system.x(point.leading), system.problem.lbx, system.problem.ubx)


def pairs_of(point: Point) -> tuple[Array, Array]:
    """The values and the multipliers. A fixed variable's balances its equation."""
    system = point.layout.system
    values, multipliers = system.leading(point.leading, point.trailing), system.leading(point.trailing, point.leading)
    if point.layout.has_pins:
        multipliers -= system.residual(values, multipliers) * (system.is_fixed & system.is_variable)
    return values, multipliers


def iterate_of(point: Point) -> Iterate:
    return point.layout.system.iterate(*pairs_of(point))._replace(x=x_of(point))


class Derivative(Condensed):
    """The factorised derivative of H by z at an anchor."""

    def __init__(
        self,
        anchor: Point,
        matrix: Array,
        proximal: float,
        dual: float,
        secants: Array | None = None,
        is_exact: bool = False,
    ) -> None:
        super().__init__(anchor, matrix, proximal, dual, secants)
        if is_exact or not self._factor(pivoted=False):
            self._factor(pivoted=True)

    def _factor(self, pivoted: bool) -> bool:
        """False if the factors are unstable, and so show curvature where there may be none."""
        system = self.anchor.layout.system
        primal, dual = (PIVOTED, PIVOTED) if pivoted else system.factoriser.regularisation
        shift = sqrt(self.anchor.multiplier_size())  # large multipliers make the dual part count for more
        diagonal = self.regularised(primal * shift, dual / shift)
        self.factors = factors = system.factoriser.factor(self.matrix, diagonal, pivoted)
        self.inertia = factors.negatives - system.rows
        return not self.inertia or system.factoriser.is_sound(factors, self.matrix, diagonal)

    def solve(self, residual: Array, barrier: float, allowed: tuple[float, float]) -> Array:
        """`direction`, with pivoted factors if the first ones leave the whole residual."""
        direction, left = self.direction(residual, barrier, allowed)
        if left <= 1 / SETTINGS.accuracy or self.factors.pivoted:
            return direction
        self._factor(pivoted=True)
        return self.direction(residual, barrier, allowed)[0]

    def gain(self, change: Array, residual: Array) -> float:
        """What a change of the variables gains against this residual."""
        n = self.anchor.layout.variables
        return abs(dot(change[:n], residual[:n]))


def with_fitted_multipliers(point: Point, derivative: Derivative) -> Point:
    """With the equalities' multipliers fitted to the adjoint equations, in the metric of the factors, if that helps.

    Those of a step balance its proximal term too. Where ρ is large they would bend the next Hessian more, and so
    call for a larger ρ again. The fit starts from the step's own. If that leaves half the residual, it starts from the
    anchor's too, which hold nothing of the step.
    """

    def fitted(start: Point) -> Point:
        layout, z = point.layout, point.z.copy()
        rows = slice(layout.variables, layout.size)
        multipliers = start.z[rows] - derivative.factors.solve(start.residual * layout.system.is_variable)[rows]
        z[rows] = np.where(layout.is_ranged[rows], z[rows], multipliers)
        return Point(layout, z)

    found = [point, fitted(point)]
    if length(found[1].residual) > length(point.residual) / 2:
        found.append(fitted(derivative.anchor))
    return min(found, key=lambda own: length(own.residual))
