"""Symmetric KKT matrices [[H, Jᵀ], [J, 0]]: their storage, products and factorisations.

| Matrix                     | First                   | If that proves inaccurate |
|----------------------------|-------------------------|---------------------------|
| small or dense             | LAPACK, with pivoting   |                           |
| sparse                     | qdldl, without pivoting | feral, with pivoting      |
| sparse, with heavy fill-in | feral, pivoting seldom  | feral, with pivoting      |
"""

import threading
import weakref
from functools import cached_property
from typing import Protocol

import feral
import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack

from .._arrays import Array, largest, scatter
from .._problem.functions import Functions
from .clock import check_deadline

# Up to this order, or from this density on, LAPACK beats the sparse factorisations.
DENSE_ORDER = 100
DENSE_FILL = 0.2
# From this many multiplications for each column on, feral's dense blocks beat qdldl's single columns.
HEAVY_FILL = 2e4

# The primal and the dual regularisation. With pivoting, they are needed only where the matrix is singular.
# Without, the factors are sure to be stable only if their product is well above rounding error. These are weaker
# than that, above all the dual one, as a fine mesh has many small singular values for refinement to restore.
PIVOTED = 1e-12
UNPIVOTED = 1e-8, 1e-10
SELDOM, STABLE = 1e-8, 1e-4  # feral's pivot thresholds
SOUND = 1e-2  # factors that solve their own matrix to this residual show its true inertia


class Factors(Protocol):
    """An LDLᵀ factorisation, and the number of negative eigenvalues that its D reveals."""

    negatives: int
    pivoted: bool

    def solve(self, rhs: Array) -> Array: ...

    def is_sound(self) -> bool: ...


class Storage(Protocol):
    """Lays out one problem's matrices. `regularisation` is the primal and dual one of a first factorisation."""

    regularisation: tuple[float, float]

    def assemble(self, nonzeros: Array) -> Array:
        """The matrix with these nonzeros, in the order of `Evaluator.second`."""

    def multiply(self, matrix: Array, vector: Array) -> Array: ...

    def factor(self, matrix: Array, diagonal: Array, pivoted: bool = False) -> Factors:
        """Factorise the matrix plus a diagonal: in the quickest way, or with `pivoted` in the most stable."""


def storage_for(functions: Functions) -> Storage:
    evaluator, n = functions.evaluator, functions.variables
    rows = np.concatenate((evaluator.hessian_rows, evaluator.jacobian_columns))
    columns = np.concatenate((evaluator.hessian_columns, evaluator.jacobian_rows + n))
    order = n + functions.rows
    if order <= DENSE_ORDER or 2 * rows.size > DENSE_FILL * order**2:
        return DenseStorage(rows, columns, order)
    return SparseStorage(rows, columns, n, order)


class DenseStorage:
    regularisation = PIVOTED, PIVOTED

    def __init__(self, rows: Array, columns: Array, order: int) -> None:
        self._order = order
        self._places = np.array([rows * order + columns, columns * order + rows])

    def assemble(self, nonzeros: Array) -> Array:
        matrix = np.zeros(self._order**2)
        matrix[self._places] = nonzeros
        return matrix.reshape(self._order, self._order)

    def multiply(self, matrix: Array, vector: Array) -> Array:
        return matrix.dot(vector)

    def factor(self, matrix: Array, diagonal: Array, pivoted: bool = False) -> Factors:
        check_deadline()
        shifted = matrix.copy()
        shifted.ravel()[:: self._order + 1] += diagonal
        return _BunchKaufman(shifted)


class _BunchKaufman:
    pivoted = True

    def __init__(self, matrix: Array) -> None:
        self._factors, self._pivots, _ = lapack.dsytrf(matrix.T, 1, 32 * len(matrix), 1)
        # Each 2×2 pivot has one eigenvalue of either sign.
        kinds = zip(self._pivots.tolist(), self._factors.diagonal().tolist())
        self.negatives = int(sum([0.5 if pivot < 0 else entry < 0 for pivot, entry in kinds]))

    def solve(self, rhs: Array) -> Array:
        return lapack.dsytrs(self._factors, self._pivots, rhs, 1)[0]

    def is_sound(self) -> bool:
        return True


class _Backend(Protocol):
    """A sparse solver for one pattern. It holds the factors of one matrix at a time."""

    def factor(self, matrix: Array) -> int | None:
        """The number of negative eigenvalues, or None if the factorisation breaks down."""

    def solve(self, rhs: Array) -> Array: ...


