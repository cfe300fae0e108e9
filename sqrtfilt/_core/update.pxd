# What update.pyx offers to the other modules.
cimport numpy as cnp

from .csrc cimport *
from .native cimport *


cdef struct Change:
    sf_rows rows
    double total       # of the rows
    bint downdate
    bint deficient     # the factor is known to be
    bint has_inverse   # and so must not be treated as singular
    bint stoppable     # since the factor is a copy, which can be thrown away
    sf_method method
    sf_history history
    void *work         # the caller's scratch, or NULL
    double residual    # the result, where the rows have a right-hand side


cdef str AUTO

cdef int begin_change(Change *change, bint downdate, method) except -1
cdef object read_rows(Change *change, const sf_kernels *k, sf_index n, rows, weights,
                      cnp.ndarray target, Arena *arena)
cdef int refuse_or_warn(sf_status status, sf_index n, names) except -1
cdef sf_triangle cleared_copy(const sf_kernels *k, sf_triangle r, sf_index count,
                              sf_history history, Arena *arena, bint *deficient) except *
cdef int modify_in_range(const sf_kernels *k, sf_triangle r, Change *change, Arena *arena,
                         names) except -1
cdef int modify_near_overflow(const sf_kernels *k, sf_triangle r, Change *change, Arena *arena,
                              names) except -1


cdef inline int modify(const sf_kernels *k, sf_triangle r, double bound, Change *change,
                       Arena *arena, names) except -1:
    """Make the change, or raise and leave r as it was. No column norm of r exceeds `bound`."""
    if bound + change.total < k.safe_abs_sum:
        return modify_in_range(k, r, change, arena, names)
    return modify_near_overflow(k, r, change, arena, names)
