"""The surface on which the equalities hold, with a few of the variables as its coordinates.

The others follow from them by Newton's method with LU factors. That needs no regularisation and hardly depends on
units, so it resolves a trace beside a main stream, which the symmetric KKT matrix may not.
"""

from __future__ import annotations

from collections import deque
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from .._arrays import Array, largest, length
from .._problem.canonical import Canonical
from .._problem.operations import is_arithmetic
from .clock import check_deadline
from .scaling import nominal_units
from .system import Iterate

MOST_FREEDOM = 100
# A simulation has so many equalities, in all and for each variable, with so small a scaled violation.
MANY, DETERMINED, MET = 50, 0.9, 1e-4
UNBOUNDED = 1e-3  # the least share of its range that a variable's unit counts for
ITERATIONS, HALVINGS, KEPT = 12, 3, 8  # of Newton's method, of a move that defeats it, and the points to start from
DEFEATS = 60  # after so many of Newton's method, the coordinates have met a fold and are given up
REFINEMENTS = 3
CONVERGED, NOISE = 1e-13, 1e-9  # steps in units: the last that is needed, and one that may fail to shrink


class SurfacePoint(NamedTuple):
    x: Array
    jacobian: scipy.sparse.csc_array
    """Of all the rows, in the user's units."""
    factors: Any
    """Of the equalities by the dependent variables, scaled."""
    tangents: Array
    """The derivatives of x by the coordinates."""


class Surface:
    def __init__(self, problem: Canonical, units: Array, row_units: Array, coordinates: Array) -> None:
        self.problem, self.units, self._row_units, self.coordinates = problem, units, row_units, coordinates
        self.equalities = np.flatnonzero(problem.lbg == problem.ubg)
        self.dependents = np.setdiff1d(np.flatnonzero(problem.lbx < problem.ubx), coordinates)
        self._known: deque[SurfacePoint] = deque(maxlen=KEPT)
        self._defeats = 0
        # The equalities by the dependent variables, from the Jacobian's nonzeros, which are in order of columns.
        rows, columns = problem.evaluator.jacobian_rows, problem.evaluator.jacobian_columns
        self._entries = np.flatnonzero(np.isin(rows, self.equalities) & np.isin(columns, self.dependents))
        rows, columns = np.searchsorted(self.equalities, rows[self._entries]), columns[self._entries]
        self._scales, starts = units[columns] / row_units[rows], np.searchsorted(columns, self.dependents)
        pattern = self._scales, rows, np.append(starts, rows.size)
        self._square = scipy.sparse.csc_matrix(pattern, (self.equalities.size, self.dependents.size), copy=True)

    @classmethod
    def through(cls, problem: Canonical, units: Array, x: Array) -> Self | None:
        """None if it has too many dimensions, or Newton's method does not reach it from x.

        The dependent variables may pass their bounds, which only plain arithmetic is sure to bear.
        """
        moving, equalities = np.flatnonzero(problem.lbx < problem.ubx), np.flatnonzero(problem.lbg == problem.ubg)
        freedom = moving.size - equalities.size
        if not (equalities.size and 0 <= freedom <= MOST_FREEDOM and is_arithmetic(problem.functions.model)):
            return None
        x, row_units = np.where(problem.lbx < problem.ubx, x, problem.lbx), units[x.size :][equalities]
        units = np.maximum(units[: x.size], nominal_units(problem, x))
        if (coordinates := _coordinates(problem, x, units, row_units) if freedom else moving[:0]) is None:
            return None
        surface = cls(problem, units, row_units, coordinates)
        return surface if surface._corrected(x) else None

    @property
    def latest(self) -> SurfacePoint:
        return self._known[-1]

    def at(self, coordinates: Array) -> SurfacePoint | None:
        """None if it is out of reach of the points that were found last."""
        units = self.units[self.coordinates]
        nearest = min(self._known, key=lambda point: length((point.x[self.coordinates] - coordinates) / units))
        return self._reached(nearest, coordinates, HALVINGS) if np.isfinite(coordinates).all() else None

    def balanced(self, point: SurfacePoint, multipliers: Array, weight: float = 1.0) -> tuple[Iterate, Array]:
        """From the multipliers of the inequalities, variables first, all of them; and the slope that they leave."""
        problem, (lam_x, lam_g) = self.problem, np.split(multipliers.copy(), [point.x.size])
        slope = problem.evaluator.first(point.x, problem.p, weight, lam_g)[2] + lam_x
        for _ in range(REFINEMENTS):
            change = point.factors.solve((slope * self.units)[self.dependents], trans="T")
            lam_g[self.equalities] -= change / self._row_units
            slope = problem.evaluator.first(point.x, problem.p, weight, lam_g)[2] + lam_x
        return Iterate(point.x, lam_x - slope * (problem.lbx == problem.ubx), lam_g), slope[self.coordinates]

    def _reached(self, origin: SurfacePoint, goal: Array, halvings: int) -> SurfacePoint | None:
        move = goal - origin.x[self.coordinates]
        if not move.any():
            return origin
        if self._defeats >= DEFEATS:
            return None
        guess = origin.x + origin.tangents @ move
        guess[self.coordinates] = goal
        self._defeats += (point := self._corrected(guess)) is None
        if point or not halvings:
            return point
        halfway = self._reached(origin, goal - move / 2, halvings - 1)
        return halfway and self._reached(halfway, goal, halvings - 1)

    def _corrected(self, x: Array) -> SurfacePoint | None:
        problem, units, last = self.problem, self.units[self.dependents], np.inf
        for _ in range(ITERATIONS):
            entries = problem.evaluator.split(problem.evaluator.second(x, problem.p, 0.0, 0.0))[1].copy()
            self._square.data = entries[self._entries] * self._scales
            if (factors := _factors(self._square)) is None:
                return None
            violation = (problem.evaluator.first(x, problem.p, 1.0, 0.0)[1] - problem.lbg)[self.equalities]
            step = factors.solve(violation / self._row_units) * units
            size = largest(step / np.maximum(np.abs(x[self.dependents]), units))
            x[self.dependents] -= step
            if size <= CONVERGED or last / 2 < size <= NOISE:
                tangents = np.zeros((x.size, self.coordinates.size))
                tangents[self.coordinates] = np.eye(self.coordinates.size)
                jacobian = _jacobian(problem, entries)
                pushes = (jacobian @ tangents)[self.equalities] / self._row_units[:, None]
                tangents[self.dependents] = -factors.solve(pushes) * units[:, None]
                self._known.append(SurfacePoint(x, jacobian, factors, tangents))
                return self._known[-1]
            if not size < last:
                return None
            last = size
        return None


