# Triangles that lie in square arrays.

cdef bint describe_dense(cnp.ndarray a, bint lower, sf_triangle *r) noexcept:
    """Describe the upper triangle of a, or of its transpose, if it has contiguous lines."""
    cdef sf_index n = cnp.PyArray_DIM(a, 0), down = step(a, lower), across = step(a, not lower)
    if across == 1 and (down >= n or -down >= n):
        r[0] = sf_dense(cnp.PyArray_DATA(a), n, down, True)
    elif down == 1 and (across >= n or -across >= n):
        r[0] = sf_dense(cnp.PyArray_DATA(a), n, across, False)
    else:
        return False
    return True


cdef cnp.ndarray read_dense(cnp.ndarray a, bint lower, sf_triangle *r):
    """Describe a checked square array, or a copy of it. The caller must hold on to the result."""
    if not describe_dense(a, lower, r):
        _limits.require_memory(a.nbytes, "a contiguous copy of the matrix")
        a = cnp.PyArray_NewCopy(a, cnp.NPY_CORDER)
        describe_dense(a, lower, r)
    return a


cdef int require_named_triangle(const sf_kernels *k, sf_triangle r, bint lower) except -1:
    cdef sf_triangle other = sf_dense(r.data, r.n, r.stride, not r.by_rows)
    if k.triangle.is_diagonal(r) and not k.triangle.is_diagonal(other):
        named, filled = ("lower", "upper") if lower else ("upper", "lower")
        raise ValueError(
            f"R is zero in its {named} triangle and has data in its {filled} one; "
            f"pass lower={not lower}"
        )
    return 0


cdef void copy_triangle(const sf_kernels *k, sf_triangle to, sf_triangle source) noexcept:
    cdef PyThreadState *thread = release_gil(to.n, 1)
    k.triangle.copy(to, source)
    retake_gil(thread)


def pack(cnp.ndarray a, layout, str argument, bint lower=False, bint is_factor=False):
    """The packed triangle of a checked square array. A factor must be in the triangle named."""
    cdef sf_triangle source, to
    cdef bint by_rows = is_row_layout(layout)
    a = read_dense(a, lower, &source)
    packed = _arrays.zero_triangle(source.n, a.dtype)
    cdef const sf_kernels *k = open_packed(packed, "packed", by_rows, True, &to)
    checked_abs_sum(k, source, a, argument)
    if is_factor:
        require_named_triangle(k, source, lower)
    copy_triangle(k, to, source)
    return packed


def unpack(packed, layout):
    cdef sf_triangle source
    cdef const sf_kernels *k = open_packed(packed, "packed", is_row_layout(layout), False, &source)
    cdef cnp.ndarray a = _arrays.zero_square(source.n, dtype_of(k))
    checked_abs_sum(k, source, packed, "packed")
    copy_triangle(k, sf_dense(cnp.PyArray_DATA(a), source.n, source.n, True), source)
    return a


cdef int symmetrize(const sf_kernels *k, sf_triangle to, cnp.ndarray a, double tolerance,
                    str argument, Arena *arena) except -1:
    """Fill a row layout from a contiguous matrix that must be finite and symmetric."""
    cdef void *scratch = take(arena, k, to.n)
    cdef PyThreadState *thread = release_gil(to.n, 2)
    cdef sf_status status = k.triangle.symmetrize(to, cnp.PyArray_DATA(a), tolerance, scratch)
    retake_gil(thread)
    if status.code == SF_NOT_FINITE:
        _arrays.require_finite(a, argument)
    return check(status, k, argument)


def pack_symmetric(cnp.ndarray a, double tolerance, str argument):
    """The row-packed triangle of a checked square array."""
    cdef sf_triangle to
    cdef Arena arena
    packed = _arrays.zero_triangle(len(a), a.dtype)
    cdef const sf_kernels *k = open_packed(packed, argument, True, True, &to)
    if not cnp.PyArray_ISONESEGMENT(a):
        a = cnp.PyArray_NewCopy(a, cnp.NPY_CORDER)
    arena_open(&arena)
    try:
        symmetrize(k, to, a, tolerance, argument, &arena)
    finally:
        arena_close(&arena)
    return packed


cdef inline bint is_square(cnp.ndarray a) noexcept:
    return cnp.PyArray_NDIM(a) == 2 and cnp.PyArray_DIM(a, 0) == cnp.PyArray_DIM(a, 1)


def cholupdate(R, rows, is_lower, is_downdate, overwrites):
    cdef bint lower = is_true(is_lower, "lower"), downdate = is_true(is_downdate, "downdate")
    cdef bint overwrite = is_true(overwrites, "overwrite")
    cdef sf_triangle r, source
    cdef Change change
    cdef Arena arena
    cdef const sf_kernels *k = kernels_for(R)
    if overwrite and k == NULL:
        raise _arrays.refuse_in_place(R, "R", "in C or Fortran order")
    if k == NULL or not is_square(<cnp.ndarray>R) or len(R) > MOST_PARAMETERS:
        R = _arrays.as_square(R, "R", _arrays.choose_dtype(None, R))
        k = kernels_for(R)
    if not overwrite:
        R = read_dense(<cnp.ndarray>R, lower, &source)
    elif not (cnp.PyArray_ISWRITEABLE(<cnp.ndarray>R)
              and describe_dense(<cnp.ndarray>R, lower, &source)):
        raise _arrays.refuse_in_place(R, "R", "in C or Fortran order")
    require_named_triangle(k, source, lower)

    result, r = R, source
    if not overwrite:
        # A new factor gets the order in which updates are fastest.
        result = _arrays.zero_square(r.n, dtype_of(k))
        r = sf_dense(cnp.PyArray_DATA(<cnp.ndarray>result), r.n, r.n, True)
        copy_triangle(k, r, source)
        result = result.T if lower else result
    begin_change(&change, downdate, AUTO)
    arena_open(&arena)
    try:
        rows = read_rows(&change, k, r.n, rows, None, <cnp.ndarray>result, &arena)
        modify(k, r, checked_abs_sum(k, r, R, "R"), &change, &arena, None)
    finally:
        arena_close(&arena)
    return result
