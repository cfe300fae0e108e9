# What inputs.pyx offers to the other modules.
cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE
from libc.math cimport INFINITY, fabs
from libc.string cimport memset

from .csrc cimport *
from .native cimport *


# A scalar, a vector or a matrix. Entry (i, i) is the i-th variance in all three.
cdef struct View:
    const char *data
    int axes
    sf_index rows, columns
    sf_index down, across  # in bytes
    bint single
    double scalar


cdef enum:
    LONG_SCAN = 10000000  # numbers, which take some milliseconds to read


cdef sf_index MOST_PARAMETERS

cdef const sf_kernels *kernels_for(value) except? NULL
cdef const sf_kernels *open_packed(value, str argument, bint by_rows, bint changes,
                                   sf_triangle *r) except NULL
cdef double checked_abs_sum(const sf_kernels *k, sf_triangle r, value, str argument) except -1
cdef double abs_sum_in_pieces(const sf_kernels *k, sf_rows rows, sf_index n) except? -1
cdef cnp.ndarray copy_columns(value, const sf_kernels *k, sf_index n)
cdef sf_series series_of(array) noexcept
cdef void *given_work(work, const sf_kernels *k, sf_index size, cnp.ndarray r) except NULL
cdef void *strip_work(work, const sf_kernels *k, sf_index n, sf_index columns, cnp.ndarray r,
                      Arena *arena) except NULL
cdef int require_in_range(const sf_kernels *k, const void *data, sf_index count, value,
                          str argument) except -1
cdef void *read_vector(value, const sf_kernels *k, sf_index n, str argument,
                       Arena *arena) except NULL
cdef object read_one_row(sf_rows *row, const sf_kernels *k, sf_index n, value, str argument,
                         cnp.ndarray target)
cdef double read_scalar(value, str argument) except? -1


cdef inline int type_number_of(cnp.ndarray array) noexcept:
    """NumPy has two numbers for float64 where long double is no longer, and two for int64."""
    cdef int number = cnp.PyArray_TYPE(array)
    if number == cnp.NPY_LONGDOUBLE and cnp.PyArray_ITEMSIZE(array) == 8:
        return cnp.NPY_DOUBLE
    if (number == cnp.NPY_LONG or number == cnp.NPY_LONGLONG) and cnp.PyArray_ITEMSIZE(array) == 8:
        return cnp.NPY_INT64
    return number


cdef inline bint holds(value, int type_number) noexcept:
    """Whether `value` is a plain array that C can read as numbers of this type."""
    return (cnp.PyArray_CheckExact(value)
            and type_number_of(<cnp.ndarray>value) == type_number
            and cnp.PyArray_ISBEHAVED_RO(<cnp.ndarray>value))


cdef inline sf_index step(cnp.ndarray array, int axis) noexcept:
    """The stride in numbers. That of an axis with one entry is arbitrary, and counts as 1."""
    if cnp.PyArray_DIM(array, axis) <= 1:
        return 1
    if cnp.PyArray_ITEMSIZE(array) == 8:
        return cnp.PyArray_STRIDE(array, axis) >> 3
    return cnp.PyArray_STRIDE(array, axis) >> 2


cdef inline void extent(cnp.ndarray array, char **low, char **high) noexcept:
    cdef sf_index reach
    cdef int axis
    low[0] = cnp.PyArray_BYTES(array)
    high[0] = low[0] + cnp.PyArray_ITEMSIZE(array)
    for axis in range(cnp.PyArray_NDIM(array)):
        reach = (cnp.PyArray_DIM(array, axis) - 1) * cnp.PyArray_STRIDE(array, axis)
        if reach < 0:
            low[0] += reach
        else:
            high[0] += reach


cdef inline bint may_overlap(cnp.ndarray a, cnp.ndarray b) noexcept:
    cdef char *a_low
    cdef char *a_high
    cdef char *b_low
    cdef char *b_high
    extent(a, &a_low, &a_high)
    extent(b, &b_low, &b_high)
    return a_low < b_high and b_low < a_high and cnp.PyArray_SIZE(a) * cnp.PyArray_SIZE(b) != 0


cdef inline bint are_rows(value, const sf_kernels *k, sf_index n) noexcept:
    if not holds(value, type_of(k)):
        return False
    cdef int axes = cnp.PyArray_NDIM(<cnp.ndarray>value)
    return 1 <= axes <= 2 and cnp.PyArray_DIM(<cnp.ndarray>value, axes - 1) == n


cdef inline sf_index row_count(cnp.ndarray rows) noexcept:
    return cnp.PyArray_DIM(rows, 0) if cnp.PyArray_NDIM(rows) == 2 else 1


cdef inline sf_rows describe_rows(cnp.ndarray rows) noexcept:
    cdef int last = cnp.PyArray_NDIM(rows) - 1
    cdef sf_index row_step = step(rows, 0) if row_count(rows) > 1 else cnp.PyArray_DIM(rows, last)
    return sf_rows(cnp.PyArray_DATA(rows), row_count(rows), row_step, step(rows, last), NULL, NULL)


