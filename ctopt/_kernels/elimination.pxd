cimport cython

from .door cimport Index, Places


@cython.final
cdef class Elimination:
    cdef readonly Index order, fill
    cdef readonly double work  # the multiplications of one factorisation
    cdef readonly bint is_affordable  # if not, the analysis was given up, and there can be no factors
    cdef Index entries
    cdef list _kept
    cdef Places sequence
    # The lower triangle by rows, in the new numbering: where each starts, the columns, and the places in the matrix.
    cdef Places starts, columns, sources
    # L below its diagonal, by columns and by rows.
    cdef Places column_starts, column_rows, row_starts, row_columns
    cdef Places alike  # for each column, how many from it on have the same rows below themselves: a supernode

    cdef Places _keep(self, object array) except NULL
    cdef void _analyse(self, double most_work)
    cdef void _visit(self, Places parents, Places marks, Places counts, Places rows, double most_work) noexcept
