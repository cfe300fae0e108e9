# The arguments of a time update, as the kernel wants them.

cdef inline bint is_transition(F, Q, G, offset, x, sf_index n) noexcept:
    """Whether all the arguments are already right."""
    cdef View v
    cdef sf_index sources = n
    if G is not None:
        if not (view(G, &v) and v.axes > 0 and v.rows == n):
            return False
        sources = v.columns
    return (view_of(F, n, 2, &v) and view_of(Q, sources, 2, &v)
            and (offset is None or (x is None and view_of(offset, n, 1, &v)))
            and (x is None or are_values(x, n)))


cdef int require_in_range(const sf_kernels *k, const void *data, sf_index count, value,
                          str argument) except -1:
    if not are_finite(k, data, count):
        _arrays.require_finite(value, argument)
        raise _errors.overflow(f"an entry of {argument}", k.bytes)
    return 0


cdef void *read_vector(value, const sf_kernels *k, sf_index n, str argument,
                       Arena *arena) except NULL:
    """A vector, or the diagonal of a matrix, in the precision of the filter."""
    cdef View v
    cdef void *data = take(arena, k, n)
    cdef sf_index i
    view(value, &v)
    for i in range(n):
        set_number(k, data, i, at(&v, i, i))
    require_in_range(k, data, n, value, argument)
    return data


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
                            Arena *arena) except -1:
    cdef View noise, mapping
    cdef sf_matrix columns, mapped
    cdef sf_index count = n, i, j
    view(Q, &noise)
    if G is not None:
        view(G, &mapping)
        count = mapping.columns
    t.variances = read_variances(&noise, count, Q, argument, arena)
    t.sources = sf_matrix(NULL, 0, n, 0)
    if has_off_diagonal(&noise):
        t.variances = NULL
        read_sources(t, &noise, Q, argument, arena)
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
                         str noise_argument, Arena *arena) except -1:
    """Check and describe arguments that need no conversion."""
    read_dynamics(t, F, k, n, arena)
    read_process_noise(t, Q, G, n, noise_argument, arena)
    t.offset = t.x = NULL
    if offset is not None:
        t.offset = read_vector(offset, k, n, "offset", arena)
    if x is not None:
        t.x = read_vector(x, k, n, "x", arena)
    return 0
