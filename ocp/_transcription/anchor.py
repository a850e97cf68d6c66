"""A proximal term that holds the linear controls, and the switches, near an earlier solution.

On a singular arc the cost hardly depends on a control's finer detail, and the finer the mesh, the nearer the NLP
is to singular. The term makes it regular, and vanishes where the solution stays put. What it may still cost is
known afterwards: its slope times the room that the unknowns have.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from .._arrays import Array
from .assembly import COST, Element, Repeated, Terms


@dataclass(frozen=True, eq=False)
class Anchor:
    """The term is Σ weights × ((x[places] − centre) / ranges)², and the weights add up to about `strength`."""

    strength: float
    places: Array
    weights: Array
    centre: Array
    ranges: Array

    def part(self, element: Element, one: int) -> Repeated:
        """`one` is the place of the 1 in z."""
        points, numbers = (
            np.arange(self.places.size),
            np.column_stack((self.weights / self.ranges**2, self.centre)).ravel(),
        )
        givens = Terms(np.arange(numbers.size), np.full(numbers.size, one), numbers)
        return Repeated(
            element, Terms(points, self.places, np.ones(points.size)), givens, np.full((points.size, 1), COST)
        )

    def gap(self, x: Array) -> float:
        """How much lower the cost could be without it, to first order."""
        return float(2 * self.weights @ np.abs((x[self.places] - self.centre) / self.ranges))


def proximal_element() -> Element:
    x, numbers = ca.SX.sym("x"), ca.SX.sym("numbers", 2)
    return Element(numbers[0] * (x - numbers[1]) ** 2, x, numbers, ca.SX(0, 1))
