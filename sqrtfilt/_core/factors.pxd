# What factors.pyx offers to the other modules.
cimport numpy as cnp

from .csrc cimport *
from .native cimport *
from .inputs cimport *
from .update cimport *


cdef class Factor:
    cdef readonly cnp.ndarray packed
    cdef cnp.ndarray histories        # the three vectors of sf_history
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

    cdef void copy_scalars(self, Factor other) noexcept
    cdef void hold(self, cnp.ndarray packed, cnp.ndarray histories, cnp.ndarray x) noexcept
    cdef bint is_small(self) noexcept
    cdef void finish_permute(self, void *scratch) noexcept
    cdef void add_bounds(self, Factor block) noexcept
    cdef int warn_if_too_deep(self, double sweeps) except -1
    cdef bint has_full_rank(self, Arena *arena) except -1
    cdef sf_triangle cleared(self, Arena *arena) except *
    cdef list dependents(self, Arena *arena)
    cdef int require_full_rank(self, Arena *arena) except -1
    cdef dict fields(self)

    cdef inline sf_triangle leading(self) noexcept:
        cdef sf_triangle r = self.whole
        r.n = self.n
        return r

    cdef inline sf_history history(self) noexcept:
        cdef char *histories = cnp.PyArray_BYTES(self.histories)
        cdef sf_index size = self.whole.n * self.k.bytes
        return sf_history(histories, histories + size, histories + 2 * size, self.removals,
                          self.roundings, False)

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

    cdef inline void count_sweeps(self, sf_index sweeps, bint downdate) noexcept:
        self.roundings += sweeps
        self.depth = max(self.depth - sweeps, 0) if downdate else self.depth + sweeps
        self.removals += sweeps if downdate else 0

    cdef inline int apply(self, Change *change, Arena *arena) except -1:
        cdef sf_index sweeps = change.rows.count
        if not change.downdate:
            # Reflectors round the triangle once for many rows. A downdate may not have used them.
            if change.method == SF_AUTO or change.method == SF_HOUSEHOLDER:
                sweeps = (sweeps + SF_ROWS_A_ROUNDING - 1) // SF_ROWS_A_ROUNDING
            self.warn_if_too_deep(sweeps)
        if not self.bound + change.total < self.k.safe_abs_sum:
            self.bound = self.k.triangle.abs_sum(self.whole)
        change.history = self.history()
        modify(self.k, self.whole, self.bound, change, arena, self.names)
        self.bound += change.total
        self.count_sweeps(sweeps, change.downdate)
        return 0

    cdef inline double pivot(self, sf_triangle r, sf_index i) noexcept:
        return number_at(self.k, r.data, i * r.n - i * (i - 1) // 2)


cdef Factor spliced(Factor f, sf_index start, sf_index removed, sf_index added, Factor block)
