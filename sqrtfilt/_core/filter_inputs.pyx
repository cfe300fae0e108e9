"""The arguments of a filter's steps, as the kernels want them. Observations become rows [H y] with
independent noise, and Q becomes independent sources. Covariances are split in float64 whatever the
filter holds, since variances are squares of its numbers."""
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, isinf, isnan, log, sqrt
from libc.string cimport memcpy, memset

from .csrc cimport *
from .native cimport *
from .interrupts cimport *
from .inputs cimport *

import numpy as np
from sqrtfilt import _errors
from sqrtfilt._inputs import arrays, covariances, observations

cnp.import_array()


cdef enum:
    GRADED = 256       # a ratio of rows' weights at which the light ones would lose eight bits
    BLOCKED_ORDER = 32  # above this, the blocked factorisation is the faster


cdef inline double precision_of(const View *covariance) noexcept:
    """How far from symmetric or semidefinite rounding may have left it, as a correlation."""
    return sqrt(SINGLES.epsilon if covariance.single else DOUBLES.epsilon)


cdef bint read_variances(const View *covariance, sf_index count, double *variances,
                         bint may_be_infinite=False) noexcept:
    """Returns whether they are all finite, and none is negative."""
    cdef sf_index i
    for i in range(count):
        variances[i] = at(covariance, i, i)
        if not (0 <= variances[i] < INFINITY or (may_be_infinite and variances[i] > 0)):
            return False
    return True


