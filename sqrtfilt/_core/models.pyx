"""Reading a constant StateSpace from float64 arrays that are already right, as an optimiser gives
them. Whatever else comes goes to sqrtfilt._statespace.arguments, which also says what is wrong."""
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, sqrt

from .csrc cimport *
from .native cimport *
from .inputs cimport *

cnp.import_array()

cdef enum:
    MOST_STATES = 256  # for more, or for as many correlated observations, Ctrl-C must be seen
    MOST_OBSERVATIONS = 4096


cdef cnp.ndarray zeros(sf_index rows, sf_index columns=-1):
    cdef cnp.npy_intp[2] shape = [rows, columns]
    return cnp.PyArray_ZEROS(1 + (columns >= 0), shape, cnp.NPY_DOUBLE, 0)


cdef bint described(value, View *v) noexcept:
    if type(value) is int and -2**53 < value < 2**53:
        view(0.0, v)
        v.scalar = value
        return True
    return view(value, v) and not v.single


cdef inline double entry(const View *v, sf_index i, sf_index j) noexcept:
    return (<const double *>(v.data + i * v.down + j * v.across))[0]


cdef inline bint has_shape(const View *v, sf_index rows, sf_index columns) noexcept:
    return (v.axes < 1 or v.rows == rows) and (v.axes < 2 or v.columns == columns)


cdef vector(value, sf_index n):
    """This and the next two return None for what they do not take."""
    cdef View v
    if not (described(0.0 if value is None else value, &v) and v.axes < 2 and has_shape(&v, n, 1)):
        return None
    out = zeros(n)
    cdef double *x = <double *>data_of(out)
    cdef double total = 0
    cdef sf_index i
    for i in range(n):
        x[i] = entry(&v, i, 0)
        total += 0 * x[i]
    return out if total == 0 else None


cdef transposed(const View *v, sf_index rows, sf_index columns, bint square):
    """A scalar or a vector is the diagonal if it is `square`, and otherwise lies along the longer
    side."""
    cdef View own = v[0]
    if v.axes < 2 and not square:
        if min(rows, columns) > 1 or v.rows != rows * columns:
            return None
        own.across = own.down
    elif not has_shape(v, rows, columns):
        return None
    out = zeros(columns, rows)
    cdef double *a = <double *>data_of(out)
    cdef bint finite = True, diagonal = square and v.axes < 2
    cdef sf_index i, j
    for i in range(rows):
        for j in range(i if diagonal else 0, i + 1 if diagonal else columns):
            a[j * rows + i] = entry(&own, i, j)
            finite &= fabs(a[j * rows + i]) < INFINITY
    return out if finite else None


cdef bint is_diagonal(const View *v) noexcept:
    cdef sf_index i
    cdef double total = 0
    if v.axes < 2 or v.across != 8:
        return not has_off_diagonal(v)
    for i in range(v.rows):
        row = <const double *>(v.data + i * v.down)
        total += DOUBLES.triangle.rows_abs_sum(sf_rows(row, 1, 0, 1, NULL, NULL), i)
        total += DOUBLES.triangle.rows_abs_sum(sf_rows(row + i + 1, 1, 0, 1, NULL, NULL),
                                               v.rows - i - 1)
    return total == 0


