"""The orderings and the pivoted factorisations that come from CasADi, feral and LAPACK."""

import os
import threading
import weakref
from typing import Any

import casadi as ca
import feral
import numpy as np
import scipy

from .._arrays import Array
from .._kernels.compressed import distinct
from .._tally import FACTORISATIONS, SOLVES
from .clock import check_deadline

PINNED = 1e60
THRESHOLD = 1e-4  # for feral's pivots


def minimum_degree(rows: Array, columns: Array, order: int) -> Array:
    """A sequence of elimination. CasADi finds it in a fifth of feral's time, and its factors fill less."""
    _, lines, starts = _lower_triangle(rows, columns, order)
    lower = ca.Sparsity.compressed([order, order, *starts.tolist(), *lines.tolist()])  # quicker than the constructor
    return np.array((lower + lower.T).amd(), np.int64)


def ordering_for_heavy_fill(rows: Array, columns: Array, order: int) -> tuple[str, Array]:
    """The name and the sequence of minimum fill or of nested dissection, whichever takes less work."""
    _, lines, starts = _lower_triangle(rows, columns, order)
    values = np.ones(lines.size)
    values[starts[:-1]] = 0.0  # with no diagonal to pivot on, feral keeps each row beside a variable, which fills less
    lower = feral.CscMatrix(order, starts, lines, values)
    analyses = {name: feral.analyze(lower, ordering=name) for name in ("amf", "metis")}
    name = min(analyses, key=lambda name: np.square(analyses[name].col_counts, dtype=float).sum())
    return name, np.array(analyses[name].perm, np.int64)


def _lower_triangle(rows: Array, columns: Array, order: int) -> tuple[Array, Array, Array]:
    """In compressed columns: the places of the nonzeros and then of the whole diagonal, the rows, and the starts."""
    diagonal = np.arange(order)
    down, across = (np.concatenate((end(rows, columns), diagonal)) for end in (np.maximum, np.minimum))
    places, down, across = distinct(down, across, order, order)
    return places, down, np.searchsorted(across, np.arange(order + 1))


class Lapack:
    def __init__(self, rows: Array, columns: Array, order: int) -> None:
        self._sources = np.full((order, order), rows.size)  # past the nonzeros stands a 0
        self._sources[rows, columns] = self._sources[columns, rows] = np.arange(rows.size)

    def __call__(self, matrix: Array, diagonal: Array, tally: Array) -> "_LapackFactors":
        return _LapackFactors(np.append(matrix, 0.0), self._sources, diagonal, tally)


class _LapackFactors:
    """The entries that a huge diagonal pins need no part in them."""

    pivoted = True

    def __init__(self, nonzeros: Array, sources: Array, diagonal: Array, tally: Array) -> None:
        lapack = scipy.linalg.lapack
        tally[FACTORISATIONS] += 1
        is_pinned = np.abs(diagonal) > PINNED
        is_pinned[0] = False  # LAPACK needs one entry at least
        self._pinned, self._free = np.flatnonzero(is_pinned), np.flatnonzero(~is_pinned)
        self._diagonal, self._tally, self._dsytrs = diagonal[self._pinned], tally, lapack.dsytrs
        sources = sources.take(self._free, axis=0) if self._pinned.size else sources
        self._border = nonzeros.take(sources.take(self._pinned, axis=1))
        square = nonzeros.take(sources.take(self._free, axis=1) if self._pinned.size else sources)
        square.ravel()[:: len(square) + 1] += diagonal[self._free]
        self._factors, self._pivots, _ = lapack.dsytrf(square.T, 1, 32 * len(square), 1)
        # Each 2×2 pivot has one eigenvalue of either sign.
        is_single = self._pivots > 0
        singles = np.concatenate((self._factors.diagonal()[is_single], self._diagonal))
        self.negatives = int(np.count_nonzero(~is_single) // 2 + np.count_nonzero(singles < 0))

    def solve(self, rhs: Array) -> Array:
        self._tally[SOLVES] += 1
        solution = np.empty(rhs.size)
        solution[self._free] = free = self._dsytrs(self._factors, self._pivots, rhs[self._free], 1)[0]
        solution[self._pinned] = (rhs[self._pinned] - free @ self._border) / self._diagonal
        return solution


class Feral:
    """feral's objects must be dropped by the thread that made them, which a collector does not see to.

    So each thread keeps its own, and drops those of instances that are gone whenever it makes another.
    """

    _threads = threading.local()

    def __init__(self, rows: Array, columns: Array, order: int, ordering: str | None) -> None:
        """An `ordering` is given for heavy fill, and only then do threads pay."""
        self._places, self._lines, self._starts = _lower_triangle(rows, columns, order)
        # A nearly singular matrix can put off pivot after pivot until its factors are dense, unless that is limited.
        self._options: dict[str, Any] = {"scaling": "infnorm", "pivot_threshold": THRESHOLD, "cascade_break_ratio": 0.5}
        self._options |= {"ordering": ordering or "amd", "parallel": bool(ordering), "fma": bool(ordering)}
        self._key, self.order = weakref.ref(self), order
        self.loaded: object = None
        """A token of the factors that it holds, and the thread that has them."""

    def __call__(self, matrix: Array, diagonal: Array, tally: Array) -> "_FeralFactors":
        return _FeralFactors(self, np.bincount(self._places, np.concatenate((matrix, diagonal))), tally)

    def solver(self) -> tuple[feral.Solver, feral.CscMatrix]:
        """This thread's. A forked process needs its own too, as it has the solver's pool without its threads."""
        kept, key = vars(self._threads).setdefault("kept", {}), (self._key, os.getpid())
        if key not in kept:
            for gone in [other for other in kept if other[0]() is None and other[1] == key[1]]:
                del kept[gone]
            lower = feral.CscMatrix(self.order, self._starts, self._lines, np.ones(self._lines.size))
            kept[key] = feral.Solver(**self._options), lower
        return kept[key]


class _FeralFactors:
    """They outlive later factorisations: a solve factorises again if the solver has moved on."""

    pivoted = True

    def __init__(self, owner: Feral, values: Array, tally: Array) -> None:
        self._owner = owner
        self._values = values
        self._tally = tally
        self._token = object()
        negatives = self._load() if np.isfinite(values).all() else None
        self._is_broken, self.negatives = negatives is None, owner.order if negatives is None else negatives

    def _load(self) -> int | None:
        self._tally[FACTORISATIONS] += 1
        self._owner.loaded = None
        solver, lower = self._owner.solver()
        lower.set_values(self._values)
        try:
            _, inertia = solver.factor(lower)
        except feral.FeralError:
            return None
        self._owner.loaded = self._token, threading.get_ident()
        return None if inertia is None else inertia.n_neg

    def solve(self, rhs: Array) -> Array:
        if self._is_broken or not np.isfinite(rhs).all():
            return np.full(rhs.size, np.nan)
        if self._owner.loaded != (self._token, threading.get_ident()):
            check_deadline()
            self._load()
        self._tally[SOLVES] += 1
        return self._owner.solver()[0].solve(rhs)
