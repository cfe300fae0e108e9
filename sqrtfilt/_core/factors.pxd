# What factors.pyx offers to the other modules.
cimport numpy as cnp

from .csrc cimport *
from .native cimport *
from .inputs cimport *
from .update cimport *


cdef enum:
    ROWS_A_SWEEP = 3  # rows that reflectors take in the time of one sweep


cdef class Factor:
    cdef readonly cnp.ndarray packed
    cdef cnp.ndarray histories        # the three vectors of sf_history, and the drift
    cdef cnp.ndarray x                # the estimate, in the covariance forms; otherwise None
    cdef readonly sf_index removals
    cdef readonly double roundings, depth
    cdef sf_depletion depletion
    cdef readonly sf_index n          # parameters
    cdef readonly object names
    cdef const sf_kernels *k
    cdef sf_form form
    cdef sf_triangle whole
    cdef double bound                 # on the column norms
    cdef double ceiling               # see has_full_rank
    cdef readonly object tracked      # while a filter is stiff, its TrackedFactor; otherwise None
    cdef public object trail          # a weak reference to the Trail of its smoothers, or None
    cdef double spread                # a bound on the heaviest row of R over its lightest
    cdef cnp.ndarray sizes            # room for those of pivot_spread
    cdef bint has_sizes               # whether it holds them, or bounds on them
    cdef PyThreadState *writer        # the thread whose call may change it, or NULL
    cdef readonly sf_index changes    # how many such calls have ended
    cdef int readers, forks           # calls that only read it; FORKS when the last call began
    cdef bint is_retired              # whether another has taken its place
    cdef bint is_draft                # see `draft`
    cdef bint drifted                 # too far, which the next change must report

    cdef void copy_scalars(self, Factor other) noexcept
    cdef void hold(self, cnp.ndarray packed, cnp.ndarray histories, cnp.ndarray x) noexcept
    cdef int hold_new(self, sf_index order, bint has_estimate, bint clear) except -1
    cpdef int require_names(self, names) except -1
    cdef Factor drafted(self)
    cdef int take_draft(self, Factor draft) except -1
    cdef int warn_if_lost(self, double share) except -1
    cdef int adopt(self, tracked, double chi2=*) except -1
    cdef bint is_small(self) noexcept
    cdef object tracked_to_permute(self, Arena *arena)
    cdef void finish_permute(self, void *scratch) noexcept
    cdef void add_bounds(self, Factor block) noexcept
    cdef int warn_if_too_deep(self, double sweeps) except -1
    cdef int warn_of_drift(self) except -1
    cdef double level(self, sf_determinant det) noexcept
    cdef int warn_if_nearly_singular(self, Arena *arena) except -1
    cdef bint has_full_rank(self, Arena *arena) except -1
    cdef sf_triangle cleared(self, Arena *arena) except *
    cdef list dependents(self, Arena *arena)
    cdef int require_full_rank(self, Arena *arena) except -1
    cdef sf_triangle readable(self, sf_form *form, Arena *arena) except *
    cdef dict fields(self)

    cdef inline sf_triangle leading(self) noexcept:
        cdef sf_triangle r = self.whole
        r.n = self.n
        return r

    cdef inline sf_history history(self) noexcept:
        cdef char *histories = cnp.PyArray_BYTES(self.histories)
        cdef sf_index size = self.whole.n * self.k.bytes
        return sf_history(histories, histories + size, histories + 2 * size, self.removals,
                          self.roundings, False, &self.depletion)

    cdef inline void *drift(self) noexcept:
        return cnp.PyArray_GETPTR2(self.histories, 3, 0)

    cdef inline int enter(self, Arena *arena) except -1:
        """Begin a call that changes the triangle. Kernels run without the GIL, so calls can meet.
        Readers from before a fork are not in this process."""
        if self.writer != NULL or self.is_retired or (self.readers > 0 and self.forks == FORKS):
            refuse_overlap()
        self.writer, self.readers, self.forks = PyThreadState_Get(), 0, FORKS
        arena_open(arena)
        return 0

    cdef inline void leave(self, Arena *arena) noexcept:
        arena_close(arena)
        self.writer = NULL
        self.changes += 1

    cdef inline int enter_reading(self, Arena *arena) except -1:
        """Begin a call that only reads. On the writer's own thread it comes from a handler of a
        signal or a warning, and those run only while the object is whole."""
        if self.writer != NULL and (self.writer != PyThreadState_Get() or self.forks != FORKS):
            refuse_overlap()
        self.readers = self.readers + 1 if self.forks == FORKS else 1
        self.forks = FORKS
        arena_open(arena)
        return 0

    cdef inline void leave_reading(self, Arena *arena) noexcept:
        arena_close(arena)
        self.readers -= self.readers > 0

    cdef inline Factor draft(self, double sweeps):
        """What to make a change of that many sweeps in, and then `commit`. If it is long, that is a
        copy which Ctrl-C can abandon. A short one, or one as quick as a copy, is made in place."""
        cdef double longest = 1.4e9  # products in sweeps, which take some tenths of a second
        if sweeps > 4 and sweeps * (self.n + 16.0) * (self.n + 16.0) > longest:
            return self.drafted()
        return self

    cdef inline int commit(self, Factor draft) except -1:
        return 0 if draft is self else self.take_draft(draft)

    cdef inline void count_sweeps(self, sf_index sweeps, bint downdate) noexcept:
        self.roundings += sweeps
        self.depth = max(self.depth - sweeps, 0) if downdate else self.depth + sweeps
        self.removals += sweeps if downdate else 0

    cdef inline int apply(self, Change *change, Arena *arena, sf_index number=0) except -1:
        """`number` must count the sweeps or rows so far, if `roundings` does not."""
        cdef sf_index sweeps = change.rows.count
        cdef void *audit = NULL
        if self.drifted:
            self.warn_of_drift()
        if not change.downdate:
            # Reflectors round the triangle once for many rows. A downdate may not have used them.
            if change.method == SF_AUTO or change.method == SF_HOUSEHOLDER:
                sweeps = (sweeps + SF_ROWS_A_ROUNDING - 1) // SF_ROWS_A_ROUNDING
            self.warn_if_too_deep(sweeps)
        if not self.bound + change.total < self.k.safe_abs_sum:
            self.bound = self.k.triangle.abs_sum(self.whole)
        change.history, change.stoppable = self.history(), self.is_draft
        if change.rows.count <= SF_ROWS_A_ROUNDING and sf_audit_is_due(
                number or <sf_index>min(self.roundings, 1e18), self.k.epsilon):
            audit = take(arena, self.k, sf_work_size(self.n, 2))
            self.k.conditioning.begin_audit(self.leading(), change.rows, change.downdate, audit)
        modify(self.k, self.whole, self.bound, change, arena, self.names)
        if audit != NULL:
            self.drifted = self.k.conditioning.end_audit(self.leading(), self.drift(), audit)
        self.bound += change.total
        self.count_sweeps(sweeps, change.downdate)
        return 0

    cdef inline double pivot(self, sf_triangle r, sf_index i) noexcept:
        return number_at(self.k, r.data, i * r.n - i * (i - 1) // 2)


cdef int refuse_overlap() except -1
cdef Factor spliced(Factor f, sf_index start, sf_index removed, sf_index added, Factor block)
