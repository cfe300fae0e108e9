# Observations y = H x + v become rows [H y] with independent noise.

cdef struct Observed:
    sf_rows rows       # a right-hand side that is NaN is missing
    double *variances
    sf_index present
    sf_index *origin   # the caller's number for each row, or NULL if it is the same
    bint combined      # whether rows have been mixed, to decorrelate them


cdef inline bint are_values(value, sf_index m) noexcept:
    cdef View values
    return view_of(value, m, 1, &values) and (values.axes == 1 or m == 1)


cdef inline bint are_observations(H, y, R, predicted, const sf_kernels *k, sf_index n) noexcept:
    """Whether all the arguments are already right."""
    cdef View noise
    if not are_rows(H, k, n):
        return False
    cdef sf_index m = row_count(<cnp.ndarray>H)
    return (are_values(y, m) and view_of(R, m, 2, &noise)
            and (predicted is None or are_values(predicted, m)))


cdef int read_values(Observed *o, const sf_kernels *k, sf_index n, H, y, predicted, const void *x,
                     Arena *arena) except -1:
    """The right-hand side is y; or y - h(x) + H x, for the linear model that agrees with h at x."""
    cdef void *rhs = take(arena, k, o.rows.count)
    cdef View values, expected
    cdef double value, linear
    cdef sf_index i, j
    view(y, &values)
    o.rows.rhs = rhs
    o.present = 0
    for i in range(o.rows.count):
        value = at(&values, i, 0)
        if predicted is not None:
            view(predicted, &expected)
            linear = 0
            for j in range(n):
                linear += number_at(k, x, j) * number_at(
                    k, o.rows.data, i * o.rows.row_step + j * o.rows.column_step)
            if not fabs(at(&expected, i, 0) - linear) < INFINITY:
                _arrays.require_finite(H, "H")
                _arrays.require_finite(predicted, "predicted")
                raise _errors.overflow("predicted - H x", 8)
            value = (value - at(&expected, i, 0)) + linear
        set_number(k, rhs, i, value)
        if isinf(number_at(k, rhs, i)):
            _observations.reject_values(y)
            raise _errors.overflow("an entry of y", k.bytes)
        o.present += not isnan(value)
    return 0


cdef int combine_rows(Observed *o, const sf_kernels *k, sf_index n, const View *noise, R,
                      Arena *arena) except -1:
    """Replace the rows by independent combinations of those that are present."""
    cdef sf_rows rows = o.rows
    cdef sf_index width = n + 1, done = 0, i, j
    cdef double *b = <double *>take(arena, DOUBLES, o.present * width)
    if o.present < rows.count:  # all of R must be a covariance, not just the part that is used
        split_covariance(noise, NULL, rows.count, NULL, 0, R, "R", arena)
    o.origin = <sf_index *>take(arena, DOUBLES, o.present)
    for i in range(rows.count):
        if isnan(number_at(k, rows.rhs, i)):
            continue
        for j in range(n):
            b[done * width + j] = number_at(k, rows.data, i * rows.row_step + j * rows.column_step)
        b[done * width + n] = number_at(k, rows.rhs, i)
        o.origin[done] = i
        done += 1
    decorrelate(noise, o.origin, done, b, width, n, k.epsilon, o.variances, R, arena)

    cdef void *data = b
    cdef void *rhs = take(arena, k, done)
    if k == SINGLES:
        data = take(arena, k, done * width)
        for i in range(done * width):
            set_number(k, data, i, b[i])
    if not are_finite(k, data, done * width):
        raise _errors.overflow("H or y, divided by the noise,", k.bytes)
    for i in range(done):
        set_number(k, rhs, i, b[i * width + n])
    o.rows = sf_rows(data, done, width, 1, rhs, NULL)
    o.combined = True
    return 0


cdef int read_observed(Observed *o, const sf_kernels *k, sf_index n, cnp.ndarray H, y, R, predicted,
                       const void *x, Arena *arena) except -1:
    """Check and describe observations that need no conversion. x is needed with `predicted`."""
    cdef View noise
    view(R, &noise)
    o.rows, o.origin, o.combined = describe_rows(H), NULL, False
    if not k.triangle.rows_abs_sum(o.rows, n) < INFINITY:
        _arrays.require_finite(H, "H")
    read_values(o, k, n, H, y, predicted, x, arena)
    o.variances = read_variances(&noise, o.rows.count, R, "R", arena)
    if has_off_diagonal(&noise):
        combine_rows(o, k, n, &noise, R, arena)
    return 0


cdef inline sf_index first_exact(Observed *o, const sf_kernels *k) noexcept:
    """The caller's number for a row that is present and has no noise, or -1."""
    cdef sf_index i
    for i in range(o.rows.count):
        if o.variances[i] == 0 and not isnan(number_at(k, o.rows.rhs, i)):
            return i if o.origin == NULL else o.origin[i]
    return -1


cdef double log_noise(Observed *o, const sf_kernels *k) noexcept:
    """The log determinant of the noise, leaving out exact observations. It takes few logarithms."""
    cdef double total = 0, product = 1, variance
    cdef sf_index i
    for i in range(o.rows.count):
        variance = o.variances[i]
        if variance == 0 or isnan(number_at(k, o.rows.rhs, i)):
            continue
        if 1e-200 < product * variance < 1e200:
            product *= variance
        else:
            total += log(product) + log(variance)
            product = 1
    return total if product == 1 else total + log(product)
