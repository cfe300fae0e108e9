# Splitting a covariance into independent parts. The work is in float64 whatever the filter holds,
# since variances are squares of its numbers.

cdef inline double precision_of(const View *covariance) noexcept:
    """How far from symmetric or semidefinite rounding may have left it, as a correlation."""
    return sqrt(SINGLES.epsilon if covariance.single else DOUBLES.epsilon)


cdef double *read_variances(const View *covariance, sf_index count, value, str argument,
                            Arena *arena) except NULL:
    cdef double *variances = <double *>take(arena, DOUBLES, count)
    cdef sf_index i
    for i in range(count):
        variances[i] = at(covariance, i, i)
        if not 0 <= variances[i] < INFINITY:
            _observations.reject_variances(value, argument)
    return variances


cdef void gather_block(sf_matrix a, const View *covariance, const sf_index *which,
                       const double *b) noexcept:
    """a <- [A b], where A is covariance[which][:, which], or all of it."""
    cdef sf_index count = a.rows, width = a.columns - a.rows, i, j
    cdef double *row
    for i in range(count):
        row = <double *>a.data + i * a.step
        if which != NULL:
            for j in range(count):
                row[j] = at(covariance, which[i], which[j])
        elif covariance.across == sizeof(double) and not covariance.single:
            memcpy(row, covariance.data + i * covariance.down, count * sizeof(double))
        else:
            for j in range(count):
                row[j] = at(covariance, i, j)
        if width > 0:
            memcpy(row + count, b + i * width, width * sizeof(double))


# The result of eliminate_sources.
cdef struct Sources:
    sf_matrix a
    sf_index *order
    double *weights


cdef Sources split_covariance(const View *covariance, const sf_index *which, sf_index count,
                              const double *b, sf_index width, value, str argument,
                              Arena *arena) except *:
    cdef Sources s = Sources(take_matrix(arena, DOUBLES, count, count + width),
                             <sf_index *>take(arena, DOUBLES, count),
                             <double *>take(arena, DOUBLES, count))
    cdef void *scratch = take(arena, DOUBLES, sf_work_size(count, 1))
    cdef sf_status status
    cdef int pivoting
    for pivoting in range(2):
        gather_block(s.a, covariance, which, b)
        thread = release_gil(count, count + width)
        status = DOUBLES.filter.eliminate_sources(s.a, precision_of(covariance), pivoting, s.order,
                                           s.weights, scratch)
        retake_gil(thread)
        if status.code != SF_SINGULAR:
            break
    if status.code != SF_OK:
        _arrays.require_finite(value, argument)
        if which != NULL:
            status.row, status.column = which[status.row], which[status.column]
        if status.code == SF_INDEFINITE:
            raise _errors.indefinite_covariance(argument, status.column)
        check(status, DOUBLES, argument)
    return s