cdef inline double rows_total(const sf_kernels *k, sf_rows rows, sf_index n) except? -1:
    """The sum of their magnitudes. Ctrl-C can stop a long scan."""
    if rows.count * (n + 8.0) > LONG_SCAN:
        return abs_sum_in_pieces(k, rows, n)
    return k.triangle.rows_abs_sum(rows, n)


cdef inline bint is_row_layout(layout, str argument="layout") except -1:
    if isinstance(layout, str):
        if <str>layout == "row":
            return True
        if <str>layout == "column":
            return False
    raise ValueError(f"{argument} must be 'row' or 'column', not {layout!r}")


cdef inline sf_index column_count(cnp.ndarray b) noexcept:
    return cnp.PyArray_DIM(b, 1) if cnp.PyArray_NDIM(b) == 2 else 1


cdef inline bint is_true(value, str argument) except -1:
    if value is True or value is False:
        return value is True
    if cnp.PyArray_Check(value) and cnp.PyArray_SIZE(<cnp.ndarray>value) != 1:
        raise TypeError(f"{argument} must be True or False, not an array")
    return bool(value)


cdef inline bint view(value, View *out) noexcept:
    """Describe `value`, if it needs no conversion."""
    out.axes = out.down = out.across = out.single = 0
    out.rows = out.columns = 1
    if isinstance(value, float):
        out.scalar = PyFloat_AS_DOUBLE(value)
        out.data = <char *>&out.scalar
        return True
    out.single = holds(value, cnp.NPY_FLOAT)
    if not (out.single or holds(value, cnp.NPY_DOUBLE)):
        return False
    cdef cnp.ndarray array = <cnp.ndarray>value
    out.data = cnp.PyArray_BYTES(array)
    out.axes = cnp.PyArray_NDIM(array)
    if out.axes > 0:
        out.rows, out.down = cnp.PyArray_DIM(array, 0), cnp.PyArray_STRIDE(array, 0)
    if out.axes > 1:
        out.columns, out.across = cnp.PyArray_DIM(array, 1), cnp.PyArray_STRIDE(array, 1)
        out.across *= out.columns != 1  # so that a column reads as a vector
    return out.axes <= 2


cdef inline bint view_of(value, sf_index n, int most_axes, View *out) noexcept:
    """The same, if it also has at most that many axes, each of length n."""
    return (view(value, out) and out.axes <= most_axes
            and (out.axes < 1 or out.rows == n) and (out.axes < 2 or out.columns == n))


cdef inline double at(const View *v, sf_index i, sf_index j) noexcept:
    cdef const char *place = v.data + i * v.down + j * v.across
    return (<const float *>place)[0] if v.single else (<const double *>place)[0]


cdef inline bint has_off_diagonal(const View *v) noexcept:
    cdef sf_index i, j
    for i in range(v.rows if v.axes == 2 else 0):
        for j in range(v.columns):
            if at(v, i, j) != 0 and i != j:
                return True
    return False


cdef inline double number_at(const sf_kernels *k, const void *data, sf_index i) noexcept:
    return (<const double *>data)[i] if k == DOUBLES else (<const float *>data)[i]


cdef inline void set_number(const sf_kernels *k, void *data, sf_index i, double value) noexcept:
    if k == DOUBLES:
        (<double *>data)[i] = value
    else:
        (<float *>data)[i] = <float>value


cdef inline bint are_finite(const sf_kernels *k, const void *data, sf_index count) noexcept:
    cdef sf_index i
    if k.triangle.rows_abs_sum(sf_rows(data, 1, count, 1, NULL, NULL), count) < INFINITY:
        return True
    for i in range(count):
        if not fabs(number_at(k, data, i)) < INFINITY:
            return False
    return True


cdef inline sf_matrix take_matrix(Arena *arena, const sf_kernels *k, sf_index rows,
                                  sf_index columns) except *:
    """A padded matrix of zeros."""
    cdef sf_index width = sf_round_up(columns, SF_CACHE_LINE // k.bytes)
    cdef char *data = <char *>take(arena, k, rows * width + SF_WIDEST_VECTOR)
    data += -<size_t>data % SF_CACHE_LINE
    return sf_matrix(memset(data, 0, rows * width * k.bytes), rows, columns, width)


cdef inline void *data_of(array) noexcept:
    return NULL if array is None else cnp.PyArray_DATA(<cnp.ndarray>array)


cdef inline int require_apart(work, value, str description) except -1:
    """`work` is None, or has been through given_work."""
    if work is not None and cnp.PyArray_Check(value):
        if may_overlap(<cnp.ndarray>work, <cnp.ndarray>value):
            raise ValueError(f"work must not share memory with {description}")
    return 0


cdef inline bint are_values(value, sf_index m) noexcept:
    """Whether it is a vector or a column of m numbers, which needs no conversion."""
    cdef View values
    return view(value, &values) and values.rows == m and values.columns == 1
