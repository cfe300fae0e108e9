"""Filters with more parameters, or fewer; and new ones, from a prior that is plainly regular."""
cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, isnan, sqrt
from libc.string cimport memset

from .csrc cimport *
from .native cimport *
from .interrupts cimport *
from .inputs cimport *
from .triangle cimport *
from .factors cimport *
from .filters cimport *
from .information cimport *
from .covariance cimport *

from sqrtfilt import _errors
from sqrtfilt._core import factors

cnp.import_array()


cdef enum:
    SMALL_ORDER = 256  # above this, the checks in Python take no time beside the arithmetic


cdef Filter blank(sf_form form, const sf_kernels *k, sf_index n):
    cdef bint information = form == SF_INFORMATION
    cdef Filter f = Information.__new__(Information) if information else Covariance.__new__(
        Covariance)
    f.k, f.form, f.n, f.whole.by_rows = k, form, n, information
    f.ceiling, f.spread = -INFINITY, 1
    f.hold_new(n + information, not information, True)
    return f


cdef bint fill_independent(Filter f, const View *x, const View *P) noexcept:
    cdef double variance, most = f.k.safe_square, pivot
    cdef sf_index n = f.n, j, place = 0
    for j in range(n):
        variance = at(P, j, j)
        if not (1 / most < variance < most
                or variance == (INFINITY if f.form == SF_INFORMATION else 0)):
            return False
        if f.form == SF_INFORMATION:
            set_number(f.k, f.whole.data, place, 1 / sqrt(variance))
            set_number(f.k, f.whole.data, place + n - j, at(x, j, 0) / sqrt(variance))
            place += n + 1 - j
        else:
            pivot = variance if f.form == SF_UD else sqrt(variance)
            set_number(f.k, f.whole.data, diagonal_place(j), pivot)
    return True


