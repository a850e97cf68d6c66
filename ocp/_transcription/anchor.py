"""A proximal term that holds the linear controls, and the switches, near an earlier solution.

No solve adds one. Files of version 2 may hold one, and their numbers solve the NLP that has it.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

import ctopt

from .._arrays import Array
from .assembly import COST, Repeated, Terms


@dataclass(frozen=True, eq=False)
class Anchor:
    """The term is Σ weights × ((x[places] − centre) / ranges)², and the weights add up to about `strength`."""

    strength: float
    places: Array
    weights: Array
    centre: Array
    ranges: Array

    def part(self, element: ctopt.Element, one: int) -> Repeated:
        """`one` is the place of the 1 in z."""
        points = np.arange(self.places.size)
        numbers = np.column_stack((self.weights / self.ranges**2, self.centre)).ravel()
        givens = Terms(np.arange(numbers.size), np.full(numbers.size, one), numbers)
        return Repeated(
            element, Terms(points, self.places, np.ones(points.size)), givens, np.full((points.size, 1), COST)
        )


def proximal_element() -> ctopt.Element:
    x, numbers = ca.SX.sym("x"), ca.SX.sym("numbers", 2)
    return ctopt.Element(numbers[0] * (x - numbers[1]) ** 2, x, numbers)
