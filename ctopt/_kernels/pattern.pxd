from .door cimport Index, Places


cdef class Pattern:
    cdef readonly Index variables, order, curvatures, entries
    cdef object _kept
    cdef Places rows, columns
    cdef Places mirrors  # the columns again, but `order` for an entry on the diagonal, which has no mirror image
