# The one way in which observations reach a covariance factor, and the kernels that offer it.

cdef int observe_covariance(const sf_kernels *k, sf_filter f, Observed *o, bint downdate,
                            sf_method method, sf_history history, bint in_range, sf_tally *tally,
                            void *work, Arena *arena, names) except -1:
    """Make the change, or raise and leave everything as it was."""
    cdef sf_index n = f.t.n, i
    cdef sf_tally start = tally[0]
    cdef void *places[3]
    cdef void *saved[3]
    cdef sf_index sizes[3]
    places[:] = [f.t.data, f.x, history.peak]
    sizes[:] = [n * (n + 1) // 2, n, 3 * n]
    for i in range(3):
        saved[i] = NULL
        if places[i] != NULL and (not in_range or (downdate and o.rows.count > 1)):
            saved[i] = memcpy(take(arena, k, sizes[i]), places[i], sizes[i] * k.bytes)
    while True:
        thread = release_gil(n, o.rows.count)
        status = k.filter.observe(f, o.rows, o.variances, downdate, method if in_range else SF_AUTO,
                           history, tally, work)
        retake_gil(thread)
        if status.code == SF_OK and not in_range:
            if not (are_finite(k, f.t.data, sizes[0]) and (f.x == NULL or are_finite(k, f.x, n))
                    and (tally.gain == NULL or are_finite(k, tally.gain, n))
                    and (tally.gain == NULL or tally.variance < INFINITY)):
                status.code = SF_OVERFLOW
        if status.code == SF_OK:
            return 0
        tally[0] = start
        for i in range(3):
            if saved[i] != NULL:
                memcpy(places[i], saved[i], sizes[i] * k.bytes)
        if o.origin != NULL:
            status.row = o.origin[status.row]
        if status.code == SF_CONTRADICTION:
            raise _errors.contradiction(status.row)
        if status.code == SF_OVERFLOW:
            raise _errors.overflow("the result of this update", k.bytes)
        refuse_or_warn(status, n, names)
        history.accept_loss = True


cdef inline sf_index diagonal_place(sf_index j) noexcept:
    """Where pivot j is in a column-packed triangle."""
    return j * (j + 3) // 2


cdef int require_weights(const sf_kernels *k, sf_triangle ud, str argument) except -1:
    cdef sf_index j
    for j in range(ud.n):
        if number_at(k, ud.data, diagonal_place(j)) < 0:
            raise ValueError(
                f"{argument}[{diagonal_place(j)}] is entry {j} of D, which cannot be negative; "
                "the triangle must be packed by columns"
            )
    return 0


cdef object read_one_row(sf_rows *row, const sf_kernels *k, sf_index n, value, str argument,
                         cnp.ndarray target):
    """Describe a finite vector. The caller must hold on to what this returns."""
    if not (are_rows(value, k, n) and cnp.PyArray_NDIM(<cnp.ndarray>value) == 1):
        value = _arrays.as_vector(value, argument, n, dtype_of(k))
    if may_overlap(<cnp.ndarray>value, target):
        value = value.copy()
    row[0] = describe_rows(<cnp.ndarray>value)
    if not k.triangle.rows_abs_sum(row[0], n) < INFINITY:
        _arrays.require_finite(value, argument)
    return value


cdef inline double read_scalar(value, str argument) except? -1:
    cdef double number = value if isinstance(value, float) else _arrays.as_scalar(value, argument)
    if not fabs(number) < INFINITY:
        _arrays.require_finite(value, argument)
    return number


def observe_packed(packed, row, variance, bint unit, bint downdate, method, work):
    """Returns the gain or loss vector, and variance +- h'P h."""
    cdef sf_filter f
    cdef Observed o
    cdef Arena arena
    argument = "ud" if unit else "s"
    cdef const sf_kernels *k = open_packed(packed, argument, False, True, &f.t)
    cdef double noise = read_scalar(variance, "variance")
    if not isinstance(method, str) or method not in ("rotation", "cholesky"):
        raise ValueError(f"method must be 'rotation' or 'cholesky', not {method!r}")
    if noise < 0 or (downdate and noise == 0):
        rule = "positive" if downdate else "zero or more"
        raise ValueError(f"variance must be {rule}, not {noise}")
    row = read_one_row(&o.rows, k, f.t.n, row, "h" if unit else "row", <cnp.ndarray>packed)
    f.form, f.x = SF_UD if unit else SF_ROOT, NULL
    o.variances, o.origin = &noise, NULL
    if unit:
        require_weights(k, f.t, argument)
    cdef double trace = k.triangle.trace(f.t, f.form)
    if not trace < INFINITY:
        checked_abs_sum(k, f.t, packed, argument)
    cdef cnp.ndarray gain = new_vector(k, f.t.n)
    cdef sf_tally tally = sf_tally(0, 0, 0, 0, 0, 0, cnp.PyArray_DATA(gain))
    memset(tally.gain, 0, f.t.n * k.bytes)
    arena_open(&arena)
    try:
        scratch = strip_work(work, k, f.t.n, 1, <cnp.ndarray>packed, &arena)
        require_apart(work, row, "the row")
        observe_covariance(k, f, &o, downdate, SF_CHOLESKY if method == "cholesky" else SF_AUTO,
                           sf_history(NULL, NULL, NULL, 0, 0, False),
                           k.filter.cannot_overflow(f, o.rows, o.variances, downdate, trace), &tally,
                           scratch, &arena, None)
    finally:
        arena_close(&arena)
    if not unit:
        k.triangle.make_columns_positive(f.t)
    return gain, tally.variance


def rank_one(packed, a, c, work):
    cdef sf_triangle ud
    cdef sf_rows row
    cdef Arena arena
    cdef const sf_kernels *k = open_packed(packed, "ud", False, True, &ud)
    cdef double weight = read_scalar(c, "c")
    a = read_one_row(&row, k, ud.n, a, "a", <cnp.ndarray>packed)
    require_weights(k, ud, "ud")
    checked_abs_sum(k, ud, packed, "ud")
    arena_open(&arena)
    try:
        scratch = strip_work(work, k, ud.n, 1, <cnp.ndarray>packed, &arena)
        require_apart(work, a, "a")
        for accept_loss in (False, True):
            thread = release_gil(ud.n, 2)
            status = k.filter.rank_one(ud, row, weight, accept_loss, scratch)
            retake_gil(thread)
            if status.code != SF_INACCURATE:
                break
            _errors.warn_of_lost_variance()
    finally:
        arena_close(&arena)
    if status.code == SF_INDEFINITE:
        raise _errors.indefinite("U D U' + c a a'", status.column)
    check(status, k, "the new factor")
