# What filter_inputs.pyx offers to the other modules.
cimport numpy as cnp
from libc.math cimport isnan

from .csrc cimport *
from .native cimport *
from .inputs cimport *


cdef struct Observed:
    sf_rows rows       # a right-hand side that is NaN is missing
    double *variances
    sf_index present
    sf_index *origin   # the caller's number for each row, or NULL if it is the same
    bint combined      # whether rows have been mixed, to decorrelate them
    double sharpness   # a bound on that of the rows; see csrc/stiff/detect.c
    bint stoppable     # as in a Change


cdef object read_observed(Observed *o, const sf_kernels *k, sf_index n, cnp.ndarray H, y, R,
                          predicted, const void *x, Arena *arena)
cdef double log_noise(Observed *o, const sf_kernels *k) noexcept
cdef int read_transition(sf_transition *t, const sf_kernels *k, sf_index n, F, Q, G, offset, x,
                         str noise_argument, bint may_be_infinite, Arena *arena) except -1


cdef inline bint are_observations(H, y, R, predicted, const sf_kernels *k, sf_index n) noexcept:
    """Whether all the arguments are already right."""
    cdef View noise
    if not are_rows(H, k, n):
        return False
    cdef sf_index m = row_count(<cnp.ndarray>H)
    return (are_values(y, m) and view_of(R, m, 2, &noise)
            and (predicted is None or are_values(predicted, m)))


cdef inline sf_index first_exact(Observed *o, const sf_kernels *k) noexcept:
    """The caller's number for a row that is present and has no noise, or -1."""
    cdef sf_index i
    for i in range(o.rows.count):
        if o.variances[i] == 0 and not isnan(number_at(k, o.rows.rhs, i)):
            return i if o.origin == NULL else o.origin[i]
    return -1


cdef inline bint is_transition(F, Q, G, offset, x, sf_index n) noexcept:
    """Whether all the arguments are already right."""
    cdef View v
    cdef sf_index sources = n
    if G is not None:
        if not (view(G, &v) and v.axes > 0 and v.rows == n):
            return False
        sources = v.columns
    return (view_of(F, n, 2, &v) and view_of(Q, sources, 2, &v)
            and (offset is None or (x is None and (view_of(offset, n, 0, &v)
                                                   or are_values(offset, n))))
            and (x is None or are_values(x, n)))