class SparseStorage:
    """Upper triangles in compressed columns. Each backend orders and analyses the pattern once."""

    regularisation = UNPIVOTED

    def __init__(self, rows: Array, columns: Array, variables: int, order: int) -> None:
        keys = np.concatenate((columns * order + rows, np.arange(order) * (order + 1)))
        unique, places = np.unique(keys, return_inverse=True)
        self._places, self._diagonal = places[: rows.size], places[rows.size :]
        starts = np.searchsorted(unique, np.arange(order + 1) * order)
        self._upper = sparse.csc_matrix((np.zeros(unique.size), unique % order, starts), (order, order))
        self._lower = self._upper.T
        self._upper.data[self._diagonal] = np.where(np.arange(order) < variables, 1.0, -1.0)
        self.order, self._heavy = order, _fills_heavily(self._upper)
        self._quick: _Backend = _Feral(self._upper, "metis", SELDOM) if self._heavy else _Qdldl(self._upper)
        self.loaded: dict[_Backend, Array | None] = {}
        """The matrix whose factors each backend holds."""

    @cached_property
    def _stable(self) -> _Backend:
        return _Feral(self._upper, "metis" if self._heavy else "amd", STABLE)

    def assemble(self, nonzeros: Array) -> Array:
        matrix = np.zeros(self._upper.data.size)
        matrix[self._places] = nonzeros
        return matrix

    def multiply(self, matrix: Array, vector: Array) -> Array:
        self._upper.data = self._lower.data = matrix
        return self._upper @ vector + self._lower @ vector - matrix[self._diagonal] * vector

    def factor(self, matrix: Array, diagonal: Array, pivoted: bool = False) -> Factors:
        shifted = matrix.copy()
        shifted[self._diagonal] += diagonal
        return _SparseFactors(self, self._stable if pivoted else self._quick, shifted, pivoted)


class _SparseFactors:
    """They outlive later factorisations: a solve factorises again if the backend has moved on."""

    def __init__(self, storage: SparseStorage, backend: _Backend, matrix: Array, pivoted: bool) -> None:
        self._storage, self._backend, self._matrix, self.pivoted = storage, backend, matrix, pivoted
        negatives = self._load()
        self._broken, self.negatives = negatives is None, storage.order if negatives is None else negatives

    def _load(self) -> int | None:
        check_deadline()
        self._storage.loaded[self._backend] = None
        negatives = self._backend.factor(self._matrix)
        self._storage.loaded[self._backend] = self._matrix
        return negatives

    def solve(self, rhs: Array) -> Array:
        if self._broken:
            return np.full(rhs.size, np.nan)
        if self._storage.loaded[self._backend] is not self._matrix:
            self._load()
        return self._backend.solve(rhs)

    def is_sound(self) -> bool:
        """Without pivoting, a zero on the diagonal of H can make the factors grow until they mean nothing."""
        probe = scatter(self._storage.order)
        return self.pivoted or largest(self._storage.multiply(self._matrix, self.solve(probe)) - probe) < SOUND


class _Qdldl:
    def __init__(self, upper: sparse.csc_matrix) -> None:
        self._upper, self._solver = upper, qdldl.Solver(upper, upper=True)

    def factor(self, matrix: Array) -> int | None:
        self._upper.data = matrix
        self._solver.update(self._upper, upper=True)
        _, pivots, _ = self._solver.factors()
        return int(np.count_nonzero(pivots < 0)) if pivots.all() else None  # it stops at a zero pivot without a word

    def solve(self, rhs: Array) -> Array:
        return self._solver.solve(rhs)


class _Feral:
    """feral's objects must be dropped by the thread that made them, which a collector does not see to.

    So each thread keeps its own, and drops those of backends that are gone whenever it makes another.
    """

    _threads = threading.local()

    def __init__(self, upper: sparse.csc_matrix, ordering: str, threshold: float) -> None:
        lower, self._places = _lower_triangle(upper)
        # A nearly singular matrix can put off pivot after pivot until its factors are dense, unless that is limited.
        solver = feral.Solver(
            parallel=False, scaling="infnorm", ordering=ordering, pivot_threshold=threshold, cascade_break_ratio=0.5
        )
        kept, self._key = vars(self._threads).setdefault("kept", {}), weakref.ref(self)
        for key in [key for key in kept if key() is None]:
            del kept[key]
        kept[self._key] = solver, lower

    def factor(self, matrix: Array) -> int | None:
        if not np.isfinite(matrix).all():
            return None
        solver, lower = self._threads.kept[self._key]
        lower.set_values(matrix[self._places])
        try:
            _, inertia = solver.factor(lower)
        except feral.FeralError:
            return None
        return None if inertia is None else inertia.n_neg

    def solve(self, rhs: Array) -> Array:
        return self._threads.kept[self._key][0].solve(rhs) if np.isfinite(rhs).all() else np.full(rhs.size, np.nan)


def _lower_triangle(upper: sparse.csc_matrix) -> tuple[feral.CscMatrix, Array]:
    """The pattern as feral takes it, and where each of its entries stands in `upper`."""
    numbered = sparse.csc_matrix((np.arange(1, upper.nnz + 1), upper.indices, upper.indptr)).tocsr()
    starts, rows = numbered.indptr.astype(np.int64), numbered.indices.astype(np.int64)
    return feral.CscMatrix(upper.shape[0], starts, rows, np.ones(upper.nnz)), numbered.data - 1


def _fills_heavily(upper: sparse.csc_matrix) -> bool:
    order = upper.shape[0]
    if order**2 < 50 * HEAVY_FILL:  # the analysis would cost more than it can save
        return False
    counts = np.array(feral.analyze(_lower_triangle(upper)[0], ordering="amd").col_counts, float)
    return bool(np.mean(counts**2) > HEAVY_FILL)
