# Arithmetic on numbers that are each the sum of two floats, as Dekker has it (1971).

ctypedef struct Pair:
    double high
    double low


cdef inline Pair exact_sum(double first, double second) noexcept nogil:
    cdef double total = first + second
    cdef double part = total - first
    return Pair(total, (first - (total - part)) + (second - part))


cdef inline double upper_half(double value) noexcept nogil:
    """Halves of 26 bits multiply exactly."""
    cdef double shifted = 134217729.0 * value
    return shifted - (shifted - value)


cdef inline Pair times(double high, double low, Pair value) noexcept nogil:
    cdef double product = high * value.high, one = upper_half(high), other = upper_half(value.high)
    cdef double error = (one * other - product) + one * (value.high - other) + (high - one) * other
    return Pair(product, error + (high - one) * (value.high - other) + (high * value.low + low * value.high))


cdef inline Pair less(Pair total, double high, double low, Pair value) noexcept nogil:
    """total - (high + low) * value. The errors pile up in the low part, as in Ogita, Rump and Oishi's dot product."""
    cdef Pair product = times(high, low, value)
    cdef Pair left = exact_sum(total.high, -product.high)
    return Pair(left.high, total.low + (left.low - product.low))