cdef bint fill_correlated(Filter f, const View *x, const View *P, Arena *arena) except -1:
    """S, packed by columns and read backwards, is the Cholesky factor of P in reverse order."""
    cdef sf_index n = f.n, size = n * (n + 1) // 2, i, j
    cdef double *dense = <double *>take(arena, DOUBLES, n * n)
    cdef double *root = <double *>take(arena, DOUBLES, size)
    cdef void *scratch = take(arena, DOUBLES, sf_strip_size(n))
    cdef double tolerance = sqrt(SINGLES.epsilon if P.single else DOUBLES.epsilon)
    cdef sf_triangle s = sf_packed(root, n, True)
    for i in range(n):
        for j in range(n):
            dense[i * n + j] = at(P, n - 1 - i, n - 1 - j)
    if (DOUBLES.triangle.symmetrize(s, dense, tolerance, scratch).code != SF_OK
            or DOUBLES.triangle.cholesky(s, scratch).code != SF_OK):
        return False
    s = sf_packed(dense if f.form == SF_INFORMATION else f.whole.data, n, False)
    for i in range(size):
        (<double *>s.data)[i] = root[size - 1 - i]
    for j in range(n):
        if not (max(tolerance * at(P, j, j), 1 / DOUBLES.safe_square)
                < (<double *>s.data)[diagonal_place(j)] ** 2 < DOUBLES.safe_square):
            return False
        root[j] = at(x, j, 0)
    if f.form == SF_UD:
        DOUBLES.filter.change_form(s, True, scratch)
    if f.form != SF_INFORMATION:
        return True
    if (DOUBLES.triangle.solve(s, False, root, 1, scratch).code != SF_OK
            or DOUBLES.triangle.invert(s, scratch).code != SF_OK):
        return False
    DOUBLES.triangle.copy(f.leading(), s)
    for i in range(n):
        (<double *>f.whole.data)[(i + 1) * (n + 1) - i * (i + 1) // 2 - 1] = root[i]
    return True


def regular(str form, x, P, bint single):
    """The filter of that prior; or None, unless it is small, already right and regular."""
    cdef View mean, covariance
    cdef Arena arena
    cdef sf_index j
    if not (view(x, &mean) and mean.axes < 2 and 0 < mean.rows <= SMALL_ORDER
            and view_of(P, mean.rows, 2, &covariance)):
        return None
    cdef Filter f = blank(SF_INFORMATION if form == "sri" else SF_UD if form == "ud" else SF_ROOT,
                          SINGLES if single else DOUBLES, mean.rows)
    arena_open(&arena)
    try:
        if not (not single and fill_correlated(f, &mean, &covariance, &arena)
                if has_off_diagonal(&covariance) else fill_independent(f, &mean, &covariance)):
            return None
    finally:
        arena_close(&arena)
    f.bound = f.k.triangle.abs_sum(f.whole)
    if f.x is not None:
        for j in range(f.n):
            set_number(f.k, data_of(f.x), j, at(&mean, j, 0))
        (<Covariance>f).trace = f.k.triangle.trace(f.whole, f.form)
    return f if f.bound < INFINITY and (f.x is None or are_finite(f.k, data_of(f.x), f.n)) else None


@cython.critical_section
def rename(Filter f, names):
    cdef Arena arena
    f.enter(&arena)
    f.names = names
    f.leave(&arena)


@cython.critical_section
def inserted(Filter f, sf_index index, Filter block):
    """f with the independent parameters of `block`, which is of its form and precision."""
    cdef Factor new = spliced(f, index, 0, block.n, block)
    if f.tracked is not None:
        new.adopt(f.tracked.inserted(index, block.as_tracked()))
    return new


def adopting(Filter f, tracked):
    """f, once it has become that TrackedFactor."""
    f.adopt(tracked)
    return f


@cython.critical_section
def rearranged(Filter f, order):
    """A copy of f in that order, if any. It is tracked if it must be to lose parameters."""
    cdef Filter twin = f.clone()
    if f.form == SF_INFORMATION and (<Information>f).is_delicate():
        twin.tracked = f.as_tracked()
    if order is not None:
        factors.permute(twin, order)
    return twin


def marginalized(Filter f, sf_index count):
    """The marginal of all but the first parameters. Spoils f."""
    cdef Arena arena
    if f.tracked is not None:
        return adopting(spliced(f, 0, count, 0, None), f.tracked.marginal(count))
    f.enter(&arena)
    try:
        if f.form == SF_INFORMATION:
            deficient = not f.has_full_rank(&arena)
            scratch = take(&arena, f.k, sf_work_size(f.whole.n, 5))
            thread = begin_stoppable(f.n, f.n * deficient, True)
            f.k.filter.marginalize_first(f.whole, count, deficient, f.history(), scratch)
            end_stoppable(thread)
        # The rows that were removed were rows on these parameters too.
        memset(f.history().removed, 0, f.whole.n * f.k.bytes)
    finally:
        f.leave(&arena)
    return spliced(f, 0, count, 0, None)


def fixed(Filter f, cnp.ndarray values, labels):
    """The filter of the first parameters, given finite `values` for the last, which errors call by
    `labels`. Spoils f, but for the blocks of its triangle that those parameters have."""
    cdef Arena arena
    cdef sf_index count = len(values)
    cdef double nis = 0
    cdef sf_filter state = sf_filter(f.form, f.whole, data_of(f.x))
    cdef sf_status status
    tracked = None
    if f.tracked is None and f.x is not None:  # a huge estimate would cancel
        most = sf_stiff_ratio(f.k.epsilon)
        if ((values != 0) & (abs(f.x[f.n - count:]) / most > abs(values))).any():
            f.tracked = f.as_tracked()
    f.enter(&arena)
    try:
        if f.tracked is not None:
            tracked, status, tally = f.tracked.fixed(values)
            nis = tally["nis"]
        else:
            status = f.k.filter.fix_last(
                state, f.n - count, read_vector(values, f.k, count, "values", &arena), f.history(),
                &nis, take(&arena, f.k, sf_work_size(f.whole.n, 1)))
    finally:
        f.leave(&arena)
    if status.code == SF_INACCURATE:
        _errors.warn_of_stiff_residual(f"the value for parameter {labels[status.row]!r}")
    elif status.code != SF_OK:
        raise _errors.contradicting_value(labels[status.row], values[status.row],
                                          f.x[f.n - count + status.row])
    cdef Factor new = spliced(f, f.n - count, count, 0, None)
    if tracked is not None:
        new.adopt(tracked)
    new.bound = f.k.triangle.abs_sum(new.whole)
    if isnan(new.bound) or not (new.x is None or are_finite(f.k, cnp.PyArray_DATA(new.x), new.n)):
        raise _errors.overflow("the result of fixing these parameters", f.k.bytes)
    if new.x is not None:
        (<Covariance>new).chi2_now += nis
    return new
