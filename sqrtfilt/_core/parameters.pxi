# Changing which parameters an object has, and their order. Only `permute` changes the object that
# it is given. The others return a new one, so that a failure leaves the old.

cdef inline double pivot_of(Factor f, sf_index i) noexcept:
    if f.form == SF_INFORMATION:
        return f.pivot(f.whole, i)
    return number_at(f.k, f.whole.data, diagonal_place(i))


cdef void reorder_vector(const sf_kernels *k, void *x, const Order *order, double *spare) noexcept:
    cdef sf_index i
    for i in range(order.start, order.end):
        spare[i] = number_at(k, x, order.indices[i])
    for i in range(order.start, order.end):
        set_number(k, x, i, spare[i])


cdef void carry_peaks(Factor f, const Order *order, const double *old_pivots) noexcept:
    """A parameter's new pivot is as far from its peak as its old one was, but the peak itself
    grows no more extreme. `peak` has been reordered, and the old pivots have not."""
    cdef void *peaks = f.history().peak
    cdef double peak, old, new
    cdef sf_index i
    for i in range(order.start, order.end):
        peak = number_at(f.k, peaks, i)
        if peak == 0:
            continue
        old, new = old_pivots[order.indices[i]], pivot_of(f, i)
        if f.form == SF_INFORMATION:
            peak = min(peak, new * (peak / old)) if peak > old > 0 else 0
        else:
            peak = max(peak, new * (peak / old)) if peak < old else 0
        set_number(f.k, peaks, i, peak)


def permute(Factor f, order):
    cdef Order moves
    cdef Arena arena
    cdef sf_index i
    f.enter(&arena)
    try:
        read_order(&moves, order, f.n, False, f.names, &arena)
        names = f.names
        if names is not None:
            names = tuple([(<tuple>names)[moves.indices[i]] for i in range(f.n)])
        pivots = <double *>take(&arena, DOUBLES, 2 * f.n)
        for i in range(moves.start, moves.end):
            pivots[i] = pivot_of(f, i)
        in_range = f.is_small() or f.k.permute.can_permute(f.whole, f.form, moves.start, moves.end)
        scratch = take(&arena, f.k, sf_work_size(f.whole.n, 1))
        reorder(f.k, f.whole, f.form, &moves, SF_AUTO, in_range, scratch, &arena)
        f.names = names
        # On average, a row has met as many others as a parameter has moved places.
        for i in range(moves.start, moves.end):
            f.roundings += fabs(moves.indices[i] - i) / (moves.end - moves.start)
        for i in range(3):
            reorder_vector(f.k, cnp.PyArray_GETPTR2(f.histories, i, 0), &moves, pivots + f.n)
        if f.x is not None:
            reorder_vector(f.k, cnp.PyArray_DATA(f.x), &moves, pivots + f.n)
        if f.form != SF_INFORMATION:
            f.k.filter.restore_constraints(f.whole, f.form, f.history().column_error_scale, scratch)
        carry_peaks(f, &moves, pivots)
    finally:
        f.leave(&arena)


# Neighbouring parameters, and where they go.
cdef struct Piece:
    sf_index old, new, count


cdef void copy_pieces(Factor to, Factor source, Piece first, Piece second) noexcept:
    """Copy all that concerns two pieces, of which the first comes first in both triangles."""
    cdef Piece pieces[2]
    cdef Piece lines, part
    cdef sf_index size = to.k.bytes, p, q, i, skip
    pieces[0], pieces[1] = first, second
    for p in range(2):
        lines = pieces[p]
        for i in range(3):
            memcpy(cnp.PyArray_GETPTR2(to.histories, i, lines.new),
                   cnp.PyArray_GETPTR2(source.histories, i, lines.old), lines.count * size)
        if to.x is not None:
            memcpy(cnp.PyArray_GETPTR1(to.x, lines.new), cnp.PyArray_GETPTR1(source.x, lines.old),
                   lines.count * size)
        for i in range(lines.count):
            for q in range(p if to.whole.by_rows else 0, 2 if to.whole.by_rows else p + 1):
                part = pieces[q]
                skip = i if q == p and to.whole.by_rows else 0
                if q == p:
                    part.count = part.count - i if to.whole.by_rows else i + 1
                memcpy(address(to.whole, lines.new + i, part.new + skip, size),
                       address(source.whole, lines.old + i, part.old + skip, size),
                       part.count * size)


