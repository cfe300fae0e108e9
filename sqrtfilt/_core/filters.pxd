# What filters.pyx offers to the other modules.
from .csrc cimport *
from .native cimport *
from .factors cimport *
from .filter_inputs cimport *
from .structure cimport *


# What observations say of the model, given everything else.
cdef struct Likelihood:
    sf_index used
    double nis, log_det  # of the innovation, and of its covariance
    bint stiff


cdef class Filter(Factor):
    cdef public sf_index nobs

    cdef int find_estimate(self, void *x, Arena *arena) except -1
    cdef int take_observed(self, Observed *o, R, bint downdate, Likelihood *likelihood,
                           Arena *arena) except -1
    cdef bint time_update(self, sf_transition t, const double *q, void *space, bint passes_time,
                          Arena *arena) except -1
    cdef int apply_forgetting(self, double factor, Arena *arena) except -1
    cdef bint bears_blocks(self, sf_blocks blocks, Arena *arena) except -1
    cdef bint observe_plainly(self, Observed *o, R, Likelihood *likelihood, Arena *arena) except -1
    cdef int observe_stiffly(self, Observed *o, R, bint downdate, Likelihood *likelihood,
                             Arena *arena) except -1
    cdef double noise(self) noexcept
    cdef void *scratch(self) noexcept
    cdef double measure(self, sf_triangle t, double noise) except -1
    cdef object tracking(self, Arena *arena)
    cdef bint spoils(self, double spread, double residual) noexcept
    cdef double least_estimate(self) noexcept
    cdef bint is_unsurprising(self, Observed *o, double spread) noexcept
    cdef object observed(self, Observed *o, bint downdate, double chi2, double chi2_peak,
                         Arena *arena)
    cdef int predict_stiffly(self, sf_transition t, bint passes_time, Arena *arena) except -1
    cdef Likelihood take_or_remove(self, H, y, R, predicted, bint downdate, bint spare, names,
                                   double *log_ratio) except *
    cdef bint has_vague_states(self, Arena *arena) except -1
    cdef int settle_turns(self, sf_matrix *f, const sf_kernels *given, Arena *arena) except -1
    cdef int advance(self, sf_transition t, Chosen chosen, bint passes_time,
                     Arena *arena) except -1
    cdef double predict_copy(self, sf_filter f, sf_transition t, const double *q, void *space,
                             double *growth) except -1
    cdef int take_predicted(self, sf_filter new, sf_transition t, Arena *arena) except -1
    cdef void record_forgetting(self, double factor) noexcept
    cdef void clear_history(self, sf_index vectors) noexcept
    cdef void scale_history(self, sf_index vector, double factor) noexcept
