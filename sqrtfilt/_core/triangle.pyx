"""Packing, factoring, solving and inverting, on triangles that the caller owns."""
cimport numpy as cnp

from .csrc cimport *
from .native cimport *
from .interrupts cimport *
from .inputs cimport *

import numpy as np
from sqrtfilt._inputs import arrays, covariances, limits

cnp.import_array()


cdef bint describe_dense(cnp.ndarray a, bint lower, sf_triangle *r) noexcept:
    """Describe the upper triangle of a, or of its transpose, if it has contiguous lines."""
    cdef sf_index n = cnp.PyArray_DIM(a, 0), down = step(a, lower), across = step(a, not lower)
    if across == 1 and (down >= n or -down >= n):
        r[0] = sf_dense(cnp.PyArray_DATA(a), n, down, True)
    elif down == 1 and (across >= n or -across >= n):
        r[0] = sf_dense(cnp.PyArray_DATA(a), n, across, False)
    else:
        return False
    return True


cdef cnp.ndarray read_dense(cnp.ndarray a, bint lower, sf_triangle *r):
    """Describe a checked square array, or a copy of it. The caller must hold on to the result."""
    if not describe_dense(a, lower, r):
        limits.require_memory(a.nbytes, "a contiguous copy of the matrix")
        a = cnp.PyArray_NewCopy(a, cnp.NPY_CORDER)
        describe_dense(a, lower, r)
    return a


cdef int require_named_triangle(const sf_kernels *k, sf_triangle r, bint lower) except -1:
    cdef sf_triangle other = sf_dense(r.data, r.n, r.stride, not r.by_rows)
    if k.triangle.is_diagonal(r) and not k.triangle.is_diagonal(other):
        named, filled = ("lower", "upper") if lower else ("upper", "lower")
        raise ValueError(
            f"R is zero in its {named} triangle and has data in its {filled} one; "
            f"pass lower={not lower}"
        )
    return 0


cdef void copy_triangle(const sf_kernels *k, sf_triangle to, sf_triangle source) noexcept:
    cdef PyThreadState *thread = release_gil(to.n, 1)
    k.triangle.copy(to, source)
    retake_gil(thread)


def pack(cnp.ndarray a, layout, str argument, bint lower=False, bint is_factor=False):
    """The packed triangle of a checked square array. A factor must be in the triangle named."""
    cdef sf_triangle source, to
    cdef bint by_rows = is_row_layout(layout)
    a = read_dense(a, lower, &source)
    packed = arrays.zero_triangle(source.n, a.dtype)
    cdef const sf_kernels *k = open_packed(packed, "packed", by_rows, True, &to)
    checked_abs_sum(k, source, a, argument)
    if is_factor:
        require_named_triangle(k, source, lower)
    copy_triangle(k, to, source)
    return packed


def unpack(packed, layout):
    cdef sf_triangle source
    cdef const sf_kernels *k = open_packed(packed, "packed", is_row_layout(layout), False, &source)
    cdef cnp.ndarray a = arrays.zero_square(source.n, dtype_of(k))
    checked_abs_sum(k, source, packed, "packed")
    copy_triangle(k, sf_dense(cnp.PyArray_DATA(a), source.n, source.n, True), source)
    return a


cdef int symmetrize(const sf_kernels *k, sf_triangle to, cnp.ndarray a, double tolerance,
                    str argument, Arena *arena) except -1:
    """Fill a row layout from a contiguous matrix that must be finite and symmetric."""
    cdef void *scratch = take(arena, k, to.n)
    cdef PyThreadState *thread = begin_stoppable(to.n, 2, True)
    cdef sf_status status = k.triangle.symmetrize(to, cnp.PyArray_DATA(a), tolerance, scratch)
    end_stoppable(thread)
    if status.code == SF_NOT_FINITE:
        arrays.require_finite(a, argument)
    if status.code == SF_ASYMMETRIC and (mean := covariances.symmetrized(a)) is not a:
        return symmetrize(k, to, mean, tolerance, argument, arena)
    return check(status, k, argument)


def pack_symmetric(cnp.ndarray a, double tolerance, str argument):
    """The row-packed triangle of a checked square array."""
    cdef sf_triangle to
    cdef Arena arena
    packed = arrays.zero_triangle(len(a), a.dtype)
    cdef const sf_kernels *k = open_packed(packed, argument, True, True, &to)
    if not cnp.PyArray_ISONESEGMENT(a):
        a = cnp.PyArray_NewCopy(a, cnp.NPY_CORDER)
    arena_open(&arena)
    try:
        symmetrize(k, to, a, tolerance, argument, &arena)
    finally:
        arena_close(&arena)
    return packed


def work_size(sf_index n, sf_index rows):
    return sf_work_size(n, rows)


