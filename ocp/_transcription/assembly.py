"""The parts of a `ctopt.Assembly`, with names."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

import ctopt

from .._arrays import Array

COST, NOWHERE = -1, -2


class Terms(NamedTuple):
    """The nonzeros of a sparse matrix. Those in one place add up."""

    rows: Array
    columns: Array
    factors: Array

    @classmethod
    def none(cls) -> "Terms":
        return cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0))

    @classmethod
    def joined(cls, parts: Sequence["Terms"]) -> "Terms":
        return cls(*map(np.concatenate, zip(*parts)))

    def below(self, offset: int) -> "Terms":
        return self._replace(rows=self.rows + offset)

    def matrix(self, rows: int, columns: int) -> sparse.csr_matrix:
        """Of the terms within so many columns."""
        kept = self.columns < columns
        return sparse.csr_matrix((self.factors[kept], (self.rows[kept], self.columns[kept])), (rows, columns))


class Repeated(NamedTuple):
    """An element at several points. Its inputs are numbered point by point, and are linear in z = (x, p, 1)."""

    element: ctopt.Element
    unknowns: Terms
    givens: Terms
    targets: Array
    """The row of g that each output is added to, a row for each point: COST for f, and NOWHERE for none."""
