"""Finer and coarser meshes, from the errors of the intervals."""

import numpy as np

from .._arrays import Array
from .._transcription.mesh import Mesh

MOST_PIECES = 4  # into which one round splits an interval: where a solution has a kink, the order misleads


def refined(mesh: Mesh, errors: Array, tolerance: float) -> Mesh:
    """Split each interval into as many pieces as its error and the order call for.

    Intervals that only just pass are split too, or the next round would find them just failing.
    """
    pieces = np.ceil((2 * errors / tolerance) ** (1 / (mesh.degree + 1)))
    return mesh.split(pieces.clip(1, MOST_PIECES).astype(int))


def coarsened(mesh: Mesh, errors: Array, tolerance: float, widest: float) -> Mesh:
    """Join pairs of neighbours that would still pass easily as one interval, of at most `widest` of the horizon."""
    easy, widths = errors * 2 ** (mesh.degree + 2) < tolerance, np.diff(mesh.edges(mesh.timeline.times))
    joinable = easy[:-1] & easy[1:] & (widths[:-1] + widths[1:] <= widest * widths.sum()) & (mesh.left[1:] > 0)
    joinable[1::2] = False
    kept = np.flatnonzero(np.append(True, ~joinable))
    return mesh.resampled(kept, mesh.left[kept])
