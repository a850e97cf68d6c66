"""What an interval reads from the past: the polynomial that is nearest, in the mean square, to the delayed quantity.

Values at the nodes alone would do only on a mesh that the lag maps onto itself. On any other, a node of the past that
no later node lands near would seem to have no effect, and the optimiser would use that, however fine the mesh.
"""

from collections.abc import Callable
from math import factorial

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Array
from .mesh import Mesh, Places

ROUNDING = 1e-12


class Windows:
    """For each interval of a mesh, the stretch of time that lies a lag before it. None starts before the horizon."""

    def __init__(self, mesh: Mesh, lag: float) -> None:
        self._mesh, self._edges = mesh, mesh.edges(mesh.timeline.times)
        edges, close = self._edges, mesh.timeline.resolution
        self._ends = np.column_stack((edges[:-1] - lag, edges[1:] - lag)).clip(edges[0], edges[-1])
        self.is_empty = np.diff(self._ends)[:, 0] <= close
        self._first = (np.searchsorted(edges, self._ends[:, 0] + close, "right") - 1).clip(0, mesh.intervals - 1)
        self._last = np.maximum(np.searchsorted(edges, self._ends[:, 1] - close) - 1, self._first)

    def ends(self, intervals: Array) -> tuple[Places, Places]:
        starts, ends = self._ends[intervals].T
        return Places.of(starts, self._first[intervals], self._edges), Places.of(
            ends, self._last[intervals], self._edges
        )

    def series(self, basis: Callable[[Places], tuple[Array, Array]], places: Places, order: int) -> tuple[Array, Array]:
        """Columns and weights, as of the `basis`, for this term of the Taylor series in the fraction of the window."""
        if order > self._mesh.degree:
            return np.zeros((places.interval.size, 1), int), np.zeros((places.interval.size, 1))
        degree, (intervals, index) = self._mesh.degree, np.unique(places.interval, return_inverse=True)
        (starts, ends), first, last = self._ends[intervals].T, self._first[intervals], self._last[intervals]
        pieces = first[:, None] + np.arange((last - first).max(initial=0) + 2)
        sources = np.minimum(pieces[:, :-1], last[:, None])
        lengths = np.where(self.is_empty[intervals], np.inf, ends - starts)[:, None]
        cuts = np.where(
            pieces > last[:, None], 1.0, (self._edges.take(pieces, mode="clip") - starts[:, None]) / lengths
        )
        cuts[:, 0] = 0.0
        points, weights = legendre.leggauss(degree + 1)
        fractions = cuts[:, :-1, None] + np.diff(cuts)[..., None] * (points + 1) / 2
        times = starts[:, None, None] + fractions * (ends - starts)[:, None, None]
        columns, values = basis(Places.of(times.ravel(), sources.repeat(points.size), self._edges))
        tests = legendre.legvander(2 * fractions - 1, degree) * (np.arange(degree + 1) + 0.5) * weights[:, None]
        moments = np.einsum("ik,ikqm,ikqt->imkt", np.diff(cuts), tests, values.reshape(*fractions.shape, -1))
        moments = np.where(np.abs(moments) > ROUNDING, moments, 0.0).reshape(intervals.size, degree + 1, -1)
        derived = legendre.legder(np.eye(degree + 1), order, 2) / factorial(order)
        at = legendre.legvander(2 * places.local - 1, len(derived) - 1) @ derived
        found = np.einsum("pm,pmc->pc", at, moments[index])
        columns = columns[:: points.size].reshape(intervals.size, -1)[index]
        return columns, np.where(np.abs(found) > ROUNDING, found, 0.0)