cdef bint is_finite(value) noexcept:
    cdef View v
    cdef sf_index i, j
    view(value, &v)
    for i in range(v.rows):
        for j in range(v.columns):
            if not fabs(at(&v, i, j)) < INFINITY:
                return False
    return True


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
        thread = begin_stoppable(count, count + width, True)
        status = DOUBLES.filter.eliminate_sources(s.a, precision_of(covariance), pivoting, s.order,
                                                  s.weights, scratch)
        end_stoppable(thread)
        if status.code != SF_SINGULAR:
            break
    if status.code != SF_OK:
        arrays.require_finite(value, argument)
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
    cdef PyThreadState *thread = begin_stoppable(count, count, True)
    cdef bint done = (DOUBLES.triangle.symmetrize(u, dense, precision_of(R), scratch).code == SF_OK
                      and DOUBLES.triangle.cholesky(u, scratch).code == SF_OK)
    end_stoppable(thread)
    for i in range(count if done else 0):
        pivot = (<double *>u.data)[i * count - i * (i - 1) // 2]
        variances[i] = pivot * pivot
        done &= variances[i] > precision_of(R) * dense[i * count + i]
    if not done:
        return False
    thread = begin_stoppable(count, width, True)
    cdef sf_status status = DOUBLES.triangle.solve(u, True, b, width, scratch)
    end_stoppable(thread)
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
    return most > GRADED * least


cdef int sort_by_weight(const View *R, sf_index *which, sf_index count, double *b, sf_index width,
                        sf_index n, Arena *arena) except -1:
    """Put the lightest rows last, to be eliminated first. Otherwise a multiple of a heavy row would
    swamp them. A weight is the mean logarithm of a row's entries beside their columns' largest.
    If rows have no column in common, not even y, their plain sizes decide."""
    n += width == n + 1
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
                weights[i] += logs[i * n + j] - tops[j] * 0.99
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


cdef int clear_residues(const View *R, const sf_index *which, sf_index count, double *b,
                        const double *given, sf_index width, double epsilon,
                        const double *variances, const sf_index *order, Arena *arena) except -1:
    """Where noises cancel, the rows may too. What rounding leaves of them is not an observation.
    In an exact row, that goes for the rounding of the input as well. Each row has had those before
    it in `order` taken out."""
    cdef double *sigmas = <double *>take(arena, DOUBLES, count + width)
    cdef double *largest = <double *>memset(sigmas + count, 0, width * sizeof(double))
    cdef double noise, size, entry
    cdef sf_index place, earlier, i, j, k
    for k in range(count):
        sigmas[k] = sqrt(max(at(R, which[k], which[k]), 0))
        for j in range(width if sigmas[k] > 0 else 0):
            largest[j] = max(largest[j], fabs(given[k * width + j]) / sigmas[k])
    for place in range(count):
        i = order[place]
        noise = 16 * count * (DOUBLES.epsilon if variances[i] > 0
                              else max(epsilon, precision_of(R) ** 2))
        for j in range(width):
            size, entry = 0, fabs(b[i * width + j])
            for earlier in range(place + 1 if 0 < entry <= noise * sigmas[i] * largest[j] else 0):
                k = order[earlier]
                if sigmas[k] > 0 and (k == i or variances[k] > 0):
                    size = max(size, fabs(given[k * width + j] * at(R, which[i], which[k])
                                          / at(R, which[k], which[k])))
            if entry <= noise * size < INFINITY:
                b[i * width + j] = 0
    return 0


cdef int decorrelate(const View *R, sf_index *which, sf_index count, double *b, sf_index width,
                     sf_index n, double epsilon, double *variances, value, Arena *arena) except -1:
    """Combine the rows of b, whose noise has the covariance R[which][:, which], so that their
    noises are independent. The combination has determinant 1, and may reorder `which`. Some
    variances may be zero. The first n columns are H, and came in the precision `epsilon`."""
    cdef bint graded = are_graded(R, which, count, b, width, n)
    cdef sf_index i
    if graded:
        sort_by_weight(R, which, count, b, width, n, arena)
    cdef double *given = <double *>memcpy(take(arena, DOUBLES, count * width), b,
                                          count * width * sizeof(double))
    cdef Sources s
    s.order = <sf_index *>take(arena, DOUBLES, count)
    for i in range(count):
        s.order[i] = i
    if graded or count <= BLOCKED_ORDER or not decorrelate_in_blocks(R, which, count, b, width,
                                                                     variances, arena):
        s = split_covariance(R, which, count, b, width, value, "R", arena)
        for i in range(count):
            variances[s.order[i]] = s.weights[i]
            memcpy(b + i * width, <double *>s.a.data + count + i * s.a.step, width * sizeof(double))
    return clear_residues(R, which, count, b, given, width, epsilon, variances, s.order, arena)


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
                raise _errors.overflow("predicted - H x", 8)
            value = (value - at(&expected, i, 0)) + linear
        set_number(k, rhs, i, value)
        if isinf(number_at(k, rhs, i)):
            observations.reject_values(y)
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


cdef object read_observed(Observed *o, const sf_kernels *k, sf_index n, cnp.ndarray H, y, R,
                          predicted, const void *x, Arena *arena):
    """Check and describe observations that need no conversion. x is needed with `predicted`. The
    caller must hold on to what this returns."""
    cdef View noise
    view(R, &noise)
    o.rows, o.origin, o.combined, o.sharpness = describe_rows(H), NULL, False, INFINITY
    o.variances = <double *>take(arena, DOUBLES, o.rows.count)
    cdef bint correlated = has_off_diagonal(&noise)
    if not (read_variances(&noise, o.rows.count, o.variances)
            and rows_total(k, o.rows, n) < INFINITY
            and (predicted is None or is_finite(predicted))
            and (not correlated or is_finite(y) or is_finite(R))):
        H, y, R, predicted = observations.filled(H, y, R, predicted)
        o.rows = describe_rows(H)
        view(R, &noise)
        read_variances(&noise, o.rows.count, o.variances)
        correlated = has_off_diagonal(&noise)
    read_values(o, k, n, H, y, predicted, x, arena)
    if correlated:
        try:
            combine_rows(o, k, n, &noise, R, arena)
        except ValueError:
            if (meant := covariances.semidefinite(R)) is R:
                raise
            view(meant, &noise)
            combine_rows(o, k, n, &noise, meant, arena)
    return H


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


def settle_all_turns(cnp.ndarray F, double epsilon):
    """See csrc/filter/turns.c. It works in place, on a contiguous float64 matrix or stack."""
    cdef sf_index n = cnp.PyArray_DIM(F, cnp.PyArray_NDIM(F) - 1), t
    for t in range(cnp.PyArray_SIZE(F) // (n * n)):
        DOUBLES.filter.settle_turns(<double *>data_of(F) + t * n * n, n, epsilon, True)


cdef int read_dynamics(sf_transition *t, F, const sf_kernels *k, sf_index n,
                       Arena *arena) except -1:
    cdef View v
    cdef sf_index i, j
    view(F, &v)
    t.diagonal = not has_off_diagonal(&v)
    if t.diagonal:
        t.f = sf_matrix(read_vector(F, k, n, "F", arena), n, 1, 1)
        return 0
    t.f = sf_matrix(<void *>v.data, n, n, n)
    if v.single != (k == SINGLES) or v.across != k.bytes or v.down != n * k.bytes:
        t.f.data = take(arena, k, n * n)
        for i in range(n):
            for j in range(n):
                set_number(k, t.f.data, i * n + j, at(&v, i, j))
    return require_in_range(k, t.f.data, n * n, F, "F")


cdef int read_sources(sf_transition *t, const View *noise, Q, str argument, Arena *arena) except -1:
    """Split a matrix Q into as many independent sources as its rank."""
    cdef sf_index count = noise.rows, rank = 0, i, j
    cdef Sources s = split_covariance(noise, NULL, count, NULL, 0, Q, argument, arena)
    cdef double *row
    cdef double *source
    cdef double inverse
    while rank < count and s.weights[rank] > 0:
        rank += 1
    t.sources = take_matrix(arena, DOUBLES, rank, count)
    t.weights = s.weights
    for i in range(rank):
        row = <double *>s.a.data + s.order[i] * s.a.step
        source = <double *>t.sources.data + i * t.sources.step
        inverse = 1 / max(s.weights[i], 1e-300)
        for j in range(count):
            source[j] = row[j] * inverse
        if s.weights[i] < 1e-300:
            for j in range(count):
                source[j] = row[j] / s.weights[i]
        source[s.order[i]] = 1
    return 0


cdef int read_process_noise(sf_transition *t, Q, G, sf_index n, str argument,
                            bint may_be_infinite, Arena *arena) except -1:
    cdef View noise, mapping
    cdef sf_matrix columns, mapped
    cdef sf_index count = n, i, j
    view(Q, &noise)
    if G is not None:
        view(G, &mapping)
        count = mapping.columns
    t.variances = variances = <double *>take(arena, DOUBLES, count)
    may_be_infinite = may_be_infinite and G is None
    if not (read_variances(&noise, count, variances) or (
            may_be_infinite and not has_off_diagonal(&noise)
            and read_variances(&noise, count, variances, True))):
        Q = covariances.with_variances_checked(Q, argument)
        view(Q, &noise)
        read_variances(&noise, count, variances)
    t.sources = sf_matrix(NULL, 0, n, 0)
    if has_off_diagonal(&noise):
        t.variances = NULL
        try:
            read_sources(t, &noise, Q, argument, arena)
        except ValueError:
            if (meant := covariances.semidefinite(Q)) is Q:
                raise
            view(meant, &noise)
            read_sources(t, &noise, meant, argument, arena)
    if G is None:
        return 0
    columns = take_matrix(arena, DOUBLES, count, n)
    for i in range(n):
        for j in range(count):
            (<double *>columns.data)[j * columns.step + i] = at(&mapping, i, j)
    require_in_range(DOUBLES, columns.data, count * columns.step, G, "G")
    if t.variances != NULL:
        t.sources, t.weights, t.variances = columns, t.variances, NULL
    else:
        mapped = take_matrix(arena, DOUBLES, t.sources.rows, n)
        DOUBLES.triangle.multiply(mapped, t.sources, columns, False)
        t.sources = mapped
    return 0


cdef int read_transition(sf_transition *t, const sf_kernels *k, sf_index n, F, Q, G, offset, x,
                         str noise_argument, bint may_be_infinite, Arena *arena) except -1:
    """Check and describe arguments that need no conversion."""
    read_dynamics(t, F, k, n, arena)
    read_process_noise(t, Q, G, n, noise_argument, may_be_infinite, arena)
    t.offset = t.x = NULL
    t.blocks.count = t.blocks.span = 0
    if offset is not None:
        t.offset = read_vector(offset, k, n, "offset", arena)
    if x is not None:
        t.x = read_vector(x, k, n, "x", arena)
    return 0
