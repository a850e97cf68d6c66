"""Symmetric KKT matrices [[H, Jᵀ], [J, 0]]: their storage, products and factorisations.

| Matrix                     | First                   | If that proves inaccurate |
|----------------------------|-------------------------|---------------------------|
| small or dense             | LAPACK, with pivoting   |                           |
| sparse                     | qdldl, without pivoting | feral, with pivoting      |
| sparse, with heavy fill-in | feral, pivoting seldom  | feral, with pivoting      |
"""

import os
import threading
import weakref
from functools import cached_property
from typing import Any, Protocol

import feral
import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack

from .._arrays import Array, has_all, largest, scatter
from .._problem.functions import Functions
from .._tally import tally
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
FIRM = 10.0  # this multiple of them brings their product up to rounding error
SELDOM, STABLE = 1e-8, 1e-4  # feral's pivot thresholds
PINNED = 1e60
SOUND = 1e-2  # factors that solve their own matrix to this residual show its true inertia
_ZERO = np.zeros(1)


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
        self._sources = np.full((order, order), rows.size)  # past the nonzeros stands a 0
        self._sources[rows, columns] = self._sources[columns, rows] = np.arange(rows.size)

    def assemble(self, nonzeros: Array) -> Array:
        return np.concatenate((nonzeros, _ZERO))[self._sources]

    def multiply(self, matrix: Array, vector: Array) -> Array:
        return matrix.dot(vector)

    def factor(self, matrix: Array, diagonal: Array, pivoted: bool = False) -> Factors:
        check_deadline()
        if self._order > DENSE_ORDER and 10 < np.count_nonzero(pinned := np.abs(diagonal) > PINNED) < self._order:
            return _WithoutPinned(matrix, diagonal, pinned)
        return _BunchKaufman(matrix.copy(), diagonal)


class _BunchKaufman:
    pivoted = True

    def __init__(self, matrix: Array, diagonal: Array) -> None:
        """It overwrites the matrix."""
        tally.factorisations += 1
        matrix.ravel()[:: len(matrix) + 1] += diagonal
        self._factors, self._pivots, _ = lapack.dsytrf(matrix.T, 1, 32 * len(matrix), 1)
        # Each 2×2 pivot has one eigenvalue of either sign.
        is_single, is_negative = self._pivots > 0, self._factors.diagonal() < 0.0
        self.negatives = int(
            (len(matrix) - np.count_nonzero(is_single)) // 2 + np.count_nonzero(is_single & is_negative)
        )

    def solve(self, rhs: Array) -> Array:
        tally.solves += 1
        return lapack.dsytrs(self._factors, self._pivots, rhs, 1)[0]

    def is_sound(self) -> bool:
        return True


class _WithoutPinned:
    """The entries that a huge diagonal pins need no part in the factors."""

    pivoted = True

    def __init__(self, matrix: Array, diagonal: Array, pinned: Array) -> None:
        self._pinned, self._free, self._diagonal = pinned, np.flatnonzero(~pinned), diagonal
        self._rows = matrix.take(self._free, axis=0)
        self._factors = _BunchKaufman(self._rows.take(self._free, axis=1), diagonal[self._free])
        self.negatives = self._factors.negatives + int(np.count_nonzero(diagonal[pinned] < 0))

    def solve(self, rhs: Array) -> Array:
        free = self._factors.solve(rhs[self._free])
        solution = np.divide(rhs - free @ self._rows, self._diagonal, out=np.zeros(rhs.size), where=self._pinned)
        solution[self._free] = free
        return solution

    def is_sound(self) -> bool:
        return True


class _Backend(Protocol):
    """A sparse solver for one pattern. It holds the factors of one matrix at a time."""

    def factor(self, matrix: Array, diagonal: Array) -> int | None:
        """The number of negative eigenvalues, or None if the factorisation breaks down."""

    def solve(self, rhs: Array) -> Array: ...


class SparseStorage:
    """Both triangles in compressed rows. Each backend orders and analyses the pattern once."""

    regularisation = UNPIVOTED

    def __init__(self, rows: Array, columns: Array, variables: int, order: int) -> None:
        keys = np.concatenate((rows * order + columns, columns * order + rows, np.arange(order) * (order + 1)))
        unique, places = np.unique(keys, return_inverse=True)
        self._sources = np.full(unique.size, rows.size)  # past the nonzeros stands a 0
        self._sources[places[: 2 * rows.size]] = np.tile(np.arange(rows.size), 2)
        diagonal, (lines, others) = places[2 * rows.size :], np.divmod(unique, order)
        self._whole = sparse.csr_array((np.zeros(unique.size), (lines, others)), (order, order))
        self._whole.data[diagonal] = np.where(np.arange(order) < variables, 1.0, -1.0)
        self.order, self._ordering = order, _ordering_for_heavy_fill(self._whole)
        self._quick: _Backend = _Feral(self._whole, self._ordering, SELDOM) if self._ordering else _Qdldl(self._whole)
        self.loaded: dict[_Backend, object] = {}
        """A token of the factors that each backend holds, and the thread that has them."""

    @cached_property
    def _stable(self) -> _Backend:
        return _Feral(self._whole, self._ordering, STABLE)

    def assemble(self, nonzeros: Array) -> Array:
        return np.concatenate((nonzeros, _ZERO))[self._sources]

    def multiply(self, matrix: Array, vector: Array) -> Array:
        self._whole.data = matrix
        return self._whole @ vector

    def factor(self, matrix: Array, diagonal: Array, pivoted: bool = False) -> Factors:
        return _SparseFactors(self, self._stable if pivoted else self._quick, matrix, diagonal, pivoted)


