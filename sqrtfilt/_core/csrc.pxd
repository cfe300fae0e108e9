# The C layer, as csrc/kernels.h declares and describes it.
from libc.stdint cimport int64_t


cdef extern from "kernels.h" nogil:
    ctypedef int64_t sf_index

    ctypedef bint sf_bool "bool"

    struct sf_pulse:
        double work
        sf_bool (*stop)(sf_pulse *) noexcept

    ctypedef struct sf_series:
        void *data
        sf_index row_step, column_step
        bint single

    ctypedef struct sf_triangle:
        void *data
        sf_index n, stride, growth
        bint by_rows

    ctypedef struct sf_rows:
        const void *data
        sf_index count, row_step, column_step
        const void *rhs
        const double *scale

    ctypedef enum sf_method:
        SF_AUTO, SF_GIVENS, SF_HOUSEHOLDER, SF_AGEE_TURNER, SF_CHOLESKY, SF_HYPERBOLIC
        SF_ORTHOGONAL

    ctypedef enum sf_code:
        SF_OK, SF_INDEFINITE, SF_INACCURATE, SF_SINGULAR, SF_OVERFLOW, SF_ASYMMETRIC, SF_NOT_FINITE
        SF_CONTRADICTION, SF_INTERRUPTED, SF_NO_ROOM

    ctypedef struct sf_status:
        sf_code code
        sf_index row, column

    ctypedef struct sf_history:
        void *peak
        void *removed
        void *blur
        sf_index removals
        double roundings
        bint accept_loss

    ctypedef struct sf_volume:
        double log
        sf_index zeros

    ctypedef enum sf_form:
        SF_INFORMATION, SF_ROOT, SF_UD

    ctypedef struct sf_filter:
        sf_form form
        sf_triangle t
        void *x

    ctypedef struct sf_tally:
        double chi2, chi2_peak, nis, log_det
        sf_index used
        double variance
        void *gain

    ctypedef struct sf_matrix:
        void *data
        sf_index rows, columns, step

    ctypedef struct sf_transition:
        sf_matrix f
        bint diagonal
        const double *variances
        sf_matrix sources
        const double *weights
        const void *offset
        const void *x

    ctypedef struct sf_kernels:
        sf_index bytes
        const void *public_table
        double epsilon, safe_total, safe_square

        double total(sf_triangle r)
        double rows_total(sf_rows rows, sf_index n)
        bint is_diagonal(sf_triangle r)
        sf_volume volume(sf_triangle r)

        void copy(sf_triangle to, sf_triangle source)
        void scale(sf_triangle r, double factor)
        void make_pivots_positive(sf_triangle r)
        void relayout(void *packed, sf_index n, bint to_rows)
        sf_status symmetrize(sf_triangle to, const void *dense, double tolerance, void *work)

        sf_status cholesky(sf_triangle a, void *work)
        sf_status eliminate(sf_triangle a, sf_index count, void *work)
        double update(sf_triangle r, sf_rows rows, sf_method method, void *work)
        sf_status downdate(sf_triangle r, sf_rows rows, sf_method method, sf_history history,
                           double *residual, void *work, void *backup)

        sf_status solve(sf_triangle r, bint transpose, void *b, sf_index count, void *work)
        sf_status estimate(sf_triangle r, void *x)
        sf_status invert(sf_triangle r, void *work)
        sf_status deviations(sf_triangle r, sf_form form, void *out, void *work)
        sf_status covariance(sf_triangle r, sf_form form, const sf_index *which, sf_index count,
                             void *out, void *space)

        double rank_margin(sf_triangle r, sf_index count, sf_history history, bint clear,
                           void *work)
        void blur_dependents(sf_triangle r, sf_index count, sf_history history, void *work)

        void make_columns_positive(sf_triangle s)
        void carry_inverse(sf_triangle s, const void *a, bint downdate, void *work)
        sf_status observe(sf_filter f, sf_rows rows, const double *variances, bint downdate,
                          sf_method method, sf_history history, sf_tally *tally, void *work)
        bint cannot_overflow(sf_filter f, sf_rows rows, const double *variances, bint downdate,
                             double trace)
        sf_status rank_one(sf_triangle ud, sf_rows a, double c, bint accept_loss, void *work)
        void change_form(sf_triangle s, bint to_unit, void *work)
        double trace(sf_triangle s, sf_form form)

        void multiply(sf_matrix out, sf_matrix a, sf_matrix b, bint upper)
        sf_status eliminate_sources(sf_matrix a, double precision, bint pivoting, sf_index *order,
                                    void *weights, void *work)
        bint can_drift(sf_form form, sf_transition t, sf_index n, double *q)
        sf_status predict(sf_filter f, sf_transition t, const double *q, double *growth,
                          void *space)

        bint can_permute(sf_triangle t, sf_form form, sf_index start, sf_index end)
        void permute(sf_triangle t, sf_form form, const sf_index *order, sf_index count,
                     sf_method method, void *work)
        void restore_constraints(sf_triangle s, sf_form form, const void *blur, void *work)
        sf_status fix_last(sf_filter f, sf_index m, const void *values, sf_history history,
                           double *nis, void *work)
        void release_first(sf_triangle r, sf_index count, bint deficient, sf_history history,
                           void *work)
        sf_status border(sf_triangle r, const void *column, sf_history history, void *work)

    enum:
        SF_WIDEST_VECTOR

    sf_index sf_round_up(sf_index n, sf_index unit)
    sf_index sf_predict_size(sf_index n, sf_index sources, bint drifts, bint information)
    sf_index sf_work_size(sf_index n, sf_index rows)
    sf_index sf_strip_size(sf_index n)
    sf_index sf_backup_size(sf_index n)
    sf_index sf_covariance_size(sf_index n, sf_index count)
    sf_triangle sf_packed(void *data, sf_index n, bint by_rows)
    sf_triangle sf_dense(void *data, sf_index n, sf_index stride, bint by_rows)

    ctypedef enum sf_isa:
        SF_BASELINE

    bint sf_isa_available(sf_isa isa)
    const sf_kernels *sf_kernel_set(sf_isa isa, bint single)
    const char *sf_compiler()


cdef extern from "platform/threads.h" nogil:
    enum: SF_MOST_THREADS
    void sf_set_threads(int count)
    int sf_get_threads()
