"""Symmetric KKT matrices [[H, Jᵀ], [J, 0]]: their storage, products and factorisations."""

from functools import cached_property
from typing import Protocol

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack

from .._arrays import Array, largest
from .._problem.evaluation import Evaluator
from .._problem.functions import DENSE_LINE, Functions
from .scaling import scatter

# Up to this order, or from this density on, LAPACK beats the sparse factorisation, and it pivots.
DENSE_ORDER = 100
DENSE_FILL = 0.2

# Regularisations. With pivoting, one is needed only where the matrix is singular. Without, the factors are
# stable if the product of the two blocks' shifts is well above rounding error. The usual shifts are weaker
# than that, above all on the rows, as a fine mesh has many small singular values for refinement to restore.
PIVOTED = 1e-12, 1e-12
UNPIVOTED = 1e-8, 1e-10
FIRMER = 1e3
PIVOTING_WORK = 2e9  # multiplications: a few seconds
SOUND = 1e-2  # factors that solve their own matrix to this residual are not the cause of any trouble


class Factors(Protocol):
    """An LDLᵀ factorisation, and the number of negative eigenvalues that its D reveals."""

    negatives: int

    def solve(self, rhs: Array) -> Array: ...

    def stabilised(self, pivoting: bool) -> "Factors":
        """A more stable factorisation of nearly the same matrix, or itself if there is none to gain."""


class Storage(Protocol):
    """Lays out one problem's matrices. `regularisation` is what the variables and the rows need."""

    regularisation: tuple[float, float]

    def assemble(self, nonzeros: Array) -> Array:
        """The matrix with these nonzeros, in the order of `Evaluator.second`."""

    def multiply(self, matrix: Array, vector: Array) -> Array: ...

    def factor(self, matrix: Array, diagonal: Array, regularisation: Array) -> Factors:
        """Factorise the matrix plus two diagonals, of which the second may be made firmer."""


def storage_for(functions: Functions) -> Storage:
    evaluator, n = functions.workspace(Evaluator), functions.variables
    rows = np.concatenate((evaluator.hessian_rows, evaluator.jacobian_columns))
    columns = np.concatenate((evaluator.hessian_columns, evaluator.jacobian_rows + n))
    order = n + functions.rows
    if order <= DENSE_ORDER or 2 * rows.size > DENSE_FILL * order**2:
        return DenseStorage(rows, columns, order)
    return SparseStorage(rows, columns, n, order)


class DenseStorage:
    regularisation = PIVOTED

    def __init__(self, rows: Array, columns: Array, order: int) -> None:
        self._order = order
        self._places = np.array([rows * order + columns, columns * order + rows])

    def assemble(self, nonzeros: Array) -> Array:
        matrix = np.zeros(self._order**2)
        matrix[self._places] = nonzeros
        return matrix.reshape(self._order, self._order)

    def multiply(self, matrix: Array, vector: Array) -> Array:
        return matrix.dot(vector)

    def factor(self, matrix: Array, diagonal: Array, regularisation: Array) -> Factors:
        shifted = matrix.copy()
        shifted.ravel()[:: self._order + 1] += diagonal + regularisation
        return _BunchKaufman(shifted)


class _BunchKaufman:
    def __init__(self, matrix: Array) -> None:
        self._factors, self._pivots, _ = lapack.dsytrf(matrix.T, 1, 32 * len(matrix), 1)
        # Each 2×2 pivot has one eigenvalue of either sign.
        kinds = zip(self._pivots.tolist(), self._factors.diagonal().tolist())
        self.negatives = int(sum([0.5 if pivot < 0 else entry < 0 for pivot, entry in kinds]))

    def solve(self, rhs: Array) -> Array:
        return lapack.dsytrs(self._factors, self._pivots, rhs, 1)[0]

    def stabilised(self, pivoting: bool) -> Factors:
        return self


