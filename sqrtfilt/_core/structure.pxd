# What structure.pyx offers to the other modules.
from .csrc cimport *
from .native cimport *
from .filter_inputs cimport *


# The parameters that a time update is given for.
cdef struct Chosen:
    const sf_index *places  # or NULL, for all
    sf_index count, n


cdef int sort_by_first_column(Observed *o, const sf_kernels *k, sf_index n, bint in_place,
                              Arena *arena) except -1
cdef int spread_transition(sf_transition *t, const sf_kernels *k, Chosen chosen,
                           const void *estimate, Arena *arena) except -1
cdef int spread_dynamics(sf_transition *t, sf_matrix f, const sf_kernels *k, Chosen chosen,
                         Arena *arena) except -1
cdef bint find_blocks(sf_transition *t, sf_matrix f, const sf_kernels *k, Chosen chosen,
                      Arena *arena) except -1
