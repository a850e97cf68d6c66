"""The integral of an expression that the mesh was not made for."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .mesh import Places

ACCURACY = 1e-10  # as a share of the integral of the absolute value
FIRST_PIECES, MOST_PIECES, HALVINGS = 256, 100_000, 40
INSIDE = 1e-12  # on an edge, a jump in time already has its next value
# Boole's rule on a piece, and on its halves. They are closed, so that no jump hides beside an end.
_WHOLE, _HALVES = np.array([[7, 0, 32, 0, 12, 0, 32, 0, 7], [3.5, 16, 6, 16, 7, 16, 6, 16, 3.5]]) / 90


def integrated(integrand: Callable[[Places], Array], intervals: Array, widths: Array) -> tuple[float, float]:
    """The integral over these intervals, and that of the absolute value. All pieces that need it are halved at once."""
    count = -(-FIRST_PIECES // intervals.size)
    own, left = np.repeat(np.arange(intervals.size), count), np.tile(np.arange(count) / count, intervals.size)
    total, size, length = 0.0, 0.0, 1 / count
    for halvings in range(HALVINGS + 1):
        local = (left[:, None] + np.linspace(0, length, _WHOLE.size)).clip(INSIDE, 1 - INSIDE)
        values = integrand(Places(np.repeat(intervals[own], _WHOLE.size), local.ravel())).reshape(local.shape)
        values = values * (length * widths[own, None])
        size = size or float(np.sum(np.abs(values) @ _HALVES))
        is_open = np.abs(values @ (_HALVES - _WHOLE)) > ACCURACY * size / FIRST_PIECES
        is_open &= halvings < HALVINGS and 2 * np.count_nonzero(is_open) <= MOST_PIECES
        total, length = total + float(np.sum(values[~is_open] @ _HALVES)), length / 2
        own, left = np.repeat(own[is_open], 2), (left[is_open, None] + [0.0, length]).ravel()
        if not own.size:
            break
    return total, size
