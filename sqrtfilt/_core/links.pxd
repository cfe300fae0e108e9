# What links.pyx offers to the other modules.
cimport cython
cimport numpy as cnp

from .csrc cimport *
from .native cimport *
from .factors cimport *
from .structure cimport *


@cython.final
cdef class Link:
    cdef readonly Link next
    cdef readonly cnp.ndarray places
    cdef readonly cnp.ndarray numbers  # the shift, gain, noise and error_scale of sf_link
    cdef readonly cnp.ndarray tracked  # the same with their errors, or None
    cdef readonly sf_index after, sources
    cdef readonly sf_index diffuse     # the first so many sources are infinite
    cdef sf_index moved

    cdef sf_link described(self) noexcept
    cdef int hold(self, numbers, sf_index diffuse, sf_index sources) except -1


cdef bint is_followed(Factor f) except -1
cdef int record(Factor f, Link link) except -1
cdef bint read_sources(Factor f, double *w, double *x, Arena *arena) except -1
cdef Link of_time_update(Factor f, sf_transition t, Chosen chosen, Arena *arena)
cdef Link of_forgetting(Factor f, double factor, Arena *arena)
