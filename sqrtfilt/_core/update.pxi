# The one way in which rows enter or leave a triangle, whoever owns it.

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
cdef str AUTO = "auto"


cdef struct Change:
    sf_rows rows
    double total       # of the rows
    bint downdate
    bint deficient     # the factor is known to be
    bint has_inverse   # and so must not be treated as singular
    sf_method method
    sf_history history
    void *work         # the caller's scratch, or NULL
    double residual    # the result, where the rows have a right-hand side


cdef inline int begin_change(Change *change, bint downdate, method) except -1:
    change.downdate = downdate
    change.method = SF_AUTO
    change.history = sf_history(NULL, NULL, NULL, 0, 0, False)
    change.deficient = change.has_inverse = False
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
        rows, weights = _observations.weighted_rows(rows, weights, n, dtype_of(k))
        view(weights, &given)
    if may_overlap(<cnp.ndarray>rows, target):
        rows = rows.copy()
    change.rows = describe_rows(<cnp.ndarray>rows)
    if weights is not None:
        change.rows.scale = scale = <double *>take(arena, DOUBLES, change.rows.count)
        for i in range(change.rows.count):
            weight = at(&given, i, 0)
            if not 0 <= weight < INFINITY:
                _observations.reject_weights(weights)
            scale[i] = sqrt(weight)
    change.total = k.triangle.rows_abs_sum(change.rows, n)
    if not change.total < INFINITY:
        _arrays.require_finite(rows, "rows")
        change.total = INFINITY
    return rows


cdef inline sf_index change_work_size(Change *change, sf_index n) noexcept:
    cdef bint blocked = change.method == SF_AUTO or change.method == SF_HOUSEHOLDER
    return sf_work_size(n, change.rows.count if blocked else 1)


cdef inline sf_status run_change(const sf_kernels *k, sf_triangle r, Change *change,
                                 void *backup) noexcept:
    cdef sf_status status = sf_status(SF_OK, 0, 0)
    cdef PyThreadState *thread = release_gil(r.n, change.rows.count)
    if change.downdate:
        status = k.update.downdate(r, change.rows, change.method, change.history, &change.residual,
                            change.work, backup)
    else:
        change.residual = k.update.update(r, change.rows, change.method, change.work)
    retake_gil(thread)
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
    cdef PyThreadState *thread = release_gil(r.n, 4)
    k.triangle.copy(cleared, r)
    k.triangle.make_pivots_positive(cleared)
    deficient[0] = k.update.clear_dependents(cleared, count, history, scratch) == 0
    retake_gil(thread)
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
    if status.code == SF_INDEFINITE and not change.has_inverse:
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
    if change.history.peak != NULL:
        histories = memcpy(take(arena, k, 3 * r.n), change.history.peak, size)
    k.triangle.copy(saved, r)
    change.method = SF_ORTHOGONAL if change.downdate else SF_GIVENS
    modify_in_range(k, r, change, arena, names)
    if isnan(k.triangle.abs_sum(r)):
        k.triangle.copy(r, saved)
        if histories != NULL:
            memcpy(change.history.peak, histories, size)
        raise _errors.overflow("the new factor", k.bytes)
    return 0


cdef inline int modify(const sf_kernels *k, sf_triangle r, double bound, Change *change,
                       Arena *arena, names) except -1:
    """Make the change, or raise and leave r as it was. No column norm of r exceeds `bound`."""
    if bound + change.total < k.safe_abs_sum:
        return modify_in_range(k, r, change, arena, names)
    return modify_near_overflow(k, r, change, arena, names)
