# The kernels of csrc/statespace.h, which describes them.
from .csrc cimport sf_index, sf_kernels, sf_pulse, sf_series, sf_status


cdef extern from "statespace/kernels.h" nogil:
    ctypedef struct sf_varying:
        const double *data
        sf_index step

    ctypedef struct sf_model:
        sf_index n, m
        sf_varying f, h, noise, errors, state_offset, obs_offset
        sf_index diffuse
        bint exact
        double precision

    ctypedef struct sf_estimates:
        sf_series x, std, root

    ctypedef struct sf_run:
        sf_series y
        sf_index count, row
        const double *start
        bint advance
        double *loglike
        double *end
        sf_estimates predicted, filtered, smoothed
        sf_series expected, lagged
        sf_index tape_size

    ctypedef struct sf_batch:
        const sf_model *model
        sf_run first
        sf_index count, y_bytes

    struct sf_statespace_kernels:
        sf_index roots_space(sf_index n, sf_index q) nogil
        sf_status find_roots(sf_varying covariance, sf_index q, sf_varying g, sf_index n,
                             sf_index count, double precision, double *out, void *space,
                             sf_pulse *pulse) nogil
        sf_index run_space(const sf_model *model) nogil
        sf_status run_batch(const sf_batch *batch, void *space, sf_pulse *pulse) nogil
        sf_status root_products(const sf_model *model, bint observed, sf_series roots,
                                sf_series right, sf_index count, sf_series out, void *space,
                                sf_pulse *pulse) nogil

    const sf_statespace_kernels *sf_statespace(const sf_kernels *k)
    sf_index sf_tape_size(sf_index n, sf_index diffuse)