class _SparseFactors:
    """They outlive later factorisations: a solve factorises again if the backend has moved on."""

    def __init__(
        self, storage: SparseStorage, backend: _Backend, matrix: Array, diagonal: Array, pivoted: bool
    ) -> None:
        self._storage, self._backend, self.pivoted = storage, backend, pivoted
        self._matrix, self._diagonal, self._token = matrix, diagonal, object()
        negatives = self._load()
        self._broken, self.negatives = negatives is None, storage.order if negatives is None else negatives

    def _load(self) -> int | None:
        check_deadline()
        tally.factorisations += 1
        self._storage.loaded[self._backend] = None
        negatives = self._backend.factor(self._matrix, self._diagonal)
        self._storage.loaded[self._backend] = self._token, threading.get_ident()
        return negatives

    def solve(self, rhs: Array) -> Array:
        if self._broken:
            return np.full(rhs.size, np.nan)
        if self._storage.loaded[self._backend] != (self._token, threading.get_ident()):
            self._load()
        tally.solves += 1
        return self._backend.solve(rhs)

    def is_sound(self) -> bool:
        """Without pivoting, a zero on the diagonal of H can make the factors grow until they mean nothing."""
        if self.pivoted:
            return True
        solution = self.solve(probe := scatter(self._storage.order))
        return largest(self._storage.multiply(self._matrix, solution) + self._diagonal * solution - probe) < SOUND


class _Qdldl:
    def __init__(self, whole: sparse.csr_array) -> None:
        self._places, rows, starts = _triangle(whole, upper=True)
        self._upper = sparse.csc_matrix((whole.data[self._places], rows, starts), whole.shape)
        self._solver, self._diagonal = qdldl.Solver(self._upper, upper=True), starts[1:] - 1

    def factor(self, matrix: Array, diagonal: Array) -> int | None:
        self._upper.data = data = matrix[self._places]
        data[self._diagonal] += diagonal
        self._solver.update(self._upper, upper=True)
        _, pivots, _ = self._solver.factors()
        return (
            int(np.count_nonzero(pivots < 0.0)) if has_all(pivots) else None
        )  # it stops at a zero pivot without a word

    def solve(self, rhs: Array) -> Array:
        return self._solver.solve(rhs)


class _Feral:
    """feral's objects must be dropped by the thread that made them, which a collector does not see to.

    So each thread keeps its own, and drops those of backends that are gone whenever it makes another.
    """

    _threads = threading.local()

    def __init__(self, whole: sparse.csr_array, ordering: str | None, threshold: float) -> None:
        """An `ordering` is given for heavy fill, and only then do threads pay."""
        self._places, rows, starts = _triangle(whole, upper=False)
        self._diagonal = starts[:-1]
        # A nearly singular matrix can put off pivot after pivot until its factors are dense, unless that is limited.
        self._options: dict[str, Any] = {"scaling": "infnorm", "pivot_threshold": threshold, "cascade_break_ratio": 0.5}
        self._options |= {"ordering": ordering or "amd", "parallel": bool(ordering), "fma": bool(ordering)}
        self._pattern, self._key = (rows, starts), weakref.ref(self)
        self._order = whole.shape[0]

    def _solver(self) -> tuple[feral.Solver, feral.CscMatrix]:
        """This thread's. A forked process needs its own too, as it has the solver's pool without its threads."""
        kept, key = vars(self._threads).setdefault("kept", {}), (self._key, os.getpid())
        if key not in kept:
            for gone in [other for other in kept if other[0]() is None and other[1] == key[1]]:
                del kept[gone]
            rows, starts = self._pattern
            kept[key] = feral.Solver(**self._options), feral.CscMatrix(self._order, starts, rows, np.ones(rows.size))
        return kept[key]

    def factor(self, matrix: Array, diagonal: Array) -> int | None:
        data = matrix[self._places]
        data[self._diagonal] += diagonal
        if not np.isfinite(data).all():
            return None
        solver, lower = self._solver()
        lower.set_values(data)
        try:
            _, inertia = solver.factor(lower)
        except feral.FeralError:
            return None
        return None if inertia is None else inertia.n_neg

    def solve(self, rhs: Array) -> Array:
        return self._solver()[0].solve(rhs) if np.isfinite(rhs).all() else np.full(rhs.size, np.nan)


def _triangle(whole: sparse.csr_array, upper: bool) -> tuple[Array, Array, Array]:
    """One triangle in compressed columns: its entries' places in the symmetric whole, their rows, and the starts."""
    order = whole.shape[0]
    columns = np.repeat(np.arange(order), np.diff(whole.indptr))
    places = np.flatnonzero(whole.indices <= columns if upper else whole.indices >= columns)
    return places, whole.indices[places].astype(np.int64), np.searchsorted(columns[places], np.arange(order + 1))


def _ordering_for_heavy_fill(whole: sparse.csr_array) -> str | None:
    """Minimum fill or nested dissection, whichever takes less work. None if the factors do not fill heavily."""
    if whole.shape[0] ** 2 < 50 * HEAVY_FILL:  # the analysis would cost more than it can save
        return None
    _, rows, starts = _triangle(whole, upper=False)
    lower = feral.CscMatrix(whole.shape[0], starts, rows, np.ones(rows.size))

    def work(ordering: str) -> float:
        return float(np.mean(np.square(feral.analyze(lower, ordering=ordering).col_counts, dtype=float)))

    return min("amf", "metis", key=work) if work("amd") > HEAVY_FILL else None
