"""A packed triangle that belongs to an object, with what is known of its past.

Of the functions that change its parameters, only `permute` changes the object that it is given.
The others return a new one, so that a failure leaves the old.

Every call on a factor that threads can share is a critical section. Where there is no GIL, that is
a lock of the factor's own, which is released where the GIL would be."""
cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, exp, fabs, hypot, log, sqrt
from libc.string cimport memcpy, memset

from .csrc cimport *
from .native cimport *
from .interrupts cimport *
from .inputs cimport *
from .triangle cimport *
from .update cimport *
from .permute cimport *

import numpy as np
from sqrtfilt import _errors
from sqrtfilt._inputs import arrays, limits

cnp.import_array()

cdef double MOST_LOST_SHARE = 1e-6  # of a tracked pivot, by its cautious samples of error
cdef sf_index HUGE_PAGES = 1 << 19  # NumPy asks for them from this many numbers, and malloc never


cdef int refuse_overlap() except -1:
    raise RuntimeError(
        "this object is in use by another thread, or by the call that a signal interrupted, and "
        "one of the two calls changes it; guard it with a lock, or give each thread its own copy"
    )


cdef class Factor:
    """R; or in a subclass, the triangle of a filter. It takes `packed` for its own.

    Its other arguments are the history that tells information from rounding error, which
    docs/reference/formats.md defines.
    """

    def __init__(self, packed, *, peak=0, removed=0, blur=0, drift=0, sf_index removals=0,
                 double roundings=0, double depth=0, double depletion=0):
        self.k = open_packed(packed, "packed", self.form == SF_INFORMATION, True, &self.whole)
        self.bound = checked_abs_sum(self.k, self.whole, packed, "packed")
        if self.form == SF_INFORMATION:
            self.k.triangle.make_pivots_positive(self.whole)
        elif self.form == SF_ROOT:
            self.k.triangle.make_columns_positive(self.whole)
        else:
            require_weights(self.k, self.whole, "packed")
        self.packed = packed
        self.n = self.whole.n
        self.histories = np.empty((4, self.n), packed.dtype)
        self.histories[0], self.histories[1], self.histories[2] = peak, removed, blur
        self.histories[3] = drift
        self.removals = removals
        self.roundings = roundings
        self.depth = depth
        self.depletion = sf_depletion(depletion, 0)
        self.ceiling, self.spread = -INFINITY, 1

    cdef void copy_scalars(self, Factor other) noexcept:
        """Take on all of another's state but its arrays."""
        self.k, self.form, self.whole, self.n = other.k, other.form, other.whole, other.n
        self.removals, self.roundings, self.depth = other.removals, other.roundings, other.depth
        self.bound, self.ceiling, self.names = other.bound, other.ceiling, other.names
        self.depletion = sf_depletion(other.depletion.total, 0)
        self.tracked, self.spread, self.has_sizes = other.tracked, other.spread, False
        self.drifted = other.drifted

    cdef void hold(self, cnp.ndarray packed, cnp.ndarray histories, cnp.ndarray x) noexcept:
        self.packed, self.histories, self.x = packed, histories, x
        self.whole = sf_packed(cnp.PyArray_DATA(packed), cnp.PyArray_DIM(histories, 1),
                               self.whole.by_rows)

    cdef int hold_new(self, sf_index order, bint has_estimate, bint clear) except -1:
        """Arrays of zeros; but unless `clear`, the triangle may hold anything."""
        cdef cnp.npy_intp shape[3]
        shape[0], shape[1], shape[2] = 4, order, order * (order + 1) // 2
        cdef int kind = type_of(self.k)
        self.hold(cnp.PyArray_EMPTY(1, shape + 2, kind, 0) if 8 * shape[2] < SURELY_FITS
                  else arrays.zero_triangle(order, dtype_of(self.k)),
                  cnp.PyArray_ZEROS(2, shape, kind, 0),
                  cnp.PyArray_ZEROS(1, shape + 1, kind, 0) if has_estimate else None)
        if clear and 8 * shape[2] < SURELY_FITS:
            memset(self.whole.data, 0, shape[2] * self.k.bytes)
        return 0

    cdef int warn_if_lost(self, double share) except -1:
        if share > max(sqrt(self.k.epsilon), MOST_LOST_SHARE):
            _errors.warn_of_stiff_errors(self.k.bytes)
        return 0

    cdef int adopt(self, tracked, double chi2=0) except -1:
        """Become this TrackedFactor, or raise. The triangle shows its values; and once it is plain,
        they are all that is kept."""
        tracked = tracked.settled()
        self.warn_if_lost(tracked.lost_share())
        values, x = tracked.values()
        cdef cnp.ndarray packed = values
        if self.form == SF_UD:
            spare = new_space(sf_work_size(self.n, 1))
            DOUBLES.filter.change_form(sf_packed(data_of(packed), self.n, False), True,
                                       data_of(spare))
        packed = arrays.narrowed(packed, dtype_of(self.k), "the new factor")
        x = x if x is None else arrays.narrowed(x, dtype_of(self.k), "the new estimate")
        cdef double spread = tracked.spread(chi2)
        memcpy(self.whole.data, data_of(packed), cnp.PyArray_NBYTES(packed))
        memset(data_of(self.histories), 0, cnp.PyArray_NBYTES(self.histories))
        self.tracked, self.spread = (tracked, 1) if spread == INFINITY else (None, spread)
        if x is not None:
            self.x[:] = x
        self.bound = self.k.triangle.abs_sum(self.whole)
        self.roundings, self.ceiling, self.has_sizes = self.whole.n, -INFINITY, False
        self.depletion, self.drifted = sf_depletion(0, 0), False
        return 0

    def present(self):
        """Begins a call in several steps. Returns the factor, and its count of changes."""
        return self, self.changes

    @cython.critical_section
    def require_unchanged(self, sf_index changes):
        """Ends a reading in several steps, which began at that count of `changes`."""
        cdef Arena arena
        self.enter_reading(&arena)
        self.leave_reading(&arena)
        if self.changes != changes:
            refuse_overlap()

    cpdef int require_names(self, names) except -1:
        """Ends the use of places that were found by these names, if any. Each change of the order
        or of the names makes a new tuple of them."""
        return 0 if names is None or names is self.names else refuse_overlap()

    @cython.critical_section
    def exclusively(self, call, argument):
        """Runs call(self, argument) as if it were a change, so that no other can overlap it."""
        cdef Arena arena
        self.enter(&arena)
        try:
            call(self, argument)
        finally:
            self.leave(&arena)

    @cython.critical_section
    def clone(self):
        cdef Arena arena
        cdef Factor twin = type(self).__new__(type(self))
        self.enter_reading(&arena)
        try:
            if 2 * cnp.PyArray_NBYTES(self.packed) > SURELY_FITS:
                limits.require_memory(2 * self.packed.nbytes, "a factor with its copy")
            twin.copy_scalars(self)
            twin.hold(cnp.PyArray_NewCopy(self.packed, cnp.NPY_CORDER),
                      cnp.PyArray_NewCopy(self.histories, cnp.NPY_CORDER),
                      None if self.x is None else cnp.PyArray_NewCopy(self.x, cnp.NPY_CORDER))
        finally:
            self.leave_reading(&arena)
        return twin

    cdef Factor drafted(self):
        cdef Factor draft = self.clone()
        draft.is_draft = True
        return draft

    cdef int take_draft(self, Factor draft) except -1:
        """Take on the state of a draft, unless Ctrl-C has come."""
        raise_if(run_signal_handlers() != 0)
        cdef sf_triangle own = self.whole
        self.k.triangle.copy(own, draft.whole)
        self.copy_scalars(draft)
        self.hold(self.packed, draft.histories, draft.x)
        return 0

    cdef bint is_small(self) noexcept:
        """Whether can_permute is known to hold, with no look at the triangle."""
        return self.bound < self.k.safe_abs_sum * self.k.epsilon

    cdef object tracked_to_permute(self, Arena *arena):
        """Its TrackedFactor, if the usual kernels must not reorder it."""
        return self.tracked

    cdef void finish_permute(self, void *scratch) noexcept:
        """Whatever else a form needs once its parameters have been reordered."""

    cdef void add_bounds(self, Factor block) noexcept:
        """Allow for the entries of a block that has been copied in."""
        self.bound += block.bound

    cdef int warn_if_too_deep(self, double sweeps) except -1:
        """Once a sweep moves a pivot by a few units in its last place, errors stop cancelling."""
        if self.depth <= 1 / (16 * self.k.epsilon) < self.depth + sweeps:
            _errors.warn_of_many_updates(self.depth, self.k.bytes)
        return 0

    cdef int warn_of_drift(self) except -1:
        """One warning settles the account, so another takes as much loss again."""
        _errors.warn_of_slight_steps(self.k.bytes)
        memset(self.drift(), 0, self.whole.n * self.k.bytes)
        self.drifted = False
        return 0

    @cython.critical_section
    def modify(self, rows, weights, bint downdate, method):
        cdef Change change
        cdef Arena arena
        begin_change(&change, downdate, method)
        self.enter(&arena)
        try:
            rows = read_rows(&change, self.k, self.n, rows, weights, self.packed, &arena)
            blocked = change.method == SF_AUTO or change.method == SF_HOUSEHOLDER
            draft = self.draft(change.rows.count // (ROWS_A_SWEEP if blocked else 1))
            draft.apply(&change, &arena)
            self.commit(draft)
            if downdate:
                self.ceiling = -INFINITY
        finally:
            self.leave(&arena)

    cdef double level(self, sf_determinant det) noexcept:
        return det.log + log(self.roundings + self.whole.n) / 2

    cdef bint has_full_rank(self, Arena *arena) except -1:
        """The test takes O(n^2), but its margin lasts: an update enlarges no column's norm by
        more than it enlarges det R, and makes no variance larger."""
        cdef sf_determinant det = self.k.triangle.log_determinant(self.leading())
        if det.zeros > 0 or self.tracked is not None:
            return det.zeros == 0
        cdef double level = self.level(det), margin
        if level > self.ceiling:
            scratch = take(arena, self.k, sf_work_size(self.whole.n, 5))
            thread = begin_stoppable(self.n, self.n, True)
            margin = self.k.conditioning.rank_margin(self.whole, self.n, self.history(), scratch)
            end_stoppable(thread)
            if margin == 0:
                return False
            self.ceiling = level + log(margin)
        return True

    cdef sf_triangle cleared(self, Arena *arena) except *:
        cdef bint deficient
        if self.tracked is not None:
            return self.whole
        return cleared_copy(self.k, self.whole, self.n, self.history(), arena, &deficient)

    cdef list dependents(self, Arena *arena):
        if self.has_full_rank(arena):
            return []
        cdef sf_triangle r = self.cleared(arena)
        return [_errors.parameter(i, self.names) for i in range(self.n) if self.pivot(r, i) == 0]

    cdef int require_full_rank(self, Arena *arena) except -1:
        if self.form == SF_INFORMATION and not self.has_full_rank(arena):
            raise _errors.undetermined(self.dependents(arena))
        if self.form == SF_INFORMATION and self.tracked is not None:
            self.warn_if_lost(self.tracked.pivot_share())
        return 0

    cdef int warn_if_nearly_singular(self, Arena *arena) except -1:
        """Of an R of full rank that rows have changed. Only a filter tracks its light rows."""
        if type(self) is not Factor or self.roundings == 0:
            return 0
        cdef double least = (self.level(self.k.triangle.log_determinant(self.leading()))
                             - log(self.k.epsilon) / 3)
        if self.ceiling < least:
            self.ceiling = -INFINITY
            self.has_full_rank(arena)
        if self.ceiling < least:
            _errors.warn_of_nearly_singular()
        return 0

    cdef sf_triangle readable(self, sf_form *form, Arena *arena) except *:
        """A triangle to read P from. A stiff R needs its errors in order to be inverted."""
        self.require_full_rank(arena)
        form[0] = self.form
        if self.tracked is None or self.form != SF_INFORMATION:
            return self.leading()
        cdef cnp.ndarray root = arrays.narrowed(self.tracked.sources().values()[0],
                                                dtype_of(self.k), "a standard deviation")
        form[0] = SF_ROOT
        return sf_packed(memcpy(take(arena, self.k, len(root)), data_of(root), root.nbytes),
                         self.n, False)

    @cython.critical_section
    def undetermined(self):
        cdef Arena arena
        self.enter_reading(&arena)
        try:
            return self.dependents(&arena)
        finally:
            self.leave_reading(&arena)

    @cython.critical_section
    def logdet(self):
        """log det R'R"""
        cdef Arena arena
        self.enter_reading(&arena)
        try:
            if not self.has_full_rank(&arena):
                return -INFINITY
            return 2 * self.k.triangle.log_determinant(self.leading()).log
        finally:
            self.leave_reading(&arena)

    @cython.critical_section
    def solve(self, b):
        """inv(R'R) b"""
        cdef Arena arena
        cdef cnp.ndarray x = copy_columns(b, self.k, self.n)
        cdef sf_index count = column_count(x)
        self.enter_reading(&arena)
        try:
            self.require_full_rank(&arena)
            self.warn_if_nearly_singular(&arena)
            scratch = take(&arena, self.k, sf_panel_size(self.n, count) if count > 1
                           else sf_work_size(self.n, 1))
            r = self.leading()
            thread = begin_stoppable(self.n, count, True)
            status = self.k.triangle.solve_by_panels(r, True, cnp.PyArray_DATA(x), count, scratch)
            if status.code == SF_OK:
                status = self.k.triangle.solve_by_panels(r, False, cnp.PyArray_DATA(x), count,
                                                         scratch)
            end_stoppable(thread)
        finally:
            self.leave_reading(&arena)
        check(status, self.k, "the solution")
        return x

    @cython.critical_section
    def covariance(self, cnp.ndarray which):
        """P[which][:, which], for a contiguous int64 array of valid indices."""
        cdef Arena arena
        cdef sf_index count = len(which)
        cdef cnp.ndarray out
        cdef sf_form form
        self.enter_reading(&arena)
        try:
            r = self.readable(&form, &arena)
            self.warn_if_nearly_singular(&arena)
            out = arrays.zero_square(count, dtype_of(self.k))
            size = sf_covariance_size(self.n, count)
            large = new_space(size * self.k.bytes // 8 + 1) if size > HUGE_PAGES else None
            space = take(&arena, self.k, size) if large is None else data_of(large)
            thread = begin_stoppable(self.n, count, True)
            status = self.k.triangle.covariance(r, form, <sf_index *>cnp.PyArray_DATA(which), count,
                                                cnp.PyArray_DATA(out), space)
            end_stoppable(thread)
        finally:
            self.leave_reading(&arena)
        check(status, self.k, "the inverse or covariance")
        return out

    @cython.critical_section
    def state(self):
        """The constructor's arguments for a copy, all from one moment."""
        cdef Arena arena
        self.enter_reading(&arena)
        try:
            limits.require_memory(2 * self.packed.nbytes, "a factor with its copy")
            return self.fields()
        finally:
            self.leave_reading(&arena)

    cdef dict fields(self):
        peak, removed, blur, drift = [vector.copy() for vector in self.histories]
        return {"packed": self.packed.copy(), "peak": peak, "removed": removed, "blur": blur,
                "removals": self.removals, "roundings": self.roundings, "depth": self.depth,
                "drift": drift, "depletion": self.depletion.total}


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


cdef void carry_drift(Factor f, const Order *order, const double *old_pivots) noexcept:
    """Likewise, a parameter's drift stays the same share of its pivot."""
    cdef double drift, old, new
    cdef sf_index i
    for i in range(order.start, order.end):
        drift = number_at(f.k, f.drift(), i)
        if drift == 0:
            continue
        old, new = old_pivots[order.indices[i]], pivot_of(f, i)
        if f.form != SF_INFORMATION:
            old, new = (sqrt(new), sqrt(old)) if f.form == SF_UD else (new, old)
        set_number(f.k, f.drift(), i, drift / old * new if old > 0 else 0)


cdef int rearrange(Factor f, const Order *moves, Arena *arena) except -1:
    cdef sf_index i
    names = f.names
    if names is not None:
        names = tuple([(<tuple>names)[moves.indices[i]] for i in range(f.n)])
    tracked = f.tracked_to_permute(arena)
    if tracked is not None:
        f.adopt(tracked.reordered([moves.indices[i] for i in range(f.n)]))
        f.names = names
        return 0
    f.has_sizes = False
    pivots = <double *>take(arena, DOUBLES, 2 * f.n)
    for i in range(moves.start, moves.end):
        pivots[i] = pivot_of(f, i)
    in_range = f.is_small() or f.k.permute.can_permute(f.whole, f.form, moves.start, moves.end)
    scratch = take(arena, f.k, sf_work_size(f.whole.n, 1))
    reorder(f.k, f.whole, f.form, moves, SF_AUTO, in_range, f.is_draft, scratch, arena)
    f.names = names
    # On average, a row has met as many others as a parameter has moved places.
    for i in range(moves.start, moves.end):
        f.roundings += fabs(moves.indices[i] - i) / (moves.end - moves.start)
    for i in range(4):
        reorder_vector(f.k, cnp.PyArray_GETPTR2(f.histories, i, 0), moves, pivots + f.n)
    if f.x is not None:
        reorder_vector(f.k, cnp.PyArray_DATA(f.x), moves, pivots + f.n)
    f.finish_permute(scratch)
    carry_peaks(f, moves, pivots)
    carry_drift(f, moves, pivots)
    return 0


@cython.critical_section
def replace(Factor old, sf_index changes, Factor new, owner, str attribute):
    """Put `new` in the place of `old`, from which it has been made since that count of `changes`.
    A change that another thread has made to `old`, or is about to make, would be lost."""
    if new is not old:
        if old.writer != NULL or old.changes != changes or old.is_retired:
            refuse_overlap()
        old.is_retired = True
        setattr(owner, attribute, new)


@cython.critical_section
def permute(Factor f, order):
    cdef Order moves
    cdef Arena arena
    cdef sf_index i, distance = 0
    f.enter(&arena)
    try:
        read_order(&moves, order, f.n, False, f.names, &arena)
        for i in range(moves.start, moves.end):
            distance += max(moves.indices[i] - i, 0)
        # It takes at least a rotation for each place that a parameter moves forward.
        draft = f.draft(distance / (ROWS_A_SWEEP * <double>f.n))
        rearrange(draft, &moves, &arena)
        f.commit(draft)
    finally:
        f.leave(&arena)


# Neighbouring parameters, and where they go.
cdef struct Piece:
    sf_index old, new, count


cdef void copy_pieces(Factor to, Factor source, Piece first, Piece second) noexcept:
    """Copy all that concerns two pieces, of which the first comes first in both triangles."""
    cdef Piece pieces[2]
    cdef Piece lines, other
    cdef sf_index size = to.k.bytes, p, i, skip
    cdef sf_triangle new = to.whole, old = source.whole
    pieces[0], pieces[1] = first, second
    for p in range(2):
        lines, other = pieces[p], pieces[1 - p]
        for i in range(4 * (lines.count > 0)):
            memcpy(cnp.PyArray_GETPTR2(to.histories, i, lines.new),
                   cnp.PyArray_GETPTR2(source.histories, i, lines.old), lines.count * size)
        if to.x is not None:
            memcpy(cnp.PyArray_GETPTR1(to.x, lines.new), cnp.PyArray_GETPTR1(source.x, lines.old),
                   lines.count * size)
        for i in range(lines.count):
            skip = i * new.by_rows
            memcpy(address(new, lines.new + i, lines.new + skip, size),
                   address(old, lines.old + i, lines.old + skip, size),
                   (lines.count - i if new.by_rows else i + 1) * size)
        for i in range(lines.count if other.count > 0 and p != new.by_rows else 0):
            memcpy(address(new, lines.new + i, other.new, size),
                   address(old, lines.old + i, other.old, size), other.count * size)


cdef inline char *address(sf_triangle t, sf_index line, sf_index index, sf_index size) noexcept:
    return <char *>t.data + (line * t.stride + t.growth * (line * (line - 1) >> 1) + index) * size


cdef Factor spliced(Factor f, sf_index start, sf_index removed, sf_index added, Factor block):
    """f with `added` parameters in place of `removed`, from `start`. The new ones are those of
    `block`; or if that is None, they have no names, and their part of the triangle is not set."""
    cdef Arena arena
    cdef sf_index order = f.whole.n - removed + added, end = start + removed
    cdef Factor new = type(f).__new__(type(f))
    if f.n - removed + added > MOST_PARAMETERS:
        limits.require_order(f.n - removed + added)
    f.enter_reading(&arena)
    try:
        new.copy_scalars(f)
        new.hold_new(order, f.x is not None, block is not None)
        new.n, new.ceiling = f.n - removed + added, -INFINITY
        if block is not None:
            copy_pieces(new, block, Piece(0, start, added),
                        Piece(added, new.n, block.whole.n - added))
            new.add_bounds(block)
        copy_pieces(new, f, Piece(0, 0, start), Piece(end, start + added, f.whole.n - end))
        if f.names is not None:
            new.names = f.names[:start] + (() if block is None else block.names) + f.names[end:]
    finally:
        f.leave_reading(&arena)
    return new


@cython.critical_section
def without_last(Factor f, sf_index count):
    """For R alone: the factor of A without its last rows and columns. Its rank is as sure."""
    cdef Factor new = spliced(f, f.n - count, count, 0, None)
    if f.ceiling > -INFINITY:
        new.ceiling = f.ceiling - log_last_pivots(f, count)
    return new


cdef double log_last_pivots(Factor f, sf_index count) noexcept:
    """What they add to `level`; or infinity, if one is zero."""
    cdef double total = log((f.roundings + f.n) / (f.roundings + f.n - count)) / 2
    cdef sf_index i
    for i in range(f.n - count, f.n):
        total += log(f.pivot(f.whole, i))
    return total if total > -INFINITY else INFINITY


@cython.critical_section
def bordered(Factor f, column, sf_index index):
    """For R alone: the factor of A with a new last row and column. Errors call it `index`."""
    cdef Arena arena
    if not are_rows(column, f.k, f.n + 1) or cnp.PyArray_NDIM(<cnp.ndarray>column) != 1:
        column = arrays.as_vector(column, "column", f.n + 1, dtype_of(f.k))
    cdef Factor new = spliced(f, f.n, 0, 1, None)
    cdef double margin = 0, own
    cdef sf_index n = f.n, i
    for i in range(n + 1):
        set_number(f.k, address(new.whole, i, n, f.k.bytes), 0, 0)
    f.enter_reading(&arena)
    try:
        entries = read_vector(column, f.k, new.n, "column", &arena)
        scratch = take(&arena, f.k, sf_work_size(new.n, 5))
        # The margin of the rank test carries over, so a run of insertions need not repeat it.
        det = f.k.triangle.log_determinant(f.whole)
        if det.zeros == 0 and (f.level(det) <= f.ceiling or f.has_full_rank(&arena)):
            margin = exp(f.ceiling - f.level(det))
            margin *= sqrt((f.roundings + n) / (f.roundings + n + 1))
        thread = begin_stoppable(n, n, True)
        if margin == 0:
            f.k.update.clear_dependents(new.whole, n, new.history(), scratch)
        status = f.k.update.border(new.whole, entries, new.history(), &own, scratch)
        end_stoppable(thread)
        new.bound += sqrt(n + 1) * sqrt(fabs(number_at(f.k, entries, n)))
        if margin == 0 or not new.bound < f.k.safe_abs_sum * f.k.epsilon:
            new.bound = f.k.triangle.abs_sum(new.whole)
        if margin > 0 and own > 0:
            new.ceiling = (f.level(det) + log_last_pivots(new, 1)
                           - log(hypot(1 / margin, 1 / own)))
    finally:
        f.leave_reading(&arena)
    if status.code == SF_INDEFINITE:
        raise _errors.indefinite_insert(index)
    if status.code == SF_INACCURATE:
        _errors.warn_of_dependent_insert(index)
    return new
