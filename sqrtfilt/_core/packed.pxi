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


cdef inline int require_apart(work, value, str description) except -1:
    """`work` is None, or has been through given_work."""
    if work is not None and cnp.PyArray_Check(value):
        if may_overlap(<cnp.ndarray>work, <cnp.ndarray>value):
            raise ValueError(f"work must not share memory with {description}")
    return 0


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


cdef int modify_with_inverse(const sf_kernels *k, sf_triangle r, sf_triangle s, double bound,
                             double inverse_bound, Change *change, Arena *arena) except -1:
    """Change R and its inverse a row at a time, by the same rotations; or change neither."""
    cdef sf_rows rows = change.rows
    cdef sf_index size = r.n * (r.n + 1) // 2, i, j
    cdef sf_triangle old_r = r, old_s = s
    cdef void *a = take(arena, k, r.n + SF_WIDEST_VECTOR)
    cdef bint can_fail = (change.downdate and rows.count > 1) or not (
        bound + change.total + inverse_bound * (1 + change.total) / k.epsilon < k.safe_abs_sum)
    change.has_inverse = True
    if change.work == NULL:
        change.work = take(arena, k, change_work_size(change, r.n))
    if can_fail:
        old_r.data = memcpy(take(arena, k, size), r.data, size * k.bytes)
        old_s.data = memcpy(take(arena, k, size), s.data, size * k.bytes)
    if change.downdate and rows.count > 1:  # judge them together first
        modify(k, r, bound, change, arena, None)
        k.triangle.copy(r, old_r)
        change.history.accept_loss = True
    change.rows.count = 1
    try:
        for i in range(rows.count):
            change.rows.data = <const char *>rows.data + i * rows.row_step * k.bytes
            for j in range(r.n):
                set_number(k, a, j, number_at(k, change.rows.data, j * rows.column_step))
            check(k.triangle.solve(r, True, a, 1, change.work), k, "a row, divided by R,")
            modify(k, r, bound, change, arena, None)
            k.filter.update_inverse(s, a, change.downdate, change.work)
        if can_fail and not are_finite(k, s.data, size):
            raise _errors.overflow("the new inverse", k.bytes)
    except BaseException:
        if can_fail:
            k.triangle.copy(r, old_r)
            k.triangle.copy(s, old_s)
        raise
    k.triangle.make_pivots_positive(r)
    k.triangle.make_columns_positive(s)
    return 0


def modify_packed(packed, rows, bint downdate, layout, method, inverse, work):
    cdef sf_triangle r, s
    cdef Change change
    cdef Arena arena
    cdef const sf_kernels *k = open_packed(packed, "r", is_row_layout(layout), True, &r)
    begin_change(&change, downdate, method)
    arena_open(&arena)
    try:
        rows = read_rows(&change, k, r.n, rows, None, <cnp.ndarray>packed, &arena)
        if work is not None:
            change.work = given_work(work, k, change_work_size(&change, r.n), <cnp.ndarray>packed)
            require_apart(work, rows, "rows")
        if inverse is None:
            modify(k, r, checked_abs_sum(k, r, packed, "r"), &change, &arena, None)
            return
        if open_packed(inverse, "inverse", False, True, &s) != k or s.n != r.n:
            raise ValueError("inverse must have the length and the type of r")
        if may_overlap(<cnp.ndarray>inverse, <cnp.ndarray>packed):
            raise ValueError("inverse must not share memory with r")
        require_apart(work, inverse, "inverse")
        rows = read_rows(&change, k, r.n, rows, None, <cnp.ndarray>inverse, &arena)
        modify_with_inverse(k, r, s, checked_abs_sum(k, r, packed, "r"),
                            checked_abs_sum(k, s, inverse, "inverse"), &change, &arena)
    finally:
        arena_close(&arena)


cdef int transform_packed(packed, str argument, layout, work, bint inverts) except -1:
    cdef sf_triangle r
    cdef Arena arena
    cdef const sf_kernels *k = open_packed(packed, argument, is_row_layout(layout), True, &r)
    checked_abs_sum(k, r, packed, argument)
    arena_open(&arena)
    try:
        scratch = strip_work(work, k, r.n, 2, <cnp.ndarray>packed, &arena)
        thread = release_gil(r.n, r.n >> 2)
        status = k.triangle.invert(r, scratch) if inverts else k.triangle.cholesky(r, scratch)
        retake_gil(thread)
    finally:
        arena_close(&arena)
    return check(status, k, "the inverse" if inverts else argument)


def cholesky(packed, layout, work, str argument):
    transform_packed(packed, argument, layout, work, False)


def invert(packed, layout, work):
    transform_packed(packed, "r", layout, work, True)


def eliminate(packed, count, work):
    cdef sf_triangle a
    cdef Arena arena
    cdef const sf_kernels *k = open_packed(packed, "a", True, True, &a)
    if _arrays.as_count(count, "count") > a.n:
        raise ValueError(f"count is {count}, but a is a triangle of order {a.n}")
    cdef sf_index rows = count
    checked_abs_sum(k, a, packed, "a")
    arena_open(&arena)
    try:
        scratch = strip_work(work, k, a.n, 2, <cnp.ndarray>packed, &arena)
        thread = release_gil(a.n, rows >> 1)
        status = k.multigroup.eliminate(a, rows, scratch)
        retake_gil(thread)
    finally:
        arena_close(&arena)
    check(status, k, "a" if status.code == SF_INDEFINITE else "the Schur complement")


def estimate(packed):
    """inv(R) z, for a row-packed [R z; 0 e] with no zero pivot."""
    cdef sf_triangle r
    cdef const sf_kernels *k = open_packed(packed, "packed", True, False, &r)
    cdef cnp.ndarray x = new_vector(k, r.n - 1)
    check(k.triangle.estimate(r, cnp.PyArray_DATA(x)), k, "the estimate")
    return x


cdef int solve_in_place(const sf_kernels *k, sf_triangle r, bint transpose, cnp.ndarray b,
                        void *scratch) except -1:
    cdef sf_index count = column_count(b)
    cdef PyThreadState *thread = release_gil(r.n, count)
    cdef sf_status status = k.triangle.solve(r, transpose, cnp.PyArray_DATA(b), count, scratch)
    retake_gil(thread)
    return check(status, k, "the solution")


def solve(packed, b, transpose, layout, work):
    cdef sf_triangle r
    cdef Arena arena
    cdef const sf_kernels *k = open_packed(packed, "r", is_row_layout(layout), False, &r)
    cdef cnp.ndarray x = copy_columns(b, k, r.n)
    checked_abs_sum(k, r, packed, "r")
    arena_open(&arena)
    try:
        scratch = strip_work(work, k, r.n, column_count(x), <cnp.ndarray>packed, &arena)
        require_apart(work, b, "b")
        solve_in_place(k, r, is_true(transpose, "transpose"), x, scratch)
    finally:
        arena_close(&arena)
    return x


def relayout(packed, source, to, str argument="source"):
    cdef sf_triangle r
    cdef bint from_rows = is_row_layout(source, argument), to_rows = is_row_layout(to, "to")
    cdef const sf_kernels *k = open_packed(packed, "packed", from_rows, True, &r)
    if from_rows != to_rows:
        thread = release_gil(r.n, 1)
        k.triangle.relayout(r.data, r.n, to_rows)
        retake_gil(thread)
