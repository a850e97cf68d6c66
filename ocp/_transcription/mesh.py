"""Meshes of the unit interval, with the polynomials of Radau collocation on them."""

from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from .._arrays import Array

DEGREE, HIGHEST_DEGREE = 4, 9
MOST_INTERVALS = 100_000


@cache
def radau(degree: int) -> tuple[Array, Array, Array]:
    """Points in (0, 1], their quadrature weights, and the derivatives there of the basis on 0 and the points."""
    points = (np.sort(legendre.legroots([0] * (degree - 1) + [-1, 1]).real) + 1) / 2
    points[-1] = 1.0
    return points, lagrange(points, np.ones(1), -1)[0], lagrange(np.append(0.0, points), points, 1)


def lagrange(nodes: Array, at: Array, derivative: int = 0) -> Array:
    """The Lagrange basis on `nodes`, a row for each of `at`. `derivative` −1 is the integral from 0."""
    series: Array = np.linalg.inv(legendre.legvander(2 * nodes - 1, nodes.size - 1))
    series = legendre.legint(series, lbnd=-1, scl=0.5) if derivative < 0 else legendre.legder(series, derivative, 2)
    values = legendre.legvander(2 * at - 1, len(series) - 1) @ series
    return (
        values
        if derivative
        else np.where(np.abs(values) < 1e-13, 0.0, np.where(np.abs(values - 1) < 1e-13, 1.0, values))
    )


class Mesh:
    """States have a value at 0 and at every node. Piecewise controls have one at every node.

    On each interval a state is a polynomial of `degree`, and continuous; a control has one degree less.
    """

    def __init__(self, edges: Array, degree: int) -> None:
        self.edges, self.degree = edges, degree
        self.widths = np.diff(edges)
        self.intervals = self.widths.size
        self.points, self.unit_weights, self.slopes = radau(degree)
        self.nodes = self.within(self.points)
        self.nodes[degree - 1 :: degree] = edges[1:]
        self.weights = np.outer(self.widths, self.unit_weights).ravel()

    @classmethod
    def uniform(cls, intervals: int, degree: int) -> "Mesh":
        return cls(np.linspace(0.0, 1.0, intervals + 1), degree)

    @cached_property
    def state_nodes(self) -> Array:
        return np.append(0.0, self.nodes)

    def of_degree(self, degree: int) -> "Mesh":
        return self if degree == self.degree else Mesh(self.edges, degree)

    def within(self, points: Array) -> Array:
        """These points of the unit interval, in each interval in turn."""
        return (self.edges[:-1, None] + np.outer(self.widths, points)).ravel()

    def split(self, pieces: Array) -> "Mesh":
        """Each interval in so many equal pieces."""
        positions = np.append(0, np.cumsum(pieces))
        return Mesh(np.interp(np.arange(positions[-1] + 1), positions, self.edges), self.degree)

    def interpolation(self, fractions: Array, continuous: bool) -> sparse.csr_matrix:
        """The matrix from a state's or a control's values to those at `fractions`. An edge ends its interval."""
        interval = np.clip(np.searchsorted(self.edges, fractions) - 1, 0, self.intervals - 1)
        local = (fractions - self.edges[interval]) / self.widths[interval]
        basis = lagrange(np.append(0.0, self.points) if continuous else self.points, local)
        return self._banded(basis, interval, continuous)

    def differentiation(self) -> sparse.csr_matrix:
        """The matrix from a state's values to its slopes at the nodes, per unit of each interval's width."""
        interval = np.repeat(np.arange(self.intervals), self.degree)
        return self._banded(np.tile(self.slopes, (self.intervals, 1)), interval, True)

    def _banded(self, rows: Array, interval: Array, continuous: bool) -> sparse.csr_matrix:
        count, width = rows.shape
        columns = interval[:, None] * self.degree + np.arange(width)
        starts = np.arange(count + 1) * width
        matrix = sparse.csr_matrix((rows.ravel(), columns.ravel(), starts), (count, self.nodes.size + continuous))
        matrix.eliminate_zeros()
        return matrix
