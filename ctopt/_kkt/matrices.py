"""Symmetric KKT matrices [[H, Jᵀ], [J, 0]]: their storage, products and factorisations."""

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
PIVOTED = 1e-12
UNPIVOTED_VARIABLES, UNPIVOTED_ROWS = 1e-8, 1e-10
FIRM = 1e-6
SOUND = 1e-2  # factors that solve their own matrix to this residual are not the cause of any trouble


class Factors(Protocol):
    """An LDLᵀ factorisation, and the number of negative eigenvalues that its D reveals."""

    negatives: int

    def solve(self, rhs: Array) -> Array: ...

    def stabilised(self, pivoting: bool) -> "Factors":
        """A more stable factorisation of nearly the same matrix, or itself if there is none to gain."""


class Storage(Protocol):
    """Lays out one problem's matrices. `regularisation` is the diagonal that its factorisation needs."""

    regularisation: Array

    def assemble(self, nonzeros: Array) -> Array:
        """The matrix with these nonzeros, in the order of `Evaluator.second`."""

    def multiply(self, matrix: Array, vector: Array) -> Array: ...

    def factor(self, matrix: Array, diagonal: Array) -> Factors:
        """Factorise the matrix plus a diagonal."""


def storage_for(functions: Functions) -> Storage:
    evaluator, n = functions.workspace(Evaluator), functions.variables
    rows = np.concatenate((evaluator.hessian_rows, evaluator.jacobian_columns))
    columns = np.concatenate((evaluator.hessian_columns, evaluator.jacobian_rows + n))
    order = n + functions.rows
    if order <= DENSE_ORDER or 2 * rows.size > DENSE_FILL * order**2:
        return DenseStorage(rows, columns, n, order)
    return SparseStorage(rows, columns, n, order)


class DenseStorage:
    def __init__(self, rows: Array, columns: Array, variables: int, order: int) -> None:
        self.regularisation = np.where(np.arange(order) < variables, PIVOTED, -PIVOTED)
        self._order = order
        self._places = np.array([rows * order + columns, columns * order + rows])

    def assemble(self, nonzeros: Array) -> Array:
        matrix = np.zeros(self._order**2)
        matrix[self._places] = nonzeros
        return matrix.reshape(self._order, self._order)

    def multiply(self, matrix: Array, vector: Array) -> Array:
        return matrix.dot(vector)

    def factor(self, matrix: Array, diagonal: Array) -> Factors:
        shifted = matrix.copy()
        shifted.ravel()[:: self._order + 1] += diagonal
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

    def __init__(self, rows: Array, columns: Array, variables: int, order: int) -> None:
        keys = np.concatenate((columns * order + rows, np.arange(order) * (order + 1)))
        unique, places = np.unique(keys, return_inverse=True)
        self._places, self._diagonal = places[: rows.size], places[rows.size :]
        starts = np.searchsorted(unique, np.arange(order + 1) * order)
        self._upper = sparse.csc_matrix((np.zeros(unique.size), unique % order, starts), (order, order))
        self._lower = self._upper.T
        self.regularisation = np.where(np.arange(order) < variables, UNPIVOTED_VARIABLES, -UNPIVOTED_ROWS)
        self._signs = np.where(np.arange(order) < variables, 1.0, -1.0)
        self._upper.data[self._diagonal] = self._signs
        self._solver = qdldl.Solver(self._upper, upper=True)
        self._loaded: Array | None = None

    def assemble(self, nonzeros: Array) -> Array:
        matrix = np.zeros(self._upper.data.size)
        matrix[self._places] = nonzeros
        return matrix

    def multiply(self, matrix: Array, vector: Array) -> Array:
        self._upper.data = self._lower.data = matrix
        return self._upper @ vector + self._lower @ vector - matrix[self._diagonal] * vector

    def factor(self, matrix: Array, diagonal: Array) -> Factors:
        shifted = matrix.copy()
        shifted[self._diagonal] += diagonal
        factors = _Unpivoted(self, shifted)
        return factors.stabilised(pivoting=False) if factors.broken else factors

    def firmer(self, matrix: Array) -> Array:
        firm = matrix.copy()
        firm[self._diagonal] += FIRM * self._signs
        return firm

    def solver_for(self, matrix: Array) -> qdldl.Solver:
        """The one qdldl solver, refactorised if another matrix has used it since."""
        if self._loaded is not matrix:
            self._loaded = None
            self._upper.data = matrix
            self._solver.update(self._upper, upper=True)
            self._loaded = matrix
        return self._solver

    def symmetric(self, matrix: Array) -> sparse.csc_matrix:
        self._upper.data = self._lower.data = matrix
        return sparse.csc_matrix(self._upper + sparse.tril(self._lower, -1))


class _Unpivoted:
    """Without pivoting, a zero on the diagonal of H can make the factors grow until they mean nothing.

    The cure is a firmer regularisation, for refinement to remove, and after that pivoting.
    """

    def __init__(self, storage: SparseStorage, matrix: Array, original: Array | None = None) -> None:
        self._storage, self._matrix, self._original = storage, matrix, original
        _, pivots, self._ordering = storage.solver_for(matrix).factors()
        self.negatives = int(np.count_nonzero(pivots < 0))
        self.broken = not pivots.all()  # qdldl stops at a zero pivot without a word

    def solve(self, rhs: Array) -> Array:
        return self._storage.solver_for(self._matrix).solve(rhs)

    def stabilised(self, pivoting: bool) -> Factors:
        if self._original is not None:
            original = self._storage.symmetric(self._original) if pivoting else None
            return self if original is None else _Pivoted(original, self._ordering, self.negatives)
        probe = scatter(self._ordering.size)
        if (
            not self.broken
            and largest(self._storage.multiply(self._matrix, self.solve(probe)) - probe) < SOUND
        ):
            return self
        return _Unpivoted(self._storage, self._storage.firmer(self._matrix), self._matrix)


class _Pivoted:
    """Sparse LU with threshold pivoting, in the LDLᵀ's ordering: dense columns ruin SuperLU's own."""

    def __init__(self, matrix: sparse.csc_matrix, ordering: Array, negatives: int) -> None:
        from scipy.sparse.linalg import splu

        self.negatives, self._ordering = negatives, ordering
        # A dense row that is chosen as a pivot fills the factors, so each is scaled out of the contest.
        counts = np.diff(matrix.indptr)
        self._row_scales = np.where(counts > max(10 * np.median(counts), DENSE_LINE), 2.0**-60, 1.0)
        scaled = sparse.csc_matrix(sparse.diags(self._row_scales) @ matrix)
        try:
            self._lu = splu(scaled[ordering][:, ordering], permc_spec="NATURAL", diag_pivot_thresh=1e-4)
        except RuntimeError:  # exactly singular
            self._lu = None

    def solve(self, rhs: Array) -> Array:
        solution = np.full(rhs.size, np.nan)
        if self._lu is not None:
            solution[self._ordering] = self._lu.solve((rhs * self._row_scales)[self._ordering])
        return solution

    def stabilised(self, pivoting: bool) -> Factors:
        return self
