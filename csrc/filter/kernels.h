/* The kernels for the steps of a Kalman filter, in all three forms. */
#ifndef SQRTFILT_FILTER_KERNELS_H
#define SQRTFILT_FILTER_KERNELS_H
#include "../conditioning/kernels.h"

typedef struct {
    sf_form form;
    sf_triangle t;
    void *x; /* the estimate, in the covariance forms */
} sf_filter;

/* What observations add up to, in the covariance forms. */
typedef struct {
    double chi2, chi2_peak; /* the filter's, and the largest that a downdate has started from */
    double nis, log_det;    /* of the innovations, and of their variances */
    sf_index used;          /* observations neither missing nor repeated */
    double variance;        /* the last one's own, plus or minus h'P h */
    void *gain;             /* if not NULL, receives the last one's gain or loss vector */
    sf_index number;        /* of the first, among all that the filter has taken in or out */
    bool drifted;           /* slight steps have now lost half the digits */
} sf_tally;

/* Blocks of F. Each has some `members`, in increasing order; and in `entries`, its matrix and then
 * the inverse. `span` is the most places that one reaches over. */
typedef struct {
    sf_index count, span;
    const sf_index *sizes, *members;
    const double *entries;
} sf_blocks;

/* x <- F x + offset + noise. The noise is given in float64, whatever the precision of the rest. */
typedef struct {
    sf_matrix f; /* if `diagonal`, one column */
    bool diagonal;
    const double *variances; /* of independent noise on each state, or NULL */
    sf_matrix sources;       /* more noise: each row times a number of variance weights[row] */
    const double *weights;
    const void *offset, *x; /* either may be NULL; x is the new estimate itself */
    sf_blocks blocks;       /* more of a diagonal F, which has ones for their members */
} sf_transition;

typedef struct {
    void (*update_inverse)(sf_triangle s, const void *a, bool downdate, void *work);
    sf_status (*observe)(sf_filter f, sf_rows rows, const double *variances, bool downdate,
                         sf_method method, sf_history history, sf_tally *tally, void *work);
    void (*observe_block)(sf_filter f, sf_rows rows, const double *variances, sf_index present,
                          sf_tally *tally, void *space);
    bool (*invert_block)(double *f, sf_index k, double *work);
    bool (*cannot_overflow)(sf_filter f, sf_rows rows, const double *variances, bool downdate,
                            double trace);
    sf_status (*rank_one)(sf_triangle ud, sf_rows a, double c, bool accept_loss, void *work);
    void (*change_form)(sf_triangle s, bool to_unit, void *work);
    sf_status (*eliminate_sources)(sf_matrix a, double precision, bool pivoting, sf_index *order,
                                   void *weights, void *work);
    bool (*settle_turns)(void *f, sf_index n, double precision, bool changes);
    bool (*can_predict_diagonal)(sf_form form, sf_transition t, sf_index n, double *q);
    sf_status (*predict)(sf_filter f, sf_transition t, const double *q, double *growth,
                         void *space);
    bool (*record_time_update)(sf_filter old, sf_filter next, sf_transition t, void *drift,
                               void *work);
    void (*restore_constraints)(sf_triangle s, sf_form form, const void *error_scale, void *work);
    sf_status (*fix_last)(sf_filter f, sf_index m, const void *values, sf_history history,
                          double *nis, void *work);
    void (*marginalize_first)(sf_triangle r, sf_index count, bool deficient, sf_history history,
                              void *work);
} sf_filter_kernels;

/* The rows that observe_block takes at once, at most and at least. */
enum { SF_OBSERVED_BLOCK = 48, SF_LEAST_BLOCK = 8 };

static inline sf_index sf_observe_block_size(sf_index n)
{
    sf_index side = sf_round_up(n, SF_WIDEST_VECTOR) + SF_OBSERVED_BLOCK;
    return (2 * SF_OBSERVED_BLOCK + SF_WIDEST_VECTOR + 1) * side;
}

/* A reflector shrinks a column by cancellation, so it loses the digits of the row's sharpness. */
static inline double sf_block_sharpness(double precision)
{
    return precision > 0x1p-30 ? 0x1p5 : 0x1p16;
}

static inline sf_index sf_blocks_size(sf_blocks blocks, sf_index n)
{
    return (2 * blocks.span + 5) * sf_round_up(n + 1, SF_WIDEST_VECTOR);
}

static inline sf_index sf_predict_size(sf_index n, sf_index sources, bool diagonal,
                                       bool information)
{
    sf_index side = sf_round_up(n + 1, SF_WIDEST_VECTOR);
    if (diagonal)
        return sf_work_size(side, 8);
    sf_index size = (n + 3) * sf_round_up(2 * n + sources, SF_WIDEST_VECTOR) + (n + 8) * side;
    return information ? size + 4 * n * side + sf_work_size(side, SF_BATCH) : size;
}
#endif
