"""Complementarity by a change of unknowns.

Every variable and every row has a value w between two limits, and a multiplier ℓ. One unknown v = w + ℓ
stands for both: w = P(v) is the projection of v on the limits, and ℓ = v − P(v). Whatever v is, the
value is then within its limits, the multiplier has the right sign, and the two are complementary.

v runs along the zero contour of the Fischer-Burmeister function χ, and the contour's corner is where v
meets a limit.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._kernels.active import held_on, sides_of


class Pairs(NamedTuple):
    """Values and multipliers, of the variables and then the rows, and their derivatives by the unknowns."""

    values: Array
    multipliers: Array
    value_slopes: Array
    multiplier_slopes: Array


def pairs_on(sides: Array, unknowns: Array, lower: Array, upper: Array) -> Pairs:
    """The pairs with each entry held on its side. They extend smoothly past the corners."""
    return Pairs(*held_on(sides, unknowns, lower, upper))


def pairs_at(unknowns: Array, lower: Array, upper: Array) -> Pairs:
    """The pairs with each entry on the side that it is on."""
    return pairs_on(sides_of(unknowns, lower, upper), unknowns, lower, upper)


def corner_gaps(sides: Array, unknowns: Array, lower: Array, upper: Array) -> Array:
    """How far each entry is from the corner at its lower limit, and then at its upper: ≥ 0 on its side."""
    gaps, at_lower, at_upper = np.concatenate((unknowns - lower, upper - unknowns)), sides < 0, sides > 0
    np.negative(gaps, out=gaps, where=np.concatenate((at_lower, at_upper)))
    gaps[np.concatenate((at_upper, at_lower))] = np.inf
    return gaps