class SparseStorage:
    """Upper triangles in compressed columns. One ordering and one symbolic factorisation serve them all."""

    regularisation = UNPIVOTED

    def __init__(self, rows: Array, columns: Array, variables: int, order: int) -> None:
        keys = np.concatenate((columns * order + rows, np.arange(order) * (order + 1)))
        unique, places = np.unique(keys, return_inverse=True)
        self._places, self._diagonal = places[: rows.size], places[rows.size :]
        starts = np.searchsorted(unique, np.arange(order + 1) * order)
        self._upper = sparse.csc_matrix((np.zeros(unique.size), unique % order, starts), (order, order))
        self._lower = self._upper.T
        self._upper.data[self._diagonal] = np.where(np.arange(order) < variables, 1.0, -1.0)
        self._solver = qdldl.Solver(self._upper, upper=True)
        self._loaded: Array | None = None

    def assemble(self, nonzeros: Array) -> Array:
        matrix = np.zeros(self._upper.data.size)
        matrix[self._places] = nonzeros
        return matrix

    def multiply(self, matrix: Array, vector: Array) -> Array:
        self._upper.data = self._lower.data = matrix
        return self._upper @ vector + self._lower @ vector - matrix[self._diagonal] * vector

    def factor(self, matrix: Array, diagonal: Array, regularisation: Array) -> Factors:
        shifted = matrix.copy()
        shifted[self._diagonal] += diagonal + regularisation
        factors = _Unpivoted(self, shifted, regularisation)
        return factors.stabilised(pivoting=False) if factors.broken else factors

    def firmer(self, matrix: Array, regularisation: Array) -> Array:
        firm = matrix.copy()
        firm[self._diagonal] += FIRMER * regularisation
        return firm

    def solver_for(self, matrix: Array) -> qdldl.Solver:
        """The one qdldl solver, refactorised if another matrix has used it since."""
        if self._loaded is not matrix:
            self._loaded = None
            self._upper.data = matrix
            self._solver.update(self._upper, upper=True)
            self._loaded = matrix
        return self._solver

    def pivoted(self, matrix: Array, negatives: int) -> Factors | None:
        """None if the factorisation would take too long. Nothing can interrupt it."""
        if self._band is None:
            return None
        self._upper.data = self._lower.data = matrix
        return _Pivoted(sparse.csr_matrix(self._upper + sparse.tril(self._lower, -1)), *self._band, negatives)

    @cached_property
    def _band(self) -> tuple[Array, int] | None:
        """An ordering with a narrow band and then the dense lines, and the number of those.

        Pivoting can fill the factors completely in a minimum-degree ordering, but it stays within a band.
        """
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        upper = sparse.csc_matrix((np.ones(self._upper.nnz), self._upper.indices, self._upper.indptr))
        pattern = sparse.csr_matrix(upper + upper.T)
        counts = np.diff(pattern.indptr)
        dense = counts > max(10 * np.median(counts), DENSE_LINE)
        inner = np.flatnonzero(~dense)
        inner = inner[reverse_cuthill_mckee(pattern[inner][:, inner], symmetric_mode=True)]
        banded = pattern[inner][:, inner].tocoo()
        width = float(np.abs(banded.row - banded.col).max() + np.count_nonzero(dense))
        affordable = counts.size * width**2 <= PIVOTING_WORK
        return (np.append(inner, np.flatnonzero(dense)), int(dense.sum())) if affordable else None


class _Unpivoted:
    """Without pivoting, a zero on the diagonal of H can make the factors grow until they mean nothing.

    The cure is a firmer regularisation, for refinement to remove, and after that pivoting.
    """

    def __init__(
        self, storage: SparseStorage, matrix: Array, regularisation: Array, original: Array | None = None
    ) -> None:
        """`original` is the matrix of which this one is a firmer version."""
        self._storage, self._matrix, self._regularisation, self._original = storage, matrix, regularisation, original
        _, pivots, _ = storage.solver_for(matrix).factors()
        self.negatives = int(np.count_nonzero(pivots < 0))
        self._order = pivots.size
        self.broken = not pivots.all()  # qdldl stops at a zero pivot without a word

    def solve(self, rhs: Array) -> Array:
        return self._storage.solver_for(self._matrix).solve(rhs)

    def stabilised(self, pivoting: bool) -> Factors:
        if self._original is not None:
            return (self._storage.pivoted(self._original, self.negatives) if pivoting else None) or self
        probe = scatter(self._order)
        if not self.broken and largest(self._storage.multiply(self._matrix, self.solve(probe)) - probe) < SOUND:
            return self
        return _Unpivoted(
            self._storage, self._storage.firmer(self._matrix, self._regularisation), self._regularisation, self._matrix
        )


class _Pivoted:
    """Sparse LU with threshold pivoting. It shows no inertia, so that of the LDLᵀ stands."""

    def __init__(self, matrix: sparse.csr_matrix, ordering: Array, dense: int, negatives: int) -> None:
        from scipy.sparse.linalg import splu

        self.negatives, self._ordering = negatives, ordering
        # A dense row that is chosen as a pivot fills the factors, so each is scaled out of the contest.
        self._row_scales = np.where(np.arange(ordering.size) < ordering.size - dense, 1.0, 2.0**-200)
        scaled = sparse.csc_matrix(sparse.diags(self._row_scales) @ matrix[ordering][:, ordering])
        try:
            self._lu = splu(scaled, permc_spec="NATURAL", diag_pivot_thresh=0.1)
        except RuntimeError:  # exactly singular
            self._lu = None

    def solve(self, rhs: Array) -> Array:
        solution = np.full(rhs.size, np.nan)
        if self._lu is not None:
            solution[self._ordering] = self._lu.solve(rhs[self._ordering] * self._row_scales)
        return solution

    def stabilised(self, pivoting: bool) -> Factors:
        return self