cdef bint find_root(const View *v, sf_index q, mapping, sf_index n, double *out) except -1:
    """out <- the root of G C Gᵀ, where it starts as zeros. Returns whether C was sound."""
    cdef sf_index i
    if not has_shape(v, q, q):
        return False
    if mapping is None and is_diagonal(v):
        for i in range(n):
            if not 0 <= entry(v, i, i) < INFINITY:
                return False
            out[i * n - i * (i - 1) // 2] = sqrt(entry(v, i, i))
        return True
    if q > MOST_STATES or (covariance := transposed(v, q, q, True)) is None:
        return False
    space = new_space(DOUBLES.statespace.roots_space(n, q))
    return DOUBLES.statespace.find_roots(
        sf_varying(<double *>data_of(covariance), 0, 0), q,
        sf_varying(<double *>data_of(mapping), 0, 0), n, 1, sqrt(DOUBLES.epsilon), out,
        data_of(space), NULL).code == SF_OK


cdef start_of(x, const View *P, sf_index n, cnp.ndarray stationary):
    cdef sf_index i, j, diffuse = 0
    if not has_shape(P, n, n):
        return None
    copy = zeros(n, n if P.axes == 2 else -1)
    cdef double *p = <double *>data_of(copy)
    cdef const sf_index *chosen = <sf_index *>data_of(stationary)
    cdef char[MOST_STATES] kind  # 0 if P0 gives it, 1 if it is diffuse, 2 if it is stationary
    for i in range(n):
        kind[i] = entry(P, i, i) == INFINITY
    for i in range(len(stationary)):
        kind[chosen[i]] = 2
    for i in range(n):
        diffuse += kind[i] == 1
        for j in range(n if P.axes == 2 else 0):
            if i != j and not fabs(entry(P, i, j)) < INFINITY:
                return None
            p[i * n + j] = 0 if kind[i] or kind[j] else entry(P, i, j)
        if P.axes < 2 and not kind[i]:
            p[i] = entry(P, i, i)
    out = zeros(1 + n + n * (n + 1) // 2 + diffuse * n)
    cdef double *state = <double *>data_of(out)
    cdef double *direction = state + 1 + n + n * (n + 1) // 2
    state[0] = diffuse
    for i in range(n):
        state[1 + i] = 0 if kind[i] == 2 else (<double *>data_of(x))[i]
        if kind[i] == 1:
            direction[i] = 1
            direction += n
    cdef View finite
    view(copy, &finite)
    return out if find_root(&finite, n, None, n, state + 1 + n) else None


def plain_order(F, H, x0, P0):
    """The number of states, if the arguments that give it are plain; otherwise 0."""
    cdef View v
    cdef sf_index n = 1
    for value in P0, H, F, x0:
        if not described(value, &v):
            return 0
        n = n if v.axes == 0 else v.rows if v.axes == 1 else v.columns
    return n if n <= MOST_STATES else 0


def plain_model(sf_index n, F, H, Q, R, x0, P0, G, state_offset, obs_offset, stationary):
    """The arrays of a Model, and what it would otherwise work out from them; or None."""
    cdef View dynamics, design, noise, errors, prior, sources
    if not (described(F, &dynamics) and described(H, &design) and described(Q, &noise)
            and described(R, &errors) and described(P0, &prior)
            and (G is None or described(G, &sources))):
        return None
    cdef sf_index m = design.rows if design.axes == 2 else 1, j
    cdef sf_index q = n if G is None else sources.columns
    if not (0 < m <= MOST_OBSERVATIONS and 0 < q <= MOST_STATES):
        return None
    f, h = transposed(&dynamics, n, n, True), transposed(&design, m, n, False)
    mapping = None if G is None else transposed(&sources, n, q, False)
    x, moves, shifts = vector(x0, n), vector(state_offset, n), vector(obs_offset, m)
    if (f is None or h is None or x is None or moves is None or shifts is None
            or (mapping is None) != (G is None)):
        return None
    noise_root, error_root = zeros(n * (n + 1) // 2), zeros(m * (m + 1) // 2)
    cdef double *root = <double *>data_of(error_root)
    if not (find_root(&noise, q, mapping, n, <double *>data_of(noise_root))
            and find_root(&errors, m, None, m, root)):
        return None
    if (start := start_of(x, &prior, n, stationary)) is None:
        return None
    cdef sf_index diffuse = <sf_index>(<double *>data_of(start))[0]
    DOUBLES.filter.settle_turns(data_of(f), n, DOUBLES.epsilon, True)
    cdef bint exact = False
    for j in range(m):
        exact |= root[j * m - j * (j - 1) // 2] == 0
    known = {"n": n, "m": m, "diffuse": diffuse, "exact": exact, "each": [], "varying": {},
             "correlated": not is_diagonal(&errors), "precision": DOUBLES.epsilon}
    return (f, h, noise_root, error_root, moves, shifts, start), known
