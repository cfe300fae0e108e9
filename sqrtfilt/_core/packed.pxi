# The kernels on packed vectors that the caller owns; sqrtfilt.kernels documents them.

cdef void *given_work(work, const sf_kernels *k, sf_index size, cnp.ndarray r) except NULL:
    if kernels_for(work) == NULL or not cnp.PyArray_ISCARRAY(<cnp.ndarray>work):
        raise _arrays.refuse_in_place(work, "work", "contiguous")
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


def work_size(sf_index n, sf_index rows):
    return sf_work_size(n, rows)


def modify_packed(packed, rows, bint downdate, layout, method, work):
    cdef sf_triangle r
    cdef Change change
    cdef Arena arena
    cdef const sf_kernels *k = open_packed(packed, "r", is_row_layout(layout), True, &r)
    begin_change(&change, downdate, method)
    arena_open(&arena)
    try:
        rows = read_rows(&change, k, r.n, rows, None, <cnp.ndarray>packed, &arena)
        if work is not None:
            change.work = given_work(work, k, change_work_size(&change, r.n), <cnp.ndarray>packed)
            if may_overlap(<cnp.ndarray>work, <cnp.ndarray>rows):
                raise ValueError("work must not share memory with rows")
        modify(k, r, checked_total(k, r, packed, "r"), &change, &arena, None)
    finally:
        arena_close(&arena)


cdef int transform_packed(packed, str argument, layout, work, bint inverts) except -1:
    cdef sf_triangle r
    cdef Arena arena
    cdef const sf_kernels *k = open_packed(packed, argument, is_row_layout(layout), True, &r)
    checked_total(k, r, packed, argument)
    arena_open(&arena)
    try:
        scratch = strip_work(work, k, r.n, 2, <cnp.ndarray>packed, &arena)
        thread = release_gil(r.n, r.n >> 2)
        status = k.invert(r, scratch) if inverts else k.cholesky(r, scratch)
        retake_gil(thread)
    finally:
        arena_close(&arena)
    return check(status, k, "the inverse" if inverts else argument)


def cholesky(packed, layout, work, str argument):
    transform_packed(packed, argument, layout, work, False)


def invert(packed, layout, work):
    transform_packed(packed, "r", layout, work, True)


cdef int solve_in_place(const sf_kernels *k, sf_triangle r, bint transpose, cnp.ndarray b,
                        void *scratch) except -1:
    cdef sf_index count = column_count(b)
    cdef PyThreadState *thread = release_gil(r.n, count)
    cdef sf_status status = k.solve(r, transpose, cnp.PyArray_DATA(b), count, scratch)
    retake_gil(thread)
    return check(status, k, "the solution")


def solve(packed, b, bint transpose, layout, work):
    cdef sf_triangle r
    cdef Arena arena
    cdef const sf_kernels *k = open_packed(packed, "r", is_row_layout(layout), False, &r)
    cdef cnp.ndarray x = copy_columns(b, k, r.n)
    checked_total(k, r, packed, "r")
    arena_open(&arena)
    try:
        scratch = strip_work(work, k, r.n, column_count(x), <cnp.ndarray>packed, &arena)
        if work is not None and cnp.PyArray_Check(b):
            if may_overlap(<cnp.ndarray>work, <cnp.ndarray>b):
                raise ValueError("work must not share memory with b")
        solve_in_place(k, r, transpose, x, scratch)
    finally:
        arena_close(&arena)
    return x


def relayout(packed, source, to, str argument="source"):
    cdef sf_triangle r
    cdef bint from_rows = is_row_layout(source, argument), to_rows = is_row_layout(to, "to")
    cdef const sf_kernels *k = open_packed(packed, "packed", from_rows, True, &r)
    if from_rows != to_rows:
        thread = release_gil(r.n, 1)
        k.relayout(r.data, r.n, to_rows)
        retake_gil(thread)
