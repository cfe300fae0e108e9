# Reading small arguments a number at a time, whatever their precision and strides.

# A scalar, a vector or a matrix. Entry (i, i) is the i-th variance in all three.
cdef struct View:
    const char *data
    int axes
    sf_index rows, columns
    sf_index down, across  # in bytes
    bint single
    double scalar


cdef inline bint view(value, View *out) noexcept:
    """Describe `value`, if it needs no conversion."""
    out.axes = out.down = out.across = out.single = 0
    out.rows = out.columns = 1
    if isinstance(value, float):
        out.scalar = PyFloat_AS_DOUBLE(value)
        out.data = <char *>&out.scalar
        return True
    out.single = holds(value, cnp.NPY_FLOAT)
    if not (out.single or holds(value, cnp.NPY_DOUBLE)):
        return False
    cdef cnp.ndarray array = <cnp.ndarray>value
    out.data = cnp.PyArray_BYTES(array)
    out.axes = cnp.PyArray_NDIM(array)
    if out.axes > 0:
        out.rows, out.down = cnp.PyArray_DIM(array, 0), cnp.PyArray_STRIDE(array, 0)
    if out.axes > 1:
        out.columns, out.across = cnp.PyArray_DIM(array, 1), cnp.PyArray_STRIDE(array, 1)
    return out.axes <= 2


cdef inline bint view_of(value, sf_index n, int most_axes, View *out) noexcept:
    """The same, if it also has at most that many axes, each of length n."""
    return (view(value, out) and out.axes <= most_axes
            and (out.axes < 1 or out.rows == n) and (out.axes < 2 or out.columns == n))


cdef inline double at(const View *v, sf_index i, sf_index j) noexcept:
    cdef const char *place = v.data + i * v.down + j * v.across
    return (<const float *>place)[0] if v.single else (<const double *>place)[0]


cdef inline bint has_off_diagonal(const View *v) noexcept:
    cdef sf_index i, j
    for i in range(v.rows if v.axes == 2 else 0):
        for j in range(v.columns):
            if at(v, i, j) != 0 and i != j:
                return True
    return False


cdef inline double number_at(const sf_kernels *k, const void *data, sf_index i) noexcept:
    return (<const double *>data)[i] if k == DOUBLES else (<const float *>data)[i]


cdef inline void set_number(const sf_kernels *k, void *data, sf_index i, double value) noexcept:
    if k == DOUBLES:
        (<double *>data)[i] = value
    else:
        (<float *>data)[i] = <float>value


cdef inline bint are_finite(const sf_kernels *k, const void *data, sf_index count) noexcept:
    cdef sf_index i
    if k.triangle.rows_abs_sum(sf_rows(data, 1, count, 1, NULL, NULL), count) < INFINITY:
        return True
    for i in range(count):
        if not fabs(number_at(k, data, i)) < INFINITY:
            return False
    return True


cdef inline sf_matrix take_matrix(Arena *arena, const sf_kernels *k, sf_index rows,
                                  sf_index columns) except *:
    """A padded matrix of zeros."""
    cdef sf_index width = sf_round_up(columns, 64 // k.bytes)
    cdef char *data = <char *>take(arena, k, rows * width + SF_WIDEST_VECTOR)
    data += -<size_t>data & 63
    return sf_matrix(memset(data, 0, rows * width * k.bytes), rows, columns, width)


def product(cnp.ndarray a, cnp.ndarray b):
    """a @ b, for two matrices of one precision."""
    cdef const sf_kernels *k = kernels_for(b)
    cdef sf_index rows = len(a), depth = len(b), columns = cnp.PyArray_DIM(b, 1)
    cdef sf_index width = sf_round_up(columns, SF_WIDEST_VECTOR)
    cdef cnp.ndarray left = np.ascontiguousarray(a, b.dtype).reshape(rows, depth)
    cdef cnp.ndarray right = np.zeros((depth, width), b.dtype)
    cdef cnp.ndarray out = _arrays.zeros((rows, width), b.dtype, f"a {rows:,} x {columns:,} matrix")
    right[:, :columns] = b
    k.triangle.multiply(sf_matrix(cnp.PyArray_DATA(out), rows, columns, width),
               sf_matrix(cnp.PyArray_DATA(left), rows, depth, depth),
               sf_matrix(cnp.PyArray_DATA(right), depth, columns, width), False)
    return out[:, :columns].copy()
