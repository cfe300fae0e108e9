# Observations y = H x + v become rows [H y] with unit, independent noise.

cdef struct Noise:
    sf_index present     # observations that are not missing
    double log_det       # of their covariance


cdef inline double number_at(const sf_kernels *k, const void *data, sf_index i) noexcept:
    return (<const double *>data)[i] if k == DOUBLES else (<const float *>data)[i]


cdef inline void set_number(const sf_kernels *k, void *data, sf_index i, double value) noexcept:
    if k == DOUBLES:
        (<double *>data)[i] = value
    else:
        (<float *>data)[i] = <float>value


cdef inline bint is_noise_matrix(R, sf_index m) noexcept:
    return (holds(R, cnp.NPY_DOUBLE) and is_square(<cnp.ndarray>R)
            and cnp.PyArray_DIM(<cnp.ndarray>R, 0) == m
            and cnp.PyArray_ISONESEGMENT(<cnp.ndarray>R))


cdef inline bint are_observations(H, y, R, const sf_kernels *k, sf_index n) noexcept:
    """Whether all three arguments are already right."""
    cdef PerRow variances
    if not are_rows(H, k, n):
        return False
    cdef sf_index m = row_count(<cnp.ndarray>H)
    if isinstance(y, float):
        if m != 1 or (k == SINGLES and fabs(PyFloat_AS_DOUBLE(y)) > 1e38):
            return False
    elif not (are_rows(y, k, m) and cnp.PyArray_NDIM(<cnp.ndarray>y) == 1):
        return False
    return read_per_row(R, m, &variances) or is_noise_matrix(R, m)


cdef int read_values(sf_rows *rows, Noise *noise, const sf_kernels *k, y, Arena *arena) except -1:
    """Copy y, as the right-hand side of the rows."""
    cdef void *rhs = take(arena, k, rows.count)
    cdef double value
    cdef sf_index i
    rows.rhs = rhs
    noise.present = 0
    for i in range(rows.count):
        if isinstance(y, float):
            value = PyFloat_AS_DOUBLE(y)
        else:
            value = number_at(k, cnp.PyArray_DATA(<cnp.ndarray>y), i * step(<cnp.ndarray>y, 0))
        if isinf(value):
            _observations.reject_values(y)
        set_number(k, rhs, i, value)
        noise.present += not isnan(value)
    return 0


cdef int scale_rows(sf_rows *rows, Noise *noise, const sf_kernels *k, PerRow *variances, R,
                    Arena *arena) except -1:
    """Weigh each row by 1 / sigma, or by 0 if it is missing."""
    cdef double *scale = <double *>take(arena, DOUBLES, rows.count)
    cdef double variance, known = -1, weight = 0, product = 1
    cdef sf_index i
    rows.scale = scale
    noise.log_det = 0
    for i in range(rows.count):
        variance = variances.data[i * variances.step]
        if not 0 <= variance < INFINITY:
            _observations.reject_variances(R, False)
        scale[i] = 0
        if isnan(number_at(k, rows.rhs, i)):
            continue
        if variance == 0:
            _observations.reject_variances(R, True)
        if variance != known:
            known, weight = variance, 1 / sqrt(variance)
        scale[i] = weight
        product *= weight
        if not 1e-100 < product < 1e100:
            noise.log_det -= 2 * log(product)
            product = 1
    if product != 1:
        noise.log_det -= 2 * log(product)
    return 0


cdef int decorrelate(sf_rows *rows, Noise *noise, const sf_kernels *k, sf_index n,
                     sf_triangle covariance, Arena *arena) except -1:
    """Replace the rows that are present by inv(U') [H y], where U'U is their covariance.

    The work is in float64 whatever the filter holds, since variances are squares of its numbers.
    """
    cdef sf_index m = rows.count, present = noise.present, i, j, done = 0, entry = 0, kept = 0
    cdef double *packed = <double *>covariance.data
    cdef double *white = <double *>take(arena, DOUBLES, present * (n + 1))
    cdef sf_index *origin = <sf_index *>take(arena, DOUBLES, present)
    cdef void *scratch = take(arena, DOUBLES, sf_strip_size(present))
    for i in range(m):
        if isnan(number_at(k, rows.rhs, i)):
            entry += m - i
            continue
        for j in range(i, m):
            if not isnan(number_at(k, rows.rhs, j)):
                packed[kept] = packed[entry]
                kept += 1
            entry += 1
        for j in range(n):
            white[done * (n + 1) + j] = number_at(k, rows.data,
                                                  i * rows.row_step + j * rows.column_step)
        white[done * (n + 1) + n] = number_at(k, rows.rhs, i)
        origin[done] = i
        done += 1

    cdef sf_triangle u = sf_packed(packed, present, True)
    cdef PyThreadState *thread = release_gil(present, present + n)
    cdef sf_status status = DOUBLES.cholesky(u, scratch)
    if status.code == SF_OK:
        status = DOUBLES.solve(u, True, white, n + 1, scratch)
    retake_gil(thread)
    if status.code == SF_INDEFINITE:
        raise _errors.indefinite("R", origin[status.column])
    check(status, DOUBLES, "H or y, divided by the noise,")
    noise.log_det = 2 * DOUBLES.volume(u).log

    cdef void *data = white
    cdef void *rhs = take(arena, k, present)
    if k == SINGLES:
        data = take(arena, k, present * (n + 1))
        for i in range(present * (n + 1)):
            set_number(k, data, i, white[i])
    for i in range(present):
        set_number(k, rhs, i, white[i * (n + 1) + n])
    rows[0] = sf_rows(data, present, n + 1, 1, rhs, NULL)
    return 0


cdef int whiten(Change *change, Noise *noise, const sf_kernels *k, sf_index n, cnp.ndarray H, y, R,
                double tolerance, Arena *arena) except -1:
    """Put observations that are already right into `change`."""
    cdef PerRow variances
    cdef sf_triangle covariance
    change.rows = describe_rows(H)
    cdef sf_index m = change.rows.count
    read_values(&change.rows, noise, k, y, arena)
    cdef bint is_matrix = not read_per_row(R, m, &variances)
    if is_matrix:
        variances.step = m + 1
    scale_rows(&change.rows, noise, k, &variances, R, arena)
    total_rows(change, k, n + 1, H, "H")
    if is_matrix:
        covariance = sf_packed(take(arena, DOUBLES, m * (m + 1) // 2), m, True)
        symmetrize(DOUBLES, covariance, <cnp.ndarray>R, tolerance, "R", arena)
        if not DOUBLES.is_diagonal(covariance):
            decorrelate(&change.rows, noise, k, n, covariance, arena)
            total_rows(change, k, n + 1, H, "H")
    return 0
