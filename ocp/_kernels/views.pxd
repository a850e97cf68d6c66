# The arrays that a kernel fills, and those that it is given and only reads.

ctypedef Py_ssize_t Index

ctypedef double[::1] Vector
ctypedef double[:, ::1] Table
ctypedef Py_ssize_t[::1] Indices
ctypedef Py_ssize_t[:, ::1] IndexTable

ctypedef const double[:] GivenVector
ctypedef const double[:, :] GivenTable
ctypedef const Py_ssize_t[:] GivenIndices
ctypedef const Py_ssize_t[:, :] GivenIndexTable
