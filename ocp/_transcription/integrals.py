"""The integral of an expression that the mesh was not made for."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .._model.numbers import warn
from .mesh import Places

ACCURACY, DOUBTFUL = 1e-10, 1e-4  # as shares of the integral of the absolute value
FIRST_PIECES, MOST_PIECES, HALVINGS = 256, 100_000, 40
INSIDE = 1e-12  # on an edge, a jump in time already has its next value
# Clenshaw and Curtis's rules of 5 and of 9 points. They are closed, so that no jump hides beside an end, and
# uneven, so that no periodic integrand is sampled at one phase alone.
_POINTS = (1 - np.cos(np.pi * np.arange(9) / 8)) / 2
_COARSE = np.array([1, 0, 8, 0, 12, 0, 8, 0, 1]) / 30
_FINE = np.linalg.solve(_POINTS ** np.arange(9)[:, None], 1 / np.arange(1, 10))


def integrated(integrand: Callable[[Places], Array], intervals: Array, widths: Array) -> tuple[float, float]:
    """The integral over these intervals, and that of the absolute value. All pieces that need it are halved at once."""
    count = -(-FIRST_PIECES // intervals.size)
    own, left = np.repeat(np.arange(intervals.size), count), np.tile(np.arange(count) / count, intervals.size)
    total, size, doubt, length = 0.0, 0.0, 0.0, 1 / count
    for halvings in range(HALVINGS + 1):
        local = (left[:, None] + length * _POINTS).clip(INSIDE, 1 - INSIDE)
        values = integrand(Places(np.repeat(intervals[own], _POINTS.size), local.ravel())).reshape(local.shape)
        values = values * (length * widths[own, None])
        size, errors = size or float(np.sum(np.abs(values) @ _FINE)), np.abs(values @ (_FINE - _COARSE))
        is_open = errors > ACCURACY * size / FIRST_PIECES
        is_open &= halvings < HALVINGS and 2 * np.count_nonzero(is_open) <= MOST_PIECES
        total, doubt = total + float(np.sum(values[~is_open] @ _FINE)), doubt + float(errors[~is_open].sum())
        length /= 2
        own, left = np.repeat(own[is_open], 2), (left[is_open, None] + [0.0, length]).ravel()
        if not own.size:
            break
    if doubt > DOUBTFUL * size:
        warn(f"An integrand varies too fast to be followed, so its integral, {total:g}, may be off by {doubt:.1g}.")
    return total, size
