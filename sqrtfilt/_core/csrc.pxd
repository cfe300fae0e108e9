# The C layer, as csrc/kernels.h and the kernels.h of each job declare and describe it.
from libc.stdint cimport int64_t


cdef extern from "kernels.h" nogil:
    ctypedef int64_t sf_index

    ctypedef bint sf_bool "bool"

    struct sf_poller:
        double work
        sf_bool (*stop)(sf_poller *) noexcept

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
        SF_CONTRADICTION, SF_INTERRUPTED, SF_NO_ROOM, SF_STIFF

    ctypedef struct sf_status:
        sf_code code
        sf_index row, column

    ctypedef struct sf_depletion:
        double total, headroom

    ctypedef struct sf_history:
        void *peak
        void *removed
        void *column_error_scale
        sf_index removals
        double roundings
        bint accept_loss
        sf_depletion *depletion

    ctypedef struct sf_determinant:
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
        sf_index number
        bint drifted

    ctypedef struct sf_matrix:
        void *data
        sf_index rows, columns, step

    ctypedef struct sf_blocks:
        sf_index count, span
        const sf_index *sizes
        const sf_index *members
        const double *entries

    ctypedef struct sf_transition:
        sf_matrix f
        bint diagonal
        const double *variances
        sf_matrix sources
        const double *weights
        const void *offset
        const void *x
        sf_blocks blocks

    ctypedef struct sf_triangle_kernels:
        double abs_sum(sf_triangle r)
        double rows_abs_sum(sf_rows rows, sf_index n)
        bint is_diagonal(sf_triangle r)
        sf_determinant log_determinant(sf_triangle r)
        double trace(sf_triangle s, sf_form form)
        void copy(sf_triangle to, sf_triangle source)
        void scale(sf_triangle r, double factor)
        void make_pivots_positive(sf_triangle r)
        void make_columns_positive(sf_triangle s)
        void relayout(void *packed, sf_index n, bint to_rows)
        sf_status symmetrize(sf_triangle to, const void *dense, double tolerance, void *work)
        void multiply(sf_matrix out, sf_matrix a, sf_matrix b, bint upper)
        sf_status cholesky(sf_triangle a, void *work)
        sf_status solve(sf_triangle r, bint transpose, void *b, sf_index count, void *work)
        sf_status estimate(sf_triangle r, void *x)
        void set_estimate(sf_triangle r, const void *x, bint add)
        sf_status cholesky_by_panels(sf_triangle a, void *work)
        sf_status solve_by_panels(sf_triangle r, bint transpose, void *b, sf_index count,
                                  void *work)
        sf_status invert(sf_triangle r, void *work)
        sf_status deviations(sf_triangle r, sf_form form, void *out, void *work)
        sf_status covariance(sf_triangle r, sf_form form, const sf_index *which, sf_index count,
                             void *out, void *space)

    bint sf_audit_is_due(sf_index number, double epsilon)

    ctypedef struct sf_conditioning_kernels:
        double rank_margin(sf_triangle r, sf_index count, sf_history history, void *work)
        void grow_error_scales(sf_triangle r, sf_index count, sf_history history, void *work)
        void begin_audit(sf_triangle r, sf_rows rows, bint downdate, void *work)
        bint end_audit(sf_triangle r, void *drift, void *work)
        bint record_forgetting(sf_triangle t, sf_form form, double factor, void *drift)

    ctypedef struct sf_update_kernels:
        double update(sf_triangle r, sf_rows rows, sf_method method, void *work)
        sf_status downdate(sf_triangle r, sf_rows rows, sf_method method, sf_history history,
                           double *residual, void *work, void *backup)
        double clear_dependents(sf_triangle r, sf_index count, sf_history history, void *work)
        sf_status border(sf_triangle r, const void *column, sf_history history, double *margin,
                         void *work)

    ctypedef struct sf_permute_kernels:
        bint can_permute(sf_triangle t, sf_form form, sf_index start, sf_index end)
        void permute(sf_triangle t, sf_form form, const sf_index *order, sf_index count,
                     sf_method method, void *work)

    ctypedef struct sf_pile:
        void *data
        sf_index rows, columns, step
        sf_bool *infinite

    ctypedef struct sf_stiff_tally:
        double chi2, chi2_peak, nis, log_det
        sf_index used
        double slack

    ctypedef struct sf_stiff_kernels:
        double pivot_spread(sf_triangle t, sf_form form, double noise, void *sizes, void *work)
        double chained_spread(sf_triangle t, sf_form form, const void *sizes, void *work)
        double row_spread(sf_triangle r, const void *sizes)
        double spread_after(sf_triangle r, sf_rows rows, double spread, double noise,
                            const void *sizes, void *new_sizes, double *chain, void *work)
        double sharpness(sf_rows rows, const double *variances, sf_index n, const void *x,
                         const void *sizes, double misfit, double *worst, void *work)
        double surprise(sf_triangle t, sf_form form, const void *x, sf_rows row, double variance,
                        void *work)
        void track(sf_pile out, const double *values, const double *errors, double precision)
        void scale(sf_pile a, const double *factors)
        sf_status multiply(sf_pile out, sf_pile a, sf_pile b, sf_index means,
                           sf_poller *poller) nogil
        sf_status fold(sf_pile top, sf_pile pile, sf_index means, double *slack,
                       sf_poller *poller) nogil
        sf_status invert(sf_pile out, sf_pile r, sf_poller *poller) nogil
        void estimate(sf_pile top, double *x, void *work)
        sf_status observe(sf_pile top, sf_pile rows, const double *sigmas, bint downdate,
                          double precision, sf_stiff_tally *tally, void *work,
                          sf_poller *poller) nogil
        double plain_spread(sf_pile top, bint has_mean, double misfit, double precision)

    enum:
        SF_SAMPLES
        SF_TRACKED

    bint sf_spoils_estimate(double z, double slack, double least, double precision)
    double sf_exact_excess(double precision)
    double sf_exact_ratio(double precision)
    bint sf_is_chained(double spread, double precision)
    double sf_stiff_ratio(double precision)
    bint sf_nearly_exact(double value, double misfit, double precision)

    ctypedef struct sf_filter_kernels:
        void update_inverse(sf_triangle s, const void *a, bint downdate, void *work)
        sf_status observe(sf_filter f, sf_rows rows, const double *variances, bint downdate,
                          sf_method method, sf_history history, sf_tally *tally, void *work)
        void observe_block(sf_filter f, sf_rows rows, const double *variances, sf_index present,
                           sf_tally *tally, void *space)
        bint invert_block(double *f, sf_index k, double *work)
        bint cannot_overflow(sf_filter f, sf_rows rows, const double *variances, bint downdate,
                             double trace)
        sf_status rank_one(sf_triangle ud, sf_rows a, double c, bint accept_loss, void *work)
        void change_form(sf_triangle s, bint to_unit, void *work)
        sf_status eliminate_sources(sf_matrix a, double precision, bint pivoting, sf_index *order,
                                    void *weights, void *work)
        bint settle_turns(void *f, sf_index n, double precision, bint changes)
        bint can_predict_diagonal(sf_form form, sf_transition t, sf_index n, double *q)
        sf_status predict(sf_filter f, sf_transition t, const double *q, double *growth,
                          void *space)
        bint record_time_update(sf_filter old, sf_filter next, sf_transition t, void *drift,
                                void *work)
        void restore_constraints(sf_triangle s, sf_form form, const void *error_scale, void *work)
        sf_status fix_last(sf_filter f, sf_index m, const void *values, sf_history history,
                           double *nis, void *work)
        void marginalize_first(sf_triangle r, sf_index count, bint deficient, sf_history history,
                               void *work)

    enum:
        SF_OBSERVED_BLOCK, SF_LEAST_BLOCK

    sf_index sf_observe_block_size(sf_index n)
    double sf_block_sharpness(double precision)
    sf_index sf_blocks_size(sf_blocks blocks, sf_index n)

    ctypedef struct sf_link:
        sf_index before, after, moved, sources
        const sf_index *places
        double *shift
        double *gain
        double *noise
        double *error_scale

    ctypedef struct sf_relations:
        const sf_index *targets
        sf_matrix f, noise
        const double *offset

    ctypedef struct sf_smoothed:
        sf_triangle w
        double *x
        double *deviations
        double *errors

    ctypedef struct sf_spreads:
        double cancellation, pivots
        bint estimate

    ctypedef struct sf_smooth_kernels:
        bint find_link(sf_link link, sf_triangle t, const double *x, sf_relations relations,
                       double precision, double least, void *space)
        void carry_errors(sf_smoothed before, sf_link link, sf_smoothed after, double precision,
                          sf_index step)
        sf_spreads step_back(sf_smoothed before, sf_link link, sf_smoothed after, void *space)
        void settle_rank(sf_triangle w, double precision, void *work)

    enum:
        SF_ERROR_SAMPLES

    double sf_smooth_ratio(double precision)
    sf_index sf_find_link_size(sf_link link, sf_relations relations)
    sf_index sf_step_back_size(sf_link link)

    enum:
        SF_MOST_LANE_ORDER

    ctypedef struct sf_stack:
        void *data
        sf_index count, n, step, row_step, column_step

    ctypedef struct sf_stack_change:
        sf_stack source, to
        const void *rows
        sf_index count, step
        bint downdate, all_regular
        sf_bool *irregular

    ctypedef struct sf_operand:
        const void *data
        sf_index size, step

    ctypedef enum sf_bank_task:
        SF_PREDICT, SF_UPDATE, SF_GATE, SF_READ_OUT

    ctypedef struct sf_bank_call:
        sf_bank_task task
        sf_index count, n, m, q
        const void *members
        void *out
        sf_operand a, g, noise, offset, value
        bint is_residual
        sf_matrix candidates
        double *loglike
        double *chi2
        sf_index *nobs
        sf_bool *irregular

    ctypedef struct sf_bank_kernels:
        double range, oldest
        sf_status visit(sf_bank_call call, void *space, sf_poller *poller)
        sf_status change_stack(sf_stack_change change, void *space, sf_poller *poller)

    sf_index sf_bank_size(sf_bank_call call)
    sf_index sf_change_stack_size(sf_index n)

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
        bint hasty

    ctypedef struct sf_prior:
        sf_matrix rows
        bint each
        const sf_bool *exact

    ctypedef struct sf_priors:
        sf_prior local, inner, last

    ctypedef struct sf_group:
        sf_index locals, size, next, segments, globals
        const sf_index *columns
        double *factor
        sf_index number, first, bin
        double *loadings
        sf_index filled

    ctypedef struct sf_contribution:
        sf_triangle t
        sf_matrix errors
        bint orthogonal

    ctypedef struct sf_report:
        double roundings, worst
        sf_index worst_group
        bint lost
        sf_index ties
        double lightest, heaviest

    ctypedef struct sf_tree:
        sf_group *groups
        sf_index count
        sf_matrix z
        const double *units

    ctypedef sf_status (*sf_whitening)(const double *given, sf_index count, sf_index n,
                                       double tolerance, double *out, sf_bool *flags, void *space,
                                       sf_poller *poller) noexcept nogil

    ctypedef struct sf_multigroup_kernels:
        sf_whitening whiten_priors, whiten_weights
        sf_status fitted_covariances(sf_tree tree, const sf_design *d, const sf_index *groups,
                                     const sf_index *segments, sf_index count, sf_index b,
                                     sf_index widest, double *out, void *space,
                                     sf_poller *poller) nogil
        sf_status eliminate(sf_triangle a, sf_index count, void *work)
        sf_index find_columns(const sf_design *d, sf_group *groups, sf_index count,
                              sf_index n_global, sf_index *found, sf_index *marks) nogil
        sf_status eliminate_groups(const sf_design *d, sf_priors priors, const sf_group *groups,
                                   sf_index count, sf_contribution out, const sf_index *slots,
                                   sf_index n_global, bint stiff, sf_report *report, void *space,
                                   sf_poller *poller) nogil
        sf_status absorb(sf_contribution to, sf_contribution source, const sf_index *places,
                         sf_index seed, void *space, sf_poller *poller) nogil
        sf_status factor_contribution(sf_contribution s, sf_index count, bint squared,
                                      sf_report *report, void *space, sf_poller *poller) nogil
        sf_status substitute_groups(const sf_group *groups, sf_index count, double *x,
                                    sf_bool *dropped, double *log_pivots, void *space,
                                    sf_poller *poller) nogil
        void invert_globals(sf_triangle r, sf_matrix z, void *space)
        sf_status all_deviations(sf_tree tree, double *out, double *products, void *space,
                                 sf_index room, sf_poller *poller)
        sf_status covariances(sf_tree tree, const sf_index *rows, sf_index height,
                              const sf_index *columns, sf_index width, sf_index count, double *out,
                              void *space, sf_index room, sf_poller *poller) nogil
        sf_status eliminate_stiffly(const sf_design *d, sf_priors priors, const sf_group *groups,
                                    sf_index count, sf_pile out, const sf_index *slots,
                                    sf_index n_global, double *slack, void *space,
                                    sf_poller *poller) nogil
        void clear_residues(const sf_group *groups, sf_index count, double *sizes)
        sf_status inverse_row(const sf_group *g, sf_index j, sf_triangle top, const sf_bool *held,
                              double *own, double *shared, void *space, sf_poller *poller) nogil

    enum:
        SF_PROBES, SF_ERROR_VECTORS, SF_ROOT_UNIT

    sf_index sf_front_order(const sf_group *g)
    sf_index sf_factor_size(const sf_group *g)
    sf_index sf_contribution_space(sf_index order)
    sf_index sf_front_space(sf_index front, sf_index contribution, sf_index n_global)
    sf_index sf_stiff_front_space(sf_index front, sf_index contribution, sf_index n_global)
    sf_index sf_ties_space(sf_priors priors)
    sf_index sf_whitening_space(sf_index n)
    sf_index sf_fitted_space(sf_index b, sf_index n_global, sf_index widest)
    sf_index sf_loadings_size(const sf_group *g)
    sf_index sf_loadings_space(const sf_group *g)
    double sf_block_saving(const sf_group *g, sf_index n)
    sf_index sf_block_space(const sf_group *g)
    sf_index sf_products_size(sf_index n)

    ctypedef struct sf_regression:
        sf_series a, y, weights
        sf_index count, n
        const sf_index *first
        sf_index window, start
        double forgetting, magnify, precision
        bint stiff
        sf_matrix prior
        sf_index responses, first_row, end_row

    ctypedef struct sf_lane_fits:
        sf_series x, std, error, chi2, prediction, residual
        sf_index *rank
        double *nobs
        bint counts_each
        const sf_index *bounds
        sf_index blocks
        sf_bool *irregular

    ctypedef struct sf_fits:
        sf_series x, std, error, chi2, prediction, residual
        sf_index *rank
        double *nobs
        sf_index *suspect

    ctypedef struct sf_recursive_kernels:
        sf_index find_blocks(const sf_regression *p, sf_index *bounds)
        sf_index lanes_space(const sf_regression *p)
        sf_status fit_in_lanes(const sf_regression *p, sf_lane_fits out, void *space,
                               sf_poller *poller) nogil
        sf_index space(const sf_regression *p, sf_index longest)
        sf_status fit_windows(const sf_regression *p, sf_index longest, sf_fits out, void *space,
                              sf_poller *poller) nogil

    ctypedef struct sf_varying:
        const double *data
        sf_index step, apart

    ctypedef struct sf_model:
        sf_index n, m
        sf_varying f, h, noise, errors, state_offset, obs_offset, start
        sf_index diffuse
        bint exact, correlated
        double precision

    ctypedef struct sf_estimates:
        sf_series x, std, root

    ctypedef struct sf_run:
        sf_series y
        sf_index count, row
        const double *start
        bint advance
        double *loglike
        sf_index *suspect
        double *end
        sf_estimates predicted, filtered, smoothed
        sf_series expected, lagged, standardized
        double *loglike_steps
        sf_index tape_size

    ctypedef struct sf_batch:
        const sf_model *model
        sf_run first
        const sf_index *members
        const sf_index *places
        sf_index count, steps, y_apart, head "from"
        bint shares
        sf_bool *irregular

    ctypedef struct sf_statespace_kernels:
        sf_index roots_space(sf_index n, sf_index q)
        sf_status find_roots(sf_varying covariance, sf_index q, sf_varying g, sf_index n,
                             sf_index count, double precision, double *out, void *space,
                             sf_poller *poller) nogil
        sf_index run_space(const sf_model *model)
        sf_status run_batch(const sf_batch *batch, void *space, sf_poller *poller) nogil
        sf_index lanes_space(const sf_model *model)
        sf_status run_lanes(const sf_batch *batch, void *space, sf_poller *poller) nogil
        sf_status root_products(const sf_model *model, bint observed, sf_series roots,
                                sf_series right, sf_index count, sf_series out, void *space,
                                sf_poller *poller) nogil
        bint suits_late(const sf_model *model)
        sf_index late_space(const sf_model *model)
        sf_index late_tape_size(const sf_model *model)
        sf_index stationary_space(sf_index n)
        sf_status stationary_start(sf_index n, const double *f, const double *noise,
                                   const double *offset, const sf_index *which, sf_index count,
                                   double *state, double precision, void *space) nogil

    sf_model sf_model_of(const sf_model *model, sf_index k)
    sf_index sf_tape_size(sf_index n, sf_index diffuse)
    sf_index sf_stiff_tape_size(sf_index n)

    ctypedef struct sf_kernels:
        sf_index bytes
        const void *public_table
        double epsilon, safe_abs_sum, safe_square
        const sf_triangle_kernels *triangle
        const sf_conditioning_kernels *conditioning
        const sf_update_kernels *update
        const sf_permute_kernels *permute
        const sf_stiff_kernels *stiff
        const sf_filter_kernels *filter
        const sf_bank_kernels *bank
        const sf_multigroup_kernels *multigroup
        const sf_smooth_kernels *smooth
        const sf_recursive_kernels *recursive
        const sf_statespace_kernels *statespace

    enum:
        SF_WIDEST_VECTOR, SF_WIDEST_STRIP, SF_CACHE_LINE, SF_ROWS_A_ROUNDING, SF_BATCH

    sf_index sf_round_up(sf_index n, sf_index unit)
    sf_index sf_predict_size(sf_index n, sf_index sources, bint diagonal, bint information)
    sf_index sf_work_size(sf_index n, sf_index rows)
    sf_index sf_strip_size(sf_index n)
    sf_index sf_backup_size(sf_index n)
    sf_index sf_panel_size(sf_index n, sf_index count)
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
    sf_poller *sf_watch(sf_poller *poller)
