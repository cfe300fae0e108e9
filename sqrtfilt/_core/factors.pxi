# A packed triangle that belongs to an object, with what is known of its past.

cdef class Factor:
    """R; or in a subclass, the triangle of a filter. It takes `packed` for its own.

    Its other arguments are the history that tells information from rounding error, which
    docs/formats.md defines.
    """

    cdef readonly cnp.ndarray packed
    cdef cnp.ndarray histories             # peak, removed and blur
    cdef cnp.ndarray x                # the estimate, in the covariance forms; otherwise None
    cdef readonly sf_index removals
    cdef readonly double roundings, depth
    cdef readonly sf_index n          # parameters
    cdef readonly object names
    cdef const sf_kernels *k
    cdef sf_form form
    cdef sf_triangle whole
    cdef double bound                 # on the column norms
    cdef double ceiling               # see has_full_rank
    cdef bint busy

    def __init__(self, packed, *, peak=0, removed=0, blur=0, sf_index removals=0,
                 double roundings=0, double depth=0):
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
        self.histories = np.empty((3, self.n), packed.dtype)
        self.histories[0], self.histories[1], self.histories[2] = peak, removed, blur
        self.removals = removals
        self.roundings = roundings
        self.depth = depth
        self.ceiling = -INFINITY

    cdef void copy_scalars(self, Factor other) noexcept:
        """Take on all of another's state but its arrays."""
        self.k, self.form, self.whole, self.n = other.k, other.form, other.whole, other.n
        self.removals, self.roundings, self.depth = other.removals, other.roundings, other.depth
        self.bound, self.ceiling, self.names = other.bound, other.ceiling, other.names

    cdef void hold(self, cnp.ndarray packed, cnp.ndarray histories, cnp.ndarray x) noexcept:
        self.packed, self.histories, self.x = packed, histories, x
        self.whole = sf_packed(cnp.PyArray_DATA(packed), cnp.PyArray_DIM(histories, 1),
                               self.whole.by_rows)

    def clone(self):
        cdef Arena arena
        cdef Factor twin = type(self).__new__(type(self))
        self.enter(&arena)
        try:
            if 2 * cnp.PyArray_NBYTES(self.packed) > SURELY_FITS:
                _limits.require_memory(2 * self.packed.nbytes, "a factor with its copy")
            twin.copy_scalars(self)
            twin.hold(cnp.PyArray_NewCopy(self.packed, cnp.NPY_CORDER),
                      cnp.PyArray_NewCopy(self.histories, cnp.NPY_CORDER),
                      None if self.x is None else cnp.PyArray_NewCopy(self.x, cnp.NPY_CORDER))
        finally:
            self.leave(&arena)
        return twin

    cdef bint is_small(self) noexcept:
        """Whether can_permute is known to hold, with no look at the triangle."""
        return self.bound < self.k.safe_abs_sum * self.k.epsilon

    cdef inline sf_triangle leading(self) noexcept:
        cdef sf_triangle r = self.whole
        r.n = self.n
        return r

    cdef inline sf_history history(self) noexcept:
        cdef char *histories = cnp.PyArray_BYTES(self.histories)
        cdef sf_index size = self.whole.n * self.k.bytes
        return sf_history(histories, histories + size, histories + 2 * size, self.removals, self.roundings, False)

    cdef inline int enter(self, Arena *arena) except -1:
        """Begin a call that uses the triangle. Kernels run without the GIL, so calls can meet."""
        if self.busy:
            raise RuntimeError(
                "this object is in use by another thread; guard it with a lock, or give each "
                "thread its own copy"
            )
        self.busy = True
        arena_open(arena)
        return 0

    cdef inline void leave(self, Arena *arena) noexcept:
        arena_close(arena)
        self.busy = False

    cdef inline int warn_if_too_deep(self, double sweeps) except -1:
        """Once a sweep moves a pivot by a few units in its last place, errors stop cancelling."""
        if self.depth <= 1 / (16 * self.k.epsilon) < self.depth + sweeps:
            _errors.warn_of_many_updates(self.depth, self.k.bytes)
        return 0

    cdef inline void count_sweeps(self, sf_index sweeps, bint downdate) noexcept:
        self.roundings += sweeps
        self.depth = max(self.depth - sweeps, 0) if downdate else self.depth + sweeps
        self.removals += sweeps if downdate else 0

    cdef inline int apply(self, Change *change, Arena *arena) except -1:
        cdef sf_index sweeps = change.rows.count
        if not change.downdate:
            # Reflectors round the triangle once for many rows. A downdate may not have used them.
            if change.method == SF_AUTO or change.method == SF_HOUSEHOLDER:
                sweeps = (sweeps + 31) // 32
            self.warn_if_too_deep(sweeps)
        if not self.bound + change.total < self.k.safe_abs_sum:
            self.bound = self.k.triangle.abs_sum(self.whole)
        change.history = self.history()
        modify(self.k, self.whole, self.bound, change, arena, self.names)
        self.bound += change.total
        self.count_sweeps(sweeps, change.downdate)
        return 0

    def modify(self, rows, weights, bint downdate, method):
        cdef Change change
        cdef Arena arena
        begin_change(&change, downdate, method)
        self.enter(&arena)
        try:
            rows = read_rows(&change, self.k, self.n, rows, weights, self.packed, &arena)
            self.apply(&change, &arena)
            if downdate:
                self.ceiling = -INFINITY
        finally:
            self.leave(&arena)

    cdef bint has_full_rank(self, Arena *arena) except -1:
        """The test takes O(n^2), but its margin lasts: an update enlarges no column's norm by
        more than it enlarges det R, and makes no variance larger."""
        cdef sf_determinant determinant = self.k.triangle.log_determinant(self.leading())
        if determinant.zeros > 0:
            return False
        cdef double level = determinant.log + log(self.roundings + self.whole.n) / 2, margin
        if level > self.ceiling:
            scratch = take(arena, self.k, sf_work_size(self.whole.n, 5))
            thread = release_gil(self.n, 4)
            margin = self.k.conditioning.rank_margin(self.whole, self.n, self.history(), scratch)
            retake_gil(thread)
            if margin == 0:
                return False
            self.ceiling = level + log(margin)
        return True

    cdef sf_triangle cleared(self, Arena *arena) except *:
        cdef bint deficient
        return cleared_copy(self.k, self.whole, self.n, self.history(), arena, &deficient)

    cdef inline double pivot(self, sf_triangle r, sf_index i) noexcept:
        return number_at(self.k, r.data, i * r.n - i * (i - 1) // 2)

    cdef list dependents(self, Arena *arena):
        if self.has_full_rank(arena):
            return []
        cdef sf_triangle r = self.cleared(arena)
        return [_errors.parameter(i, self.names) for i in range(self.n) if self.pivot(r, i) == 0]

    cdef int require_full_rank(self, Arena *arena) except -1:
        if self.form == SF_INFORMATION and not self.has_full_rank(arena):
            raise _errors.undetermined(self.dependents(arena))
        return 0

    def undetermined(self):
        cdef Arena arena
        self.enter(&arena)
        try:
            return self.dependents(&arena)
        finally:
            self.leave(&arena)

    def logdet(self):
        """log det R'R"""
        cdef Arena arena
        self.enter(&arena)
        try:
            if not self.has_full_rank(&arena):
                return -INFINITY
            return 2 * self.k.triangle.log_determinant(self.leading()).log
        finally:
            self.leave(&arena)

    def solve(self, b):
        """inv(R'R) b"""
        cdef Arena arena
        cdef cnp.ndarray x = copy_columns(b, self.k, self.n)
        self.enter(&arena)
        try:
            self.require_full_rank(&arena)
            scratch = strip_work(None, self.k, self.n, column_count(x), self.packed, &arena)
            solve_in_place(self.k, self.leading(), True, x, scratch)
            solve_in_place(self.k, self.leading(), False, x, scratch)
        finally:
            self.leave(&arena)
        return x

    def covariance(self, cnp.ndarray which):
        """P[which][:, which], for a contiguous int64 array of valid indices."""
        cdef Arena arena
        cdef sf_index count = len(which)
        cdef cnp.ndarray out
        self.enter(&arena)
        try:
            self.require_full_rank(&arena)
            out = _arrays.zero_square(count, dtype_of(self.k))
            space = take(&arena, self.k, sf_covariance_size(self.n, count))
            thread = release_gil(self.n, count)
            status = self.k.triangle.covariance(self.leading(), self.form,
                                       <sf_index *>cnp.PyArray_DATA(which), count,
                                       cnp.PyArray_DATA(out), space)
            retake_gil(thread)
        finally:
            self.leave(&arena)
        check(status, self.k, "the inverse or covariance")
        return out

    def state(self):
        """The constructor's arguments for a copy, all from one moment."""
        cdef Arena arena
        self.enter(&arena)
        try:
            _limits.require_memory(2 * self.packed.nbytes, "a factor with its copy")
            return self.fields()
        finally:
            self.leave(&arena)

    cdef dict fields(self):
        peak, removed, blur = [vector.copy() for vector in self.histories]
        return {"packed": self.packed.copy(), "peak": peak, "removed": removed, "blur": blur,
                "removals": self.removals, "roundings": self.roundings, "depth": self.depth}