def is_simulation(problem: Canonical, units: Array, x: Array) -> bool:
    """Whether x meets the equalities, and they are many, also beside the freedom that they leave."""
    is_equality = problem.lbg == problem.ubg
    if np.count_nonzero(is_equality) < max(MANY, DETERMINED * np.count_nonzero(problem.lbx < problem.ubx)):
        return False
    violations = (problem.evaluator.first(x, problem.p, 1.0, 0.0)[1] - problem.lbg) / units[x.size :]
    return largest(violations[is_equality]) <= MET


def _coordinates(problem: Canonical, x: Array, units: Array, row_units: Array) -> Array | None:
    """The variables that cover most of their ranges along the surface. Their bounds are then simply bounds."""
    moving = np.flatnonzero(problem.lbx < problem.ubx)
    entries = problem.evaluator.split(problem.evaluator.second(x, problem.p, 0.0, 0.0))[1]
    rows = _scaled(_jacobian(problem, entries).tocsr()[problem.lbg == problem.ubg][:, moving], row_units, units[moving])
    freedom = moving.size - row_units.size
    border = scipy.sparse.csr_array(np.random.default_rng(0).standard_normal((freedom, moving.size)) / moving.size)
    if (factors := _factors(scipy.sparse.vstack((rows, border)))) is None:
        return None
    directions = factors.solve(np.eye(moving.size, freedom, -row_units.size))
    directions *= np.maximum(units / (problem.ubx - problem.lbx), UNBOUNDED)[moving, None]
    if not np.isfinite(directions).all():
        return None
    return moving[
        scipy.linalg.qr(scipy.linalg.qr(directions, mode="economic")[0].T, mode="r", pivoting=True)[1][:freedom]
    ]


def _jacobian(problem: Canonical, entries: Array) -> scipy.sparse.csc_array:
    evaluator, n = problem.evaluator, problem.x0.size
    starts = np.searchsorted(evaluator.jacobian_columns, np.arange(n + 1))
    return scipy.sparse.csc_array((entries, evaluator.jacobian_rows, starts), (problem.lbg.size, n))


def _scaled(matrix: scipy.sparse.csr_array, row_units: Array, units: Array) -> scipy.sparse.csr_array:
    scales = units[matrix.indices] / np.repeat(row_units, np.diff(matrix.indptr))
    return scipy.sparse.csr_array((matrix.data * scales, matrix.indices, matrix.indptr), matrix.shape)


def _factors(matrix: Any) -> Any:
    """None if the matrix is singular or not finite."""
    check_deadline()
    try:
        return scipy.sparse.linalg.splu(matrix.tocsc()) if np.isfinite(matrix.data).all() else None
    except RuntimeError:
        return None
