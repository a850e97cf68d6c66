"""The factorisations of symmetric KKT matrices [[H, Jᵀ], [J, 0]], which are held as the nonzeros of one triangle.

| Matrix                     | First                        | If that proves inaccurate                                |
|----------------------------|------------------------------|----------------------------------------------------------|
| small                      | our kernel, with pivoting    |                                                          |
| dense                      | LAPACK, with pivoting        |                                                          |
| sparse                     | our kernel, without pivoting | the same in doubled precision, and then feral's pivoting |
| sparse, with heavy fill-in | the same in dense blocks     | feral, with pivoting                                     |
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from .._arrays import ROUNDING, Array, largest, scatter
from .._kernels.dense_factors import DenseFactors, Square
from .._kernels.doubled_factors import DoubledFactors
from .._kernels.elimination import Elimination
from .._kernels.pattern import Pattern
from .._kernels.sparse_factors import BlockFactors, SparseFactors
from .._problem.functions import Functions
from .._tally import tally
from .clock import check_deadline
from .libraries import Feral, Lapack, minimum_degree, ordering_for_heavy_fill

# Up to this order, or from this density on, dense factors with pivoting cost little more than sparse ones without.
DENSE_ORDER = 100
DENSE_FILL = 0.2
UNORDERED = 20  # up to this order, the search for a sequence of elimination takes longer than it saves
# From this many multiplications for each column on, dense blocks beat single columns, and a better ordering pays.
HEAVY_FILL = 1e4
LIGHT_FILL = 1e3  # and up to this many, doubled precision costs less than feral's pivoting

# The primal and the dual regularisation. With pivoting, they are needed only where the matrix is singular.
# Without, the factors are sure to be stable only if their product is well above rounding error. These are weaker
# than that, above all the dual one, as a fine mesh has many small singular values for refinement to restore.
PIVOTED = 1e-12
UNPIVOTED = 1e-8, 1e-10
FIRM = 10.0  # this multiple of them brings their product up to rounding error
SOUND = 1e-2  # factors that solve their own matrix to this residual show its true inertia


class Factors(Protocol):
    """An LDLᵀ factorisation, and the number of negative eigenvalues that its D reveals."""

    negatives: int
    pivoted: bool

    def solve(self, rhs: Array) -> Array: ...


Method = Callable[[Array, Array, Array], Factors]
"""From the matrix, a diagonal to add, and the tally."""


class Factoriser:
    """For one pattern, which it orders and analyses once."""

    def __init__(self, rows: Array, columns: Array, pattern: Pattern) -> None:
        self._rows, self._columns, self._pattern, order = rows, columns, pattern, pattern.order
        self.regularisation = PIVOTED, PIVOTED
        """The primal and the dual one of a first factorisation."""
        self.ordering: str | None = None
        """feral's name for it, if the fill is heavy."""
        self._quick: Method
        self._doubled: Method | None = None
        if order <= DENSE_ORDER:
            sequence = np.arange(order) if order <= UNORDERED else minimum_degree(rows, columns, order)
            self._quick = self._stable = partial(DenseFactors, Square(rows, columns, sequence))
        elif 2 * rows.size > DENSE_FILL * order**2:
            self._quick = self._stable = Lapack(rows, columns, order)
        else:
            self.regularisation = UNPIVOTED
            shape = Elimination(rows, columns, minimum_degree(rows, columns, order), HEAVY_FILL * order)
            self._doubled = (
                partial(DoubledFactors, shape) if shape.work <= min(LIGHT_FILL, HEAVY_FILL) * order else None
            )
            self._quick = partial(SparseFactors, shape)
            if not shape.is_affordable:
                self.ordering, sequence = ordering_for_heavy_fill(rows, columns, order)
                shape = Elimination(rows, columns, sequence, np.inf)
                self._quick = partial(BlockFactors, shape) if shape.is_affordable else self._stable

    @cached_property
    def _stable(self) -> Method:
        return Feral(self._rows, self._columns, self._pattern.order, self.ordering)

    def factor(self, matrix: Array, diagonal: Array, pivoted: bool = False) -> Factors:
        """Factorise the matrix plus a diagonal: in the quickest way, or with `pivoted` in the most stable."""
        check_deadline()
        if pivoted and self._doubled:
            if self._solves_itself(factors := self._doubled(matrix, diagonal, tally.counts), matrix, diagonal):
                return factors
            check_deadline()
        return (self._stable if pivoted else self._quick)(matrix, diagonal, tally.counts)

    def is_sound(self, factors: Factors, matrix: Array, diagonal: Array) -> bool:
        """Without pivoting, a zero on the diagonal of H can make the factors grow until they mean nothing."""
        return factors.pivoted or self._solves_itself(factors, matrix, diagonal)

    def _solves_itself(self, factors: Factors, matrix: Array, diagonal: Array) -> bool:
        solution = factors.solve(probe := scatter(self._pattern.order))
        allowed = max(SOUND, ROUNDING * largest(solution) if factors.pivoted else 0.0)  # it may be all but singular
        return largest(self._pattern.multiply(matrix, solution, None, diagonal) - probe) < allowed


def factoriser_for(functions: Functions) -> Factoriser:
    return Factoriser(*functions.evaluator.places, functions.evaluator.pattern)
