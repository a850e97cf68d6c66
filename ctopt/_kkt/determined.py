"""The Jacobian of a square system, whose equalities alone determine the point.

The symmetric KKT matrix holds their Jacobian twice. So it is singular twice over at a fold, and its inertia never
changes. An LU factorisation of the one copy goes round folds, and the sign of its determinant shows branch points.
"""

from contextlib import suppress

import numpy as np
import scipy

from .._arrays import Array, largest, scatter
from .clock import check_deadline
from .system import KKTSystem

NUDGES = np.logspace(-15, -1, 8)
REGULAR = 1e10  # the largest amplification of a matrix whose rows count as independent


class DeterminedJacobian:
    """For zero multipliers and no cost. `held` marks the fixed variables and the equality rows."""

    def __init__(self, system: KKTSystem, nonzeros: Array, held: Array) -> None:
        check_deadline()
        evaluator, n, units = system.evaluator, system.variables, system.scaling.units
        rows, columns = evaluator.jacobian_rows, evaluator.jacobian_columns
        entries = evaluator.split(nonzeros)[1] * units[columns] / units[n + rows]
        self._whole = scipy.sparse.csr_array((entries, (rows, columns)), (system.rows, n))
        self._free, self._equal = np.flatnonzero(~held[:n]), np.flatnonzero(held[n:])
        self._loose, self._is_finite = ~held[n:], bool(np.isfinite(entries).all())
        matrix = scipy.sparse.csc_matrix(self._whole[self._equal][:, self._free])
        matrix.data = np.nan_to_num(matrix.data, posinf=0.0, neginf=0.0)
        self._factors = _factors(matrix)
        swaps = _transpositions(self._factors.perm_r) + _transpositions(self._factors.perm_c)
        self.inertia = int(swaps + np.count_nonzero(self._factors.U.diagonal() < 0)) % 2
        """1 if the determinant is negative."""

    @property
    def is_regular(self) -> bool:
        return self._is_finite and largest(self._factors.solve(scatter(self._free.size))) < REGULAR

    def solve(self, rhs: Array) -> Array:
        n = self._whole.shape[1]
        x = np.zeros(n) if self._is_finite else np.full(n, np.nan)
        x[self._free] += self._factors.solve(rhs[n:][self._equal])
        return np.append(x, (self._whole @ x - rhs[n:]) * self._loose)

    def multipliers(self, gradient: Array) -> Array:
        """Those of the variables and the rows that balance this gradient, with none on an inequality."""
        of_rows = np.zeros(self._loose.size)
        of_rows[self._equal] = self._factors.solve(-gradient[self._free], "T")
        of_variables = -gradient - self._whole.T @ of_rows
        of_variables[self._free] = 0.0
        return np.append(of_variables, of_rows)

    def multiply(self, change: Array) -> Array:
        n = self._whole.shape[1]
        return self.response(np.append(change[:n], change[n:] * self._loose), change)

    def response(self, value_change: Array, multiplier_change: Array) -> Array:
        n = self._whole.shape[1]
        return np.append(np.zeros(n), self._whole @ value_change[:n] - value_change[n:])

    def stabilise(self) -> bool:
        return False


def _factors(matrix: "scipy.sparse.csc_matrix") -> "scipy.sparse.linalg.SuperLU":
    """A matrix that is singular to the last digit gets as little on its diagonal as rounding does not swallow."""
    nudged = matrix
    for size in NUDGES:
        with suppress(RuntimeError):
            return scipy.sparse.linalg.splu(nudged)
        nudged = scipy.sparse.csc_matrix(matrix + scipy.sparse.diags(size * scatter(matrix.shape[0])))
    return scipy.sparse.linalg.splu(nudged)


def _transpositions(permutation: Array) -> int:
    size = permutation.size
    graph = scipy.sparse.csr_matrix((np.ones(size), permutation, np.arange(size + 1)), (size, size))
    return size - scipy.sparse.csgraph.connected_components(graph, directed=False)[0]
