# The multigroup kernels, as csrc/multigroup.h declares and describes them.
from .csrc cimport sf_bool, sf_index, sf_kernels, sf_matrix, sf_pulse, sf_status, sf_triangle


cdef extern from "multigroup/kernels.h" nogil:
    ctypedef struct sf_block:
        const double *data
        sf_index width, row_step, column_step

    ctypedef struct sf_design:
        sf_block segment, next, local, shared "global", y
        const sf_index *columns
        const sf_index *row_starts
        sf_index columns_step
        const double *scale
        const sf_index *order
        const sf_index *bins

    ctypedef struct sf_priors:
        sf_matrix local, inner, last

    ctypedef struct sf_group:
        sf_index locals, size, next, segments, globals
        const sf_index *columns
        double *factor
        sf_index first, bin
        double *spread
        sf_index filled

    ctypedef struct sf_summary:
        sf_triangle t
        sf_matrix errors
        bint orthogonal

    ctypedef struct sf_report:
        double roundings, worst
        sf_index worst_group

    ctypedef struct sf_tree:
        sf_group *groups
        sf_index count
        sf_matrix z
        const double *units

    struct sf_multigroup_kernels:
        sf_index find_columns(const sf_design *d, sf_group *groups, sf_index count,
                              sf_index n_global, sf_index *found, sf_index *marks) nogil
        sf_status eliminate_groups(const sf_design *d, sf_priors priors, const sf_group *groups,
                                   sf_index count, sf_summary out, const sf_index *slots,
                                   sf_index n_global, bint stiff, sf_report *report, void *space,
                                   sf_pulse *pulse) nogil
        sf_status absorb(sf_summary to, sf_summary source, const sf_index *places, sf_index salt,
                         void *space, sf_pulse *pulse) nogil
        sf_status factor_summary(sf_summary s, sf_index count, bint squared, sf_report *report,
                                 void *space, sf_pulse *pulse) nogil
        sf_status substitute_groups(const sf_group *groups, sf_index count, double *x,
                                    sf_bool *dropped, double *log_volume, void *space,
                                    sf_pulse *pulse) nogil
        sf_status invert_globals(sf_triangle r, sf_matrix z, void *space, sf_pulse *pulse) nogil
        sf_status all_deviations(sf_tree tree, double *out, void *space, sf_index room,
                                 sf_pulse *pulse) nogil
        sf_status covariances(sf_tree tree, const sf_index *rows, sf_index height,
                              const sf_index *columns, sf_index width, sf_index count, double *out,
                              void *space, sf_index room, sf_pulse *pulse) nogil

    enum:
        SF_PROBES, SF_ROOT_UNIT

    const sf_multigroup_kernels *sf_multigroup(const sf_kernels *k)
    sf_index sf_front_order(const sf_group *g)
    sf_index sf_factor_size(const sf_group *g)
    sf_index sf_summary_space(sf_index order)
    sf_index sf_front_space(sf_index front, sf_index summary, sf_index n_global)
    sf_index sf_spread_size(const sf_group *g)
    sf_index sf_spread_space(const sf_group *g)
