# The kernels of csrc/recursive.h, which describes them.
from .csrc cimport sf_index, sf_kernels, sf_pulse, sf_series, sf_status


cdef extern from "recursive/kernels.h" nogil:
    ctypedef struct sf_regression:
        sf_series a, y, weights
        sf_index count, n
        const sf_index *first
        sf_index window, start
        double forgetting, magnify, precision

    ctypedef struct sf_fits:
        sf_series x, std, error, chi2, prediction, residual
        sf_index *rank
        double *nobs

    struct sf_recursive_kernels:
        sf_index space(const sf_regression *p, sf_index longest) nogil
        sf_status fit_windows(const sf_regression *p, sf_index longest, sf_fits out, void *space,
                              sf_pulse *pulse) nogil

    const sf_recursive_kernels *sf_recursive(const sf_kernels *k)
