# Describing NumPy arrays to C, where they are already right.

cdef inline bint holds(value, int type_number) noexcept:
    """Whether `value` is a plain array that C can read as numbers of this type."""
    return (cnp.PyArray_CheckExact(value)
            and cnp.PyArray_TYPE(<cnp.ndarray>value) == type_number
            and cnp.PyArray_ISBEHAVED_RO(<cnp.ndarray>value))


cdef const sf_kernels *kernels_for(value) except? NULL:
    """The kernels that can work in this array's memory, or NULL."""
    if not cnp.PyArray_CheckExact(value):
        if not cnp.PyArray_Check(value) or hasattr(value, "mask"):
            return NULL
    if not cnp.PyArray_ISBEHAVED_RO(<cnp.ndarray>value):
        return NULL
    cdef int number = cnp.PyArray_TYPE(<cnp.ndarray>value)
    return DOUBLES if number == cnp.NPY_DOUBLE else SINGLES if number == cnp.NPY_FLOAT else NULL


cdef inline sf_index step(cnp.ndarray array, int axis) noexcept:
    """The stride in numbers. That of an axis with one entry is arbitrary, and counts as 1."""
    if cnp.PyArray_DIM(array, axis) <= 1:
        return 1
    if cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE:
        return cnp.PyArray_STRIDE(array, axis) >> 3
    return cnp.PyArray_STRIDE(array, axis) >> 2


cdef inline void extent(cnp.ndarray array, char **low, char **high) noexcept:
    cdef sf_index reach
    cdef int axis
    low[0] = cnp.PyArray_BYTES(array)
    high[0] = low[0] + (8 if cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE else 4)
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


cdef inline bint is_row_layout(layout, str argument="layout") except -1:
    if isinstance(layout, str):
        if <str>layout == "row":
            return True
        if <str>layout == "column":
            return False
    raise ValueError(f"{argument} must be 'row' or 'column', not {layout!r}")


cdef sf_index MOST_PARAMETERS = _limits.MOST_PARAMETERS


cdef const sf_kernels *open_packed(value, str argument, bint by_rows, bint changes,
                                   sf_triangle *r) except NULL:
    """Describe a packed vector that is used where it lies, and return its kernels."""
    cdef const sf_kernels *k = kernels_for(value)
    if k == NULL:
        raise _arrays.refuse_in_place(value, argument, "contiguous")
    cdef cnp.ndarray array = <cnp.ndarray>value
    cdef sf_index size = cnp.PyArray_SIZE(array), n = <sf_index>sqrt(2.0 * size)
    if cnp.PyArray_NDIM(array) != 1 or n * (n + 1) != 2 * size:
        _arrays.packed_order(value.shape, argument)
    if not cnp.PyArray_IS_C_CONTIGUOUS(array) or (changes and not cnp.PyArray_ISWRITEABLE(array)):
        raise _arrays.refuse_in_place(value, argument, "contiguous")
    if n > MOST_PARAMETERS + 1:  # an information array has a column for y
        _limits.require_order(n)
    r[0] = sf_packed(cnp.PyArray_DATA(array), n, by_rows)
    return k


cdef double checked_abs_sum(const sf_kernels *k, sf_triangle r, value, str argument) except -1:
    """The sum of the magnitudes in a triangle, which must be finite. `value` is its array."""
    cdef PyThreadState *thread = release_gil(r.n >> 1, 1)
    cdef double total = k.triangle.abs_sum(r)
    retake_gil(thread)
    if isnan(total):
        if value.ndim == 1:
            _arrays.require_finite(value, argument)
        raise ValueError(f"{argument} has an entry that is not finite in the triangle that is read")
    return total


cdef inline cnp.ndarray new_vector(const sf_kernels *k, sf_index n):
    cdef cnp.npy_intp size = n
    return cnp.PyArray_EMPTY(1, &size, type_of(k), 0)


cdef cnp.ndarray copy_columns(value, const sf_kernels *k, sf_index n):
    """A finite right-hand side, as a new array in C order."""
    cdef cnp.ndarray b
    if are_rows(value, k, n) and cnp.PyArray_NDIM(<cnp.ndarray>value) == 1:
        b = cnp.PyArray_NewCopy(<cnp.ndarray>value, cnp.NPY_CORDER)
    else:
        b = _arrays.as_columns(value, "b", n, dtype_of(k))
    cdef sf_index size = cnp.PyArray_SIZE(b)
    if not k.triangle.rows_abs_sum(sf_rows(cnp.PyArray_DATA(b), 1, size, 1, NULL, NULL), size) < INFINITY:
        _arrays.require_finite(b, "b")
    return b


cdef inline sf_index column_count(cnp.ndarray b) noexcept:
    return cnp.PyArray_DIM(b, 1) if cnp.PyArray_NDIM(b) == 2 else 1


cdef inline bint is_true(value, str argument) except -1:
    if value is True or value is False:
        return value is True
    if cnp.PyArray_Check(value) and cnp.PyArray_SIZE(<cnp.ndarray>value) != 1:
        raise TypeError(f"{argument} must be True or False, not an array")
    return bool(value)
