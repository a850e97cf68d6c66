# What every kernel shares: the checks on arrays, and arithmetic that keeps NaN as NumPy's does.

cimport numpy as cnp
from libc.math cimport fabs
from libc.string cimport memcpy

ctypedef double* Doubles
ctypedef int* Places
ctypedef Py_ssize_t Index

cdef enum:
    LANES = 8  # A program runs at so many points at once.
    LONG = 20000  # From so many operations on, other threads gain more from the GIL than it costs to release it.


cdef inline bint is_vector(object array) noexcept:
    if not cnp.PyArray_CheckExact(array):
        return False
    cdef cnp.ndarray own = <cnp.ndarray>array
    return cnp.PyArray_TYPE(own) == cnp.NPY_DOUBLE and cnp.PyArray_NDIM(own) == 1 and cnp.PyArray_ISCARRAY_RO(own)


cdef inline object floats(object values):
    """As a contiguous vector of floats, which is a copy only if it has to be."""
    if is_vector(values):
        return values
    flags = cnp.NPY_ARRAY_IN_ARRAY | cnp.NPY_ARRAY_ENSUREARRAY
    return cnp.PyArray_Ravel(cnp.PyArray_FROM_OTF(values, cnp.NPY_DOUBLE, flags), cnp.NPY_CORDER)


cdef inline Index size_of(object array) except -1:
    if not is_vector(array):
        raise TypeError("A kernel needs a contiguous vector of floats.")
    return cnp.PyArray_DIM(<cnp.ndarray>array, 0)


cdef inline Doubles reading(object array, Index size) except NULL:
    if size_of(array) != size:
        raise ValueError("A kernel was given a vector of the wrong size.")
    return <Doubles>cnp.PyArray_DATA(<cnp.ndarray>array)


cdef inline Doubles writing(object array, Index size) except NULL:
    cdef Doubles start = reading(array, size)
    if not cnp.PyArray_ISWRITEABLE(<cnp.ndarray>array):
        raise ValueError("A kernel cannot write to a read-only vector.")
    return start


cdef inline Doubles data(object own) noexcept:
    """Only for an array that the kernel has made itself, or that has passed `floats`."""
    return <Doubles>cnp.PyArray_DATA(<cnp.ndarray>own)


cdef inline Places places(object own) noexcept:
    return <Places>cnp.PyArray_DATA(<cnp.ndarray>own)


cdef inline object empty(cnp.npy_intp size):
    return cnp.PyArray_EMPTY(1, &size, cnp.NPY_DOUBLE, 0)


cdef inline object zeros(cnp.npy_intp size):
    return cnp.PyArray_ZEROS(1, &size, cnp.NPY_DOUBLE, 0)


cdef inline object copied(Doubles start, Index size):
    array = empty(size)
    memcpy(data(array), start, size * sizeof(double))
    return array


cdef inline object zero_places(cnp.npy_intp size):
    return cnp.PyArray_ZEROS(1, &size, cnp.NPY_INT, 0)


cdef inline object indices(object given, Index bound):
    """A private copy of a vector of integers from 0 up to `bound`."""
    cdef cnp.ndarray wide = cnp.PyArray_FROMANY(given, cnp.NPY_INT64, 1, 1, cnp.NPY_ARRAY_IN_ARRAY)
    cdef Index k, size = cnp.PyArray_DIM(wide, 0)
    cdef cnp.int64_t* source = <cnp.int64_t*>cnp.PyArray_DATA(wide)
    if not 0 <= bound < 2147483647 or size >= 2147483647:
        raise ValueError("A kernel's sizes must fit 31 bits.")
    own = zero_places(size)
    for k in range(size):
        if not 0 <= source[k] < bound:
            raise IndexError("A kernel was given an index that is out of range.")
        places(own)[k] = <int>source[k]
    return own


cdef inline double larger(double a, double b) noexcept nogil:
    return a if a != a else (a if a > b else b)


cdef inline double smaller(double a, double b) noexcept nogil:
    return a if a != a else (a if a < b else b)


cdef inline double clamp(double value, double lower, double upper) noexcept nogil:
    return smaller(larger(value, lower), upper)


cdef inline double greater(double known, double other) noexcept nogil:
    """Unlike `larger`, it passes over an `other` that is NaN. That takes one instruction."""
    return other if other > known else known


cdef inline double lesser(double known, double other) noexcept nogil:
    return other if other < known else known


cdef inline double inner(Doubles a, Doubles b, Index size) noexcept nogil:
    """In four sums, as one would wait for each addition in turn."""
    cdef double first = 0, second = 0, third = 0, fourth = 0
    cdef Index k = 0
    while k + 4 <= size:
        first += a[k] * b[k]
        second += a[k + 1] * b[k + 1]
        third += a[k + 2] * b[k + 2]
        fourth += a[k + 3] * b[k + 3]
        k += 4
    while k < size:
        first += a[k] * b[k]
        k += 1
    return (first + third) + (second + fourth)


cdef inline double peak(Doubles values, Index size) noexcept nogil:
    """The maximum norm, or NaN if an entry is."""
    cdef double even = 0, odd = 0, whole = 0
    cdef Index k = size % 2
    if k:
        even = whole = fabs(values[0])
    while k < size:
        even, odd = greater(even, fabs(values[k])), greater(odd, fabs(values[k + 1]))
        whole += fabs(values[k]) + fabs(values[k + 1])
        k += 2
    return greater(even, odd) if whole == whole else whole
