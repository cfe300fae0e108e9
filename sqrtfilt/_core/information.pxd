# What information.pyx offers to the other modules.
cimport cython

from .csrc cimport *
from .native cimport *
from .filter_inputs cimport *
from .filters cimport *


@cython.final
cdef class Information(Filter):
    cdef double chain  # while it has `sizes`: a bound on its chained_spread
    cdef bint regular  # whether that covers every pivot, and all the errors that it has

    cdef bint is_chained(self) noexcept
    cdef int whiten(self, Observed *o, R, Arena *arena) except -1
    cdef bint nearly_exact(self, sf_rows rows, double e) noexcept
    cdef bint is_nearly_exact(self) noexcept
    cdef bint has_light_rows(self, sf_triangle r, const void *sizes) noexcept
    cdef double spread_with(self, sf_rows rows, void *sizes, double *chain) except -1
    cdef bint forgets_states(self, sf_transition t) noexcept
    cdef double dynamics_spread(self, sf_transition t) noexcept
    cdef double noise_spread(self, sf_transition t, Arena *arena) except -1