cdef inline char *address(sf_triangle t, sf_index line, sf_index index, sf_index size) noexcept:
    return <char *>t.data + (line * t.stride + t.growth * (line * (line - 1) >> 1) + index) * size


cdef Factor spliced(Factor f, sf_index start, sf_index removed, sf_index added, Factor block):
    """f with `added` parameters in place of `removed`, from `start`. The new ones are those of
    `block`; or if that is None, they have zeros and no names."""
    cdef Arena arena
    cdef sf_index order = f.whole.n - removed + added, end = start + removed
    cdef Factor new = type(f).__new__(type(f))
    _limits.require_order(f.n - removed + added)
    dtype = dtype_of(f.k)
    f.enter(&arena)
    try:
        new.copy_scalars(f)
        new.hold(_arrays.zero_triangle(order, dtype), np.zeros((3, order), dtype),
                 None if f.x is None else np.zeros(order, dtype))
        new.n, new.ceiling = f.n - removed + added, -INFINITY
        if block is not None:
            copy_pieces(new, block, Piece(0, start, added),
                        Piece(added, new.n, block.whole.n - added))
            new.bound += block.bound
            if new.x is not None:
                (<Covariance>new).trace += (<Covariance>block).trace
        copy_pieces(new, f, Piece(0, 0, start), Piece(end, start + added, f.whole.n - end))
        if f.names is not None:
            new.names = f.names[:start] + (() if block is None else block.names) + f.names[end:]
    finally:
        f.leave(&arena)
    return new


def inserted(Filter f, sf_index index, Filter block):
    """f with the independent parameters of `block`, which is of its form and precision."""
    return spliced(f, index, 0, block.n, block)


def without_last(Factor f, sf_index count):
    """For R alone: the factor of A without its last rows and columns."""
    return spliced(f, f.n - count, count, 0, None)


def marginalized(Filter f, sf_index count):
    """The marginal of all but the first parameters. Spoils f."""
    cdef Arena arena
    f.enter(&arena)
    try:
        if f.form == SF_INFORMATION:
            deficient = not f.has_full_rank(&arena)
            scratch = take(&arena, f.k, sf_work_size(f.whole.n, 5))
            thread = release_gil(f.n, 4 * deficient)
            f.k.filter.marginalize_first(f.whole, count, deficient, f.history(), scratch)
            retake_gil(thread)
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
    cdef sf_filter state = sf_filter(f.form, f.whole, NULL)
    if f.x is not None:
        state.x = cnp.PyArray_DATA(f.x)
    f.enter(&arena)
    try:
        status = f.k.filter.fix_last(state, f.n - count, read_vector(values, f.k, count, "values", &arena),
                              f.history(), &nis, take(&arena, f.k, sf_work_size(f.whole.n, 1)))
    finally:
        f.leave(&arena)
    if status.code != SF_OK:
        raise _errors.contradicting_value(labels[status.row], values[status.row],
                                          f.x[status.column])
    cdef Factor new = spliced(f, f.n - count, count, 0, None)
    new.bound = f.k.triangle.abs_sum(new.whole)
    if isnan(new.bound) or not (new.x is None or are_finite(f.k, cnp.PyArray_DATA(new.x), new.n)):
        raise _errors.overflow("the result of fixing these parameters", f.k.bytes)
    if new.x is not None:
        (<Covariance>new).chi2_now += nis
    return new


def bordered(Factor f, cnp.ndarray column, sf_index index):
    """For R alone: the factor of A with a new last row and column. Errors call it `index`."""
    cdef Arena arena
    cdef Factor new = spliced(f, f.n, 0, 1, None)
    new.enter(&arena)
    try:
        entries = read_vector(column, f.k, new.n, "column", &arena)
        scratch = take(&arena, f.k, sf_work_size(new.n, 5))
        thread = release_gil(f.n, 8)
        f.k.update.clear_dependents(new.whole, f.n, new.history(), scratch)
        status = f.k.update.border(new.whole, entries, new.history(), scratch)
        new.bound = f.k.triangle.abs_sum(new.whole)
        retake_gil(thread)
    finally:
        new.leave(&arena)
    if status.code == SF_INDEFINITE:
        raise _errors.indefinite_insert(index)
    if status.code == SF_INACCURATE:
        _errors.warn_of_dependent_insert(index)
    return new
