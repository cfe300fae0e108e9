"""The one way in which rows enter or leave a triangle, whoever owns it."""
cimport numpy as cnp
from libc.math cimport INFINITY, isnan, sqrt
from libc.string cimport memcpy

from .csrc cimport *
from .native cimport *
from .interrupts cimport *
from .inputs cimport *
from .triangle cimport *

from sqrtfilt import _errors
from sqrtfilt._inputs import arrays, observations

cnp.import_array()


cdef dict UPDATE_METHODS = {
    "auto": SF_AUTO,
    "givens": SF_GIVENS,
    "householder": SF_HOUSEHOLDER,
    "agee-turner": SF_AGEE_TURNER,
    "cholesky": SF_CHOLESKY,
}
cdef dict DOWNDATE_METHODS = {
    "auto": SF_AUTO,
    "hyperbolic": SF_HYPERBOLIC,
    "orthogonal": SF_ORTHOGONAL,
    "householder": SF_HOUSEHOLDER,
    "agee-turner": SF_AGEE_TURNER,
    "cholesky": SF_CHOLESKY,
}
AUTO = "auto"


cdef int begin_change(Change *change, bint downdate, method) except -1:
    change.downdate = downdate
    change.method = SF_AUTO
    change.history = sf_history(NULL, NULL, NULL, 0, 0, False, NULL)
    change.deficient = change.has_inverse = change.stoppable = False
    change.work = NULL
    if method is AUTO:
        return 0
    cdef dict methods = DOWNDATE_METHODS if downdate else UPDATE_METHODS
    if not isinstance(method, str) or method not in methods:
        raise ValueError(f"method must be one of {_errors.listing(list(methods))}, not {method!r}")
    change.method = <sf_method><int>methods[method]
    return 0


cdef object read_rows(Change *change, const sf_kernels *k, sf_index n, rows, weights,
                      cnp.ndarray target, Arena *arena):
    """Put rows and their weights into `change`. The caller must hold on to what this returns."""
    cdef View given
    cdef double *scale
    cdef double weight
    cdef sf_index i
    if not (are_rows(rows, k, n)
            and (weights is None or view_of(weights, row_count(<cnp.ndarray>rows), 1, &given))):
        rows, weights = observations.weighted_rows(rows, weights, n, dtype_of(k))
        view(weights, &given)
    if may_overlap(<cnp.ndarray>rows, target):
        rows = rows.copy()
    change.rows = describe_rows(<cnp.ndarray>rows)
    if weights is not None:
        change.rows.scale = scale = <double *>take(arena, DOUBLES, change.rows.count)
        for i in range(change.rows.count):
            weight = at(&given, i, 0)
            if not 0 <= weight < INFINITY:
                observations.reject_weights(weights)
            scale[i] = sqrt(weight)
    change.total = rows_total(k, change.rows, n)
    if not change.total < INFINITY:
        if weights is not None and (filled := observations.weighed(rows, weights)) is not rows:
            return read_rows(change, k, n, filled, weights, target, arena)
        arrays.require_finite(rows, "rows")
        change.total = INFINITY
    return rows


cdef inline sf_index change_work_size(Change *change, sf_index n) noexcept:
    cdef bint blocked = change.method == SF_AUTO or change.method == SF_HOUSEHOLDER
    return sf_work_size(n, change.rows.count if blocked else 1)


cdef inline sf_status run_change(const sf_kernels *k, sf_triangle r, Change *change,
                                 void *backup) except *:
    cdef sf_status status = sf_status(SF_OK, 0, 0)
    cdef PyThreadState *thread = begin_stoppable(r.n, change.rows.count, change.stoppable)
    if change.downdate:
        status = k.update.downdate(r, change.rows, change.method, change.history, &change.residual,
                                   change.work, backup)
    else:
        change.residual = k.update.update(r, change.rows, change.method, change.work)
    end_stoppable(thread)
    return status


cdef int refuse_or_warn(sf_status status, sf_index n, names) except -1:
    """Raise for a downdate that is impossible, and warn of one that is inaccurate. The warning
    comes before the change, because it may be set to raise."""
    column = None if status.column == n else status.column
    if status.code != SF_INACCURATE:
        raise _errors.refused_downdate(status.row, column, names)
    _errors.warn_of_lost_digits(status.row, column, names)
    return 0


cdef sf_triangle cleared_copy(const sf_kernels *k, sf_triangle r, sf_index count,
                              sf_history history, Arena *arena, bint *deficient) except *:
    """A copy in scratch, with a zero row for each dependent column among the first `count`."""
    cdef sf_triangle cleared = sf_packed(take(arena, k, sf_backup_size(r.n)), r.n, True)
    cdef void *scratch = take(arena, k, sf_work_size(r.n, 5))
    cdef PyThreadState *thread = begin_stoppable(r.n, r.n, True)
    k.triangle.copy(cleared, r)
    k.triangle.make_pivots_positive(cleared)
    deficient[0] = k.update.clear_dependents(cleared, count, history, scratch) == 0
    end_stoppable(thread)
    return cleared


