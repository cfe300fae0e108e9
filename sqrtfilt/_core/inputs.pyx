"""Describing NumPy arrays to C. Input that is already right goes straight there. Anything else
goes through sqrtfilt._inputs, which converts it or says what is wrong."""
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, isnan, sqrt

from .csrc cimport *
from .native cimport *
from .interrupts cimport *

from sqrtfilt import _errors
from sqrtfilt._inputs import arrays, limits

cnp.import_array()


cdef const sf_kernels *kernels_for(value) except? NULL:
    """The kernels that can work in this array's memory, or NULL."""
    if not cnp.PyArray_CheckExact(value):
        if not cnp.PyArray_Check(value) or hasattr(value, "mask"):
            return NULL
    if not cnp.PyArray_ISBEHAVED_RO(<cnp.ndarray>value):
        return NULL
    cdef int number = type_number_of(<cnp.ndarray>value)
    return DOUBLES if number == cnp.NPY_DOUBLE else SINGLES if number == cnp.NPY_FLOAT else NULL


MOST_PARAMETERS = limits.MOST_PARAMETERS


cdef const sf_kernels *open_packed(value, str argument, bint by_rows, bint changes,
                                   sf_triangle *r) except NULL:
    """Describe a packed vector that is used where it lies, and return its kernels."""
    cdef const sf_kernels *k = kernels_for(value)
    if k == NULL:
        raise arrays.refuse_in_place(value, argument, "contiguous")
    cdef cnp.ndarray array = <cnp.ndarray>value
    cdef sf_index size = cnp.PyArray_SIZE(array), n = <sf_index>sqrt(2.0 * size)
    if cnp.PyArray_NDIM(array) != 1 or n * (n + 1) != 2 * size:
        arrays.packed_order(value.shape, argument)
    if not cnp.PyArray_IS_C_CONTIGUOUS(array) or (changes and not cnp.PyArray_ISWRITEABLE(array)):
        raise arrays.refuse_in_place(value, argument, "contiguous")
    if n > MOST_PARAMETERS + 1:  # an information array has a column for y
        limits.require_order(n)
    r[0] = sf_packed(cnp.PyArray_DATA(array), n, by_rows)
    return k


cdef double checked_abs_sum(const sf_kernels *k, sf_triangle r, value, str argument) except -1:
    """The sum of the magnitudes in a triangle, which must be finite. `value` is its array."""
    cdef PyThreadState *thread = release_gil(r.n >> 1, 1)
    cdef double total = k.triangle.abs_sum(r)
    retake_gil(thread)
    if isnan(total):
        if value.ndim == 1:
            arrays.require_finite(value, argument)
        raise ValueError(f"{argument} has an entry that is not finite in the triangle that is read")
    return total


cdef double abs_sum_in_pieces(const sf_kernels *k, sf_rows rows, sf_index n) except? -1:
    cdef sf_index left = rows.count
    cdef double total = 0
    while left > 0:
        rows.count = min(left, LONG_SCAN // (n + 8) + 1)
        total += k.triangle.rows_abs_sum(rows, n)
        left -= rows.count
        rows.data = <const char *>rows.data + rows.count * rows.row_step * k.bytes
        if rows.rhs != NULL:
            rows.rhs = <const char *>rows.rhs + rows.count * k.bytes
        if rows.scale != NULL:
            rows.scale += rows.count
        raise_if(run_signal_handlers() != 0)
    return total


cdef cnp.ndarray copy_columns(value, const sf_kernels *k, sf_index n):
    """A finite right-hand side, as a new array in C order."""
    cdef cnp.ndarray b
    if are_rows(value, k, n) and cnp.PyArray_NDIM(<cnp.ndarray>value) == 1:
        b = cnp.PyArray_NewCopy(<cnp.ndarray>value, cnp.NPY_CORDER)
    else:
        b = arrays.as_columns(value, "b", n, dtype_of(k))
    cdef sf_index size = cnp.PyArray_SIZE(b)
    if not k.triangle.rows_abs_sum(sf_rows(cnp.PyArray_DATA(b), 1, size, 1, NULL, NULL),
                                   size) < INFINITY:
        arrays.require_finite(b, "b")
    return b


cdef sf_series series_of(array) noexcept:
    if array is None:
        return sf_series(NULL, 0, 0, False)
    cdef cnp.ndarray a = <cnp.ndarray>array
    return sf_series(data_of(a), step(a, 0), step(a, 1) if cnp.PyArray_NDIM(a) > 1 else 0,
                     cnp.PyArray_ITEMSIZE(a) == 4)


cdef void *given_work(work, const sf_kernels *k, sf_index size, cnp.ndarray r) except NULL:
    if kernels_for(work) == NULL or not cnp.PyArray_ISCARRAY(<cnp.ndarray>work):
        raise arrays.refuse_in_place(work, "work", "contiguous")
    if kernels_for(work) != k:
        raise TypeError(f"work must be {dtype_of(k)}, like the factor, not {work.dtype}")
    if cnp.PyArray_SIZE(<cnp.ndarray>work) < size:
        raise ValueError(
            f"work has {work.size} numbers, but this call needs {size}; see kernels.work_size"
        )
    if may_overlap(<cnp.ndarray>work, r):
        raise ValueError("work must not share memory with the factor")
    return cnp.PyArray_DATA(<cnp.ndarray>work)


cdef void *strip_work(work, const sf_kernels *k, sf_index n, sf_index columns, cnp.ndarray r,
                      Arena *arena) except NULL:
    """Scratch for a kernel on that many columns: the caller's, if it is large enough."""
    cdef sf_index size = sf_strip_size(n) if columns > 1 else sf_work_size(n, 1)
    cdef void *given
    if work is not None:
        given = given_work(work, k, sf_work_size(n, 1), r)
        if cnp.PyArray_SIZE(<cnp.ndarray>work) >= size:
            return given
    return take(arena, k, size)


cdef int require_in_range(const sf_kernels *k, const void *data, sf_index count, value,
                          str argument) except -1:
    if not are_finite(k, data, count):
        arrays.require_finite(value, argument)
        raise _errors.overflow(f"an entry of {argument}", k.bytes)
    return 0


cdef void *read_vector(value, const sf_kernels *k, sf_index n, str argument,
                       Arena *arena) except NULL:
    """A vector, or the diagonal of a matrix, in the precision of the filter."""
    cdef View v
    cdef void *data = take(arena, k, n)
    cdef sf_index i
    view(value, &v)
    for i in range(n):
        set_number(k, data, i, at(&v, i, i))
    require_in_range(k, data, n, value, argument)
    return data


cdef object read_one_row(sf_rows *row, const sf_kernels *k, sf_index n, value, str argument,
                         cnp.ndarray target):
    """Describe a finite vector. The caller must hold on to what this returns."""
    if not (are_rows(value, k, n) and cnp.PyArray_NDIM(<cnp.ndarray>value) == 1):
        value = arrays.as_vector(value, argument, n, dtype_of(k))
    if may_overlap(<cnp.ndarray>value, target):
        value = value.copy()
    row[0] = describe_rows(<cnp.ndarray>value)
    if not k.triangle.rows_abs_sum(row[0], n) < INFINITY:
        arrays.require_finite(value, argument)
    return value


cdef double read_scalar(value, str argument) except? -1:
    cdef double number = value if isinstance(value, float) else arrays.as_scalar(value, argument)
    if not fabs(number) < INFINITY:
        arrays.require_finite(value, argument)
    return number