cdef bint decorrelate_in_blocks(const View *R, const sf_index *which, sf_index count, double *b,
                                sf_index width, double *variances, Arena *arena) except -1:
    """The fast way for a large R that is plainly positive definite. Otherwise it does nothing."""
    cdef double *dense = <double *>take(arena, DOUBLES, count * count)
    cdef sf_triangle u = sf_packed(take(arena, DOUBLES, sf_backup_size(count)), count, True)
    cdef void *scratch = take(arena, DOUBLES, sf_strip_size(count))
    cdef double pivot
    cdef sf_index i, j
    for i in range(count):
        for j in range(count):
            dense[i * count + j] = at(R, which[i], which[j])
    cdef PyThreadState *thread = release_gil(count, count)
    cdef bint done = (DOUBLES.triangle.symmetrize(u, dense, precision_of(R), scratch).code == SF_OK
                      and DOUBLES.triangle.cholesky(u, scratch).code == SF_OK)
    retake_gil(thread)
    for i in range(count if done else 0):
        pivot = (<double *>u.data)[i * count - i * (i - 1) // 2]
        variances[i] = pivot * pivot
        done &= variances[i] > precision_of(R) * dense[i * count + i]
    if not done:
        return False
    thread = release_gil(count, width)
    cdef sf_status status = DOUBLES.triangle.solve(u, True, b, width, scratch)
    retake_gil(thread)
    check(status, DOUBLES, "H or y, divided by the noise,")
    for i in range(count):
        pivot = (<double *>u.data)[i * count - i * (i - 1) // 2]
        for j in range(width):
            b[i * width + j] *= pivot
    return True


cdef bint are_graded(const View *R, const sf_index *which, sf_index count, const double *b,
                     sf_index width, sf_index n) noexcept:
    """Whether some rows weigh far more than others, by their first n columns."""
    cdef double least = INFINITY, most = 0, weight
    cdef sf_index i
    for i in range(count):
        weight = DOUBLES.triangle.rows_abs_sum(sf_rows(b + i * width, 1, width, 1, NULL, NULL), n)
        weight /= sqrt(at(R, which[i], which[i]))
        if 0 < weight < INFINITY:
            least, most = min(least, weight), max(most, weight)
    return most > 256 * least


cdef int sort_by_weight(const View *R, sf_index *which, sf_index count, double *b, sf_index width,
                        sf_index n, Arena *arena) except -1:
    """Put the lightest rows last, to be eliminated first. Otherwise a multiple of a heavy row would
    swamp them. A weight is the mean logarithm of a row's entries beside their columns' largest."""
    cdef double *logs = <double *>take(arena, DOUBLES, count * n)
    cdef double *weights = <double *>take(arena, DOUBLES, count)
    cdef double *tops = <double *>take(arena, DOUBLES, n)
    cdef double sigma, entries
    cdef sf_index i, j, k
    for j in range(n):
        tops[j] = -INFINITY
    for i in range(count):
        sigma = log(at(R, which[i], which[i])) / 2
        for j in range(n):
            logs[i * n + j] = log(fabs(b[i * width + j])) - sigma
            if logs[i * n + j] < INFINITY:
                tops[j] = max(tops[j], logs[i * n + j])
    for i in range(count):
        weights[i] = entries = 0
        for j in range(n):
            if fabs(logs[i * n + j]) < INFINITY:
                weights[i] += logs[i * n + j] - tops[j]
                entries += 1
        weights[i] = weights[i] / entries if entries else -INFINITY
    for i in range(count):
        k = i
        for j in range(i, count):
            k = j if weights[j] > weights[k] else k
        weights[k], which[i], which[k] = weights[i], which[k], which[i]
        for j in range(width):
            b[i * width + j], b[k * width + j] = b[k * width + j], b[i * width + j]
    return 0


cdef int decorrelate(const View *R, sf_index *which, sf_index count, double *b, sf_index width,
                     sf_index n, double epsilon, double *variances, value, Arena *arena) except -1:
    """Combine the rows of b, whose noise has the covariance R[which][:, which], so that their
    noises are independent. The combination has determinant 1, and may reorder `which`. Some
    variances may be zero. The first n columns are H, and came in the precision `epsilon`."""
    if are_graded(R, which, count, b, width, n):
        sort_by_weight(R, which, count, b, width, n, arena)
    elif count > 32 and decorrelate_in_blocks(R, which, count, b, width, variances, arena):
        return 0
    cdef Sources s = split_covariance(R, which, count, b, width, value, "R", arena)
    cdef sf_matrix a = s.a
    cdef double *rows = <double *>a.data + count
    cdef double size, other, noise = 16 * count * max(epsilon, precision_of(R) ** 2)
    cdef sf_index i, j, k
    for i in range(count):
        variances[s.order[i]] = s.weights[i]
    # Where noises cancel, the rows may too. What rounding leaves of them is not an observation.
    for i in range(count):
        for j in range(width if variances[i] == 0 else 0):
            size = 0
            for k in range(count):
                other = at(R, which[k], which[k])
                if other > 0:
                    size = max(size, fabs(b[k * width + j] * at(R, which[i], which[k]) / other))
            if fabs(rows[i * a.step + j]) <= noise * size:
                rows[i * a.step + j] = 0
    for i in range(count):
        memcpy(b + i * width, rows + i * a.step, width * sizeof(double))
    return 0


def decorrelated(R, rows, sf_index n):
    """Independent combinations of rows whose noise has the matrix R, and their variances. The first
    n columns are H."""
    cdef View covariance
    cdef Arena arena
    cdef cnp.ndarray b = np.array(rows, np.float64, order="C"), variances = np.empty(len(b))
    cdef cnp.ndarray which = np.arange(len(b), dtype=np.int64)
    view(R, &covariance)
    arena_open(&arena)
    try:
        decorrelate(&covariance, <sf_index *>cnp.PyArray_DATA(which), len(b),
                    <double *>cnp.PyArray_DATA(b), cnp.PyArray_DIM(b, 1), n,
                    kernels_for(rows).epsilon, <double *>cnp.PyArray_DATA(variances), R, &arena)
    finally:
        arena_close(&arena)
    return b, variances