cdef int modify_in_range(const sf_kernels *k, sf_triangle r, Change *change, Arena *arena,
                         names) except -1:
    cdef sf_index n = r.n - (change.rows.rhs != NULL)
    cdef sf_triangle target = r
    cdef sf_status status = sf_status(SF_INDEFINITE, 0, 0)
    cdef void *backup = NULL
    if change.work == NULL:
        change.work = take(arena, k, change_work_size(change, r.n))
    if change.downdate and change.rows.count > 1:
        backup = take(arena, k, sf_backup_size(r.n))
    if not change.deficient:
        status = run_change(k, r, change, backup)
    if status.code != SF_OK and not change.has_inverse:
        # A dependent column's pivot is rounding error, and a downdate would divide by it.
        cleared = cleared_copy(k, r, n, change.history, arena, &change.deficient)
        if change.deficient:
            target = cleared
            if change.method != SF_AUTO:
                change.method = SF_ORTHOGONAL  # the one method that passes over a zero row
            status = run_change(k, target, change, backup)
    while status.code != SF_OK:
        refuse_or_warn(status, n, names)
        change.history.accept_loss = True
        status = run_change(k, target, change, backup)
    if change.deficient:
        k.triangle.copy(r, target)
        if change.history.peak != NULL:
            k.conditioning.grow_error_scales(target, n, change.history, change.work)
    return 0


cdef int modify_near_overflow(const sf_kernels *k, sf_triangle r, Change *change, Arena *arena,
                              names) except -1:
    """Rotations overflow only if the result does, so they are tried, and undone if it did."""
    cdef sf_triangle saved = sf_packed(take(arena, k, sf_backup_size(r.n)), r.n, r.by_rows)
    cdef sf_index size = 3 * r.n * k.bytes  # the vectors of a history lie together
    cdef void *histories = NULL
    cdef sf_depletion depletion
    if change.history.peak != NULL:
        depletion = change.history.depletion[0]
        histories = memcpy(take(arena, k, 3 * r.n), change.history.peak, size)
    k.triangle.copy(saved, r)
    change.method = SF_ORTHOGONAL if change.downdate else SF_GIVENS
    modify_in_range(k, r, change, arena, names)
    if isnan(k.triangle.abs_sum(r)):
        k.triangle.copy(r, saved)
        if histories != NULL:
            memcpy(change.history.peak, histories, size)
            change.history.depletion[0] = depletion
        raise _errors.overflow("the new factor", k.bytes)
    return 0


def cholupdate(R, rows, is_lower, is_downdate, overwrites, stacked=None):
    """An R of three axes or more goes to the function `stacked`."""
    cdef bint lower = is_true(is_lower, "lower"), downdate = is_true(is_downdate, "downdate")
    cdef bint overwrite = is_true(overwrites, "overwrite")
    cdef sf_triangle r, source
    cdef Change change
    cdef Arena arena
    cdef const sf_kernels *k = kernels_for(R)
    if stacked is not None and (arrays.axes_of(R) if k == NULL
                                else cnp.PyArray_NDIM(<cnp.ndarray>R)) > 2:
        return stacked(R, rows, lower, downdate, overwrite)
    if overwrite and k == NULL:
        raise arrays.refuse_in_place(R, "R", "in C or Fortran order")
    if k == NULL or not is_square(<cnp.ndarray>R) or len(R) > MOST_PARAMETERS:
        R = arrays.as_square(R, "R", arrays.choose_dtype(None, R))
        k = kernels_for(R)
    if not overwrite:
        R = read_dense(<cnp.ndarray>R, lower, &source)
    elif not (cnp.PyArray_ISWRITEABLE(<cnp.ndarray>R)
              and describe_dense(<cnp.ndarray>R, lower, &source)):
        raise arrays.refuse_in_place(R, "R", "in C or Fortran order")
    require_named_triangle(k, source, lower)

    result, r = R, source
    if not overwrite:
        # A new factor gets the order in which updates are fastest.
        result = arrays.zero_square(r.n, dtype_of(k))
        r = sf_dense(cnp.PyArray_DATA(<cnp.ndarray>result), r.n, r.n, True)
        copy_triangle(k, r, source)
        result = result.T if lower else result
    begin_change(&change, downdate, AUTO)
    change.stoppable = not overwrite
    arena_open(&arena)
    try:
        rows = read_rows(&change, k, r.n, rows, None, <cnp.ndarray>result, &arena)
        modify(k, r, checked_abs_sum(k, r, R, "R"), &change, &arena, None)
    finally:
        arena_close(&arena)
    return result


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