cdef int transform_packed(packed, str argument, layout, work, bint inverts,
                          bint stoppable) except -1:
    cdef sf_triangle r
    cdef Arena arena
    cdef const sf_kernels *k = open_packed(packed, argument, is_row_layout(layout), True, &r)
    checked_abs_sum(k, r, packed, argument)
    arena_open(&arena)
    try:
        scratch = strip_work(work, k, r.n, 2, <cnp.ndarray>packed, &arena)
        thread = begin_stoppable(r.n, r.n >> 2, stoppable)
        status = k.triangle.invert(r, scratch) if inverts else k.triangle.cholesky(r, scratch)
        end_stoppable(thread)
    finally:
        arena_close(&arena)
    return check(status, k, "the inverse" if inverts else argument)


def cholesky(packed, layout, work, str argument, bint stoppable=True):
    transform_packed(packed, argument, layout, work, False, stoppable)


def is_plain_square(a):
    """Whether it is a square matrix of either precision that C can read as it lies."""
    return ((holds(a, cnp.NPY_DOUBLE) or holds(a, cnp.NPY_FLOAT))
            and is_square(<cnp.ndarray>a) and cnp.PyArray_ISONESEGMENT(<cnp.ndarray>a))


def factor_symmetric(cnp.ndarray a, double tolerance, str argument):
    """The row-packed Cholesky factor of a checked square array."""
    cdef sf_triangle r
    cdef Arena arena
    packed = pack_symmetric(a, tolerance, argument)
    cdef const sf_kernels *k = open_packed(packed, argument, True, True, &r)
    arena_open(&arena)
    try:
        scratch = take(&arena, k, sf_panel_size(r.n + SF_WIDEST_STRIP, r.n) + r.n)
        thread = begin_stoppable(r.n, r.n >> 2, True)
        status = k.triangle.cholesky_by_panels(r, scratch)
        end_stoppable(thread)
    finally:
        arena_close(&arena)
    check(status, k, argument)
    return packed


def invert(packed, layout, work, bint stoppable=True):
    transform_packed(packed, "r", layout, work, True, stoppable)


def estimate(packed):
    """inv(R) z, for a row-packed [R z; 0 e] with no zero pivot."""
    cdef sf_triangle r
    cdef const sf_kernels *k = open_packed(packed, "packed", True, False, &r)
    cdef cnp.ndarray x = new_vector(k, r.n - 1)
    check(k.triangle.estimate(r, cnp.PyArray_DATA(x)), k, "the estimate")
    return x


def solve(packed, b, transpose, layout, work):
    cdef sf_triangle r
    cdef Arena arena
    cdef const sf_kernels *k = open_packed(packed, "r", is_row_layout(layout), False, &r)
    cdef cnp.ndarray x = copy_columns(b, k, r.n)
    checked_abs_sum(k, r, packed, "r")
    arena_open(&arena)
    try:
        scratch = strip_work(work, k, r.n, column_count(x), <cnp.ndarray>packed, &arena)
        require_apart(work, b, "b")
        forward, count = is_true(transpose, "transpose"), column_count(x)
        thread = begin_stoppable(r.n, count, True)
        status = k.triangle.solve(r, forward, cnp.PyArray_DATA(x), count, scratch)
        end_stoppable(thread)
    finally:
        arena_close(&arena)
    check(status, k, "the solution")
    return x


def relayout(packed, source, to, str argument="source"):
    cdef sf_triangle r
    cdef bint from_rows = is_row_layout(source, argument), to_rows = is_row_layout(to, "to")
    cdef const sf_kernels *k = open_packed(packed, "packed", from_rows, True, &r)
    if from_rows != to_rows:
        thread = release_gil(r.n, 1)
        k.triangle.relayout(r.data, r.n, to_rows)
        retake_gil(thread)


def product(cnp.ndarray a, cnp.ndarray b):
    """a @ b, for two matrices of one precision."""
    cdef const sf_kernels *k = kernels_for(b)
    cdef sf_index rows = len(a), depth = len(b), columns = cnp.PyArray_DIM(b, 1)
    cdef sf_index width = sf_round_up(columns, SF_WIDEST_VECTOR)
    cdef cnp.ndarray left = np.ascontiguousarray(a, b.dtype).reshape(rows, depth)
    cdef cnp.ndarray right = np.zeros((depth, width), b.dtype)
    cdef cnp.ndarray out = arrays.zeros((rows, width), b.dtype, f"a {rows:,} x {columns:,} matrix")
    right[:, :columns] = b
    cdef sf_matrix result = sf_matrix(cnp.PyArray_DATA(out), rows, columns, width)
    cdef sf_matrix first = sf_matrix(cnp.PyArray_DATA(left), rows, depth, depth)
    cdef sf_matrix second = sf_matrix(cnp.PyArray_DATA(right), depth, columns, width)
    thread = begin_stoppable(max(depth, columns), rows, True)
    k.triangle.multiply(result, first, second, False)
    end_stoppable(thread)
    return out[:, :columns].copy()


cdef int require_weights(const sf_kernels *k, sf_triangle ud, str argument) except -1:
    cdef sf_index j
    for j in range(ud.n):
        if number_at(k, ud.data, diagonal_place(j)) < 0:
            raise ValueError(
                f"{argument}[{diagonal_place(j)}] is entry {j} of D, which cannot be negative; "
                "the triangle must be packed by columns"
            )
    return 0
