"""A derivative from central differences, whose step each entry chooses for itself, as in Ridders' method."""

from collections.abc import Callable

import numpy as np

from .._accuracy.sizes import ROUNDING
from .._arrays import Array

STEP = 1e-4  # the first, as a share of the scale. Two differences that agree to this share are final
DECADES = 9


def derivative(function: Callable[[float], Array], pace: float) -> Array:
    """At 0. A unit of the argument moves the function's inputs by `pace` times their scales.

    An offset makes a scale far larger than the features of the function. So the step falls until two differences
    agree, or until they agree roughly and rounding begins to part them.
    """

    def difference(step: float) -> tuple[Array, Array]:
        ahead, behind = function(step), function(-step)
        return (ahead - behind) / (2 * step), ROUNDING * np.abs(ahead) / step

    with np.errstate(all="ignore"):
        best = coarse = difference(step := STEP / pace)[0]
        least, is_open = np.full(best.shape, np.inf), np.ones(best.shape, bool)
        for _ in range(DECADES):
            fine, noise = difference(step := step / 10)
            gap = np.abs(fine - coarse)
            is_open &= ~((gap >= least) & (least < np.abs(best) / 10))
            best = np.where(is_open & (gap > noise), fine + (fine - coarse) / 99, np.where(is_open, coarse, best))
            least, coarse = np.where(is_open, gap, least), fine
            if not (is_open := is_open & ~(gap <= STEP * np.abs(fine) + noise)).any():
                break
    return best
