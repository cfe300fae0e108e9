# What covariance.pyx offers to the other modules.
cimport cython

from .csrc cimport *
from .native cimport *
from .filter_inputs cimport *
from .filters cimport *


@cython.final
cdef class Covariance(Filter):
    cdef double chi2_now, chi2_peak  # chi2, and its peak
    cdef double trace                  # at least that of P
    cdef bint is_nothing  # see factor_into

    cdef bint is_block(self, Observed *o) noexcept
    cdef bint keeps_exact_states(self, sf_triangle new, sf_transition t, Arena *arena) except -1
