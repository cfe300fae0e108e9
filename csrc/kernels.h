/* What the C layer offers to its callers: descriptions of arrays, and one table of kernels for
 * each precision and instruction set. Kernels keep no state, and allocate only through threads.h.
 */
#ifndef SQRTFILT_KERNELS_H
#define SQRTFILT_KERNELS_H

#include <stdbool.h>
#include <stdint.h>

typedef int64_t sf_index;

/* An upper triangle of order n, stored as lines that are its rows or its columns. Line i + 1
 * starts stride + i * growth numbers after line i, counting each line from its index 0 whether
 * or not that entry is stored:
 *
 *     row-packed     stride n - 1, growth -1
 *     column-packed  stride 1,     growth +1
 *     dense          stride ld,    growth  0 */
typedef struct {
    void *data;
    sf_index n, stride, growth;
    bool by_rows;
} sf_triangle;

/* Rows to add to or take from a factor. Steps count numbers, not bytes. */
typedef struct {
    const void *data;
    sf_index count, row_step, column_step;
    const void *rhs;     /* if not NULL, the last column is this vector and is not in data */
    const double *scale; /* if not NULL, row l is multiplied by scale[l]; 0 ignores its rhs */
} sf_rows;

typedef enum {
    SF_AUTO,
    SF_GIVENS,
    SF_HOUSEHOLDER,
    SF_AGEE_TURNER,
    SF_CHOLESKY,
    SF_HYPERBOLIC,
    SF_ORTHOGONAL,
} sf_method;

typedef enum {
    SF_OK,
    SF_INDEFINITE, /* the result would be indefinite, or singular to within rounding */
    SF_INACCURATE, /* more than half the digits would be lost */
    SF_SINGULAR,   /* a zero pivot */
    SF_OVERFLOW,
    SF_ASYMMETRIC,
    SF_NOT_FINITE,
    SF_CONTRADICTION, /* an exact observation denies what is known exactly */
    SF_INTERRUPTED,
    SF_NO_ROOM,
} sf_code;

typedef struct {
    sf_code code;
    sf_index row, column; /* where it went wrong */
} sf_status;

/* A long call asks `stop` every few hundredths of a second. */
typedef struct sf_pulse {
    double work;
    bool (*stop)(struct sf_pulse *self);
} sf_pulse;

/* What tells information from rounding error. The three vectors are all there, or all NULL. */
typedef struct {
    void *peak;    /* the largest pivots that downdates have started from */
    void *removed; /* the sum of the rows removed so far, each times a random number */
    void *blur;    /* a column's errors are relative to this, if it is above the column's norm */
    sf_index removals; /* how many rows have been removed */
    double roundings;  /* how many sweeps have rounded the factor */
    bool accept_loss;  /* go ahead where the answer would be SF_INACCURATE */
} sf_history;

typedef struct {
    double log; /* of the product of the pivots that are not zero */
    sf_index zeros;
} sf_volume;

typedef enum {
    SF_INFORMATION, /* R, or [R z; 0 e], by rows */
    SF_ROOT,        /* S with P = S S', by columns */
    SF_UD,          /* U with D on its diagonal, by columns */
} sf_form;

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
} sf_tally;

/* Row-major. It is padded if each row has zeros up to a multiple of 64 bytes. */
typedef struct {
    void *data;
    sf_index rows, columns, step;
} sf_matrix;

/* Numbers of either precision, with a row for each time. Steps count numbers. */
typedef struct {
    void *data;
    sf_index row_step, column_step;
    bool single;
} sf_series;

/* x <- F x + offset + noise. The noise is given in float64, whatever the precision of the rest. */
typedef struct {
    sf_matrix f; /* if `diagonal`, one column */
    bool diagonal;
    const double *variances; /* of independent noise on each state, or NULL */
    sf_matrix sources;       /* more noise: each row times a number of variance weights[row] */
    const double *weights;
    const void *offset, *x; /* either may be NULL; x is the new estimate itself */
} sf_transition;

/* Each kernel and its scratch are described where it is defined. */
typedef struct {
    sf_index bytes; /* in one number */
    double epsilon;
    double safe_total;  /* no kernel overflows while the totals of its inputs stay below this */
    double safe_square; /* nor does a permutation while the trace of P does */

    double (*total)(sf_triangle r);
    double (*rows_total)(sf_rows rows, sf_index n);
    bool (*is_diagonal)(sf_triangle r);
    sf_volume (*volume)(sf_triangle r);

    void (*copy)(sf_triangle to, sf_triangle from);
    void (*scale)(sf_triangle r, double factor);
    void (*make_pivots_positive)(sf_triangle r);
    void (*relayout)(void *packed, sf_index n, bool to_rows);
    sf_status (*symmetrize)(sf_triangle to, const void *dense, double tolerance, void *work);

    sf_status (*cholesky)(sf_triangle a, void *work);
    sf_status (*eliminate)(sf_triangle a, sf_index count, void *work);
    double (*update)(sf_triangle r, sf_rows rows, sf_method method, void *work);
    sf_status (*downdate)(sf_triangle r, sf_rows rows, sf_method method, sf_history history,
                          double *residual, void *work, void *backup);

    sf_status (*solve)(sf_triangle r, bool transpose, void *b, sf_index count, void *work);
    sf_status (*estimate)(sf_triangle r, void *x);
    sf_status (*invert)(sf_triangle r, void *work);
    sf_status (*deviations)(sf_triangle r, sf_form form, void *out, void *work);
    sf_status (*covariance)(sf_triangle r, sf_form form, const sf_index *which, sf_index count,
                            void *out, void *space);

    double (*rank_margin)(sf_triangle r, sf_index count, sf_history history, bool clear,
                          void *work);
    void (*blur_dependents)(sf_triangle r, sf_index count, sf_history history, void *work);

    void (*make_columns_positive)(sf_triangle s);
    void (*carry_inverse)(sf_triangle s, const void *a, bool downdate, void *work);
    sf_status (*observe)(sf_filter f, sf_rows rows, const double *variances, bool downdate,
                         sf_method method, sf_history history, sf_tally *tally, void *work);
    bool (*cannot_overflow)(sf_filter f, sf_rows rows, const double *variances, bool downdate,
                            double trace);
    sf_status (*rank_one)(sf_triangle ud, sf_rows a, double c, bool accept_loss, void *work);
    void (*change_form)(sf_triangle s, bool to_unit, void *work);
    double (*trace)(sf_triangle s, sf_form form);

    void (*multiply)(sf_matrix out, sf_matrix a, sf_matrix b, bool upper);
    sf_status (*eliminate_sources)(sf_matrix a, double precision, bool pivoting, sf_index *order,
                                   void *weights, void *work);
    bool (*can_drift)(sf_form form, sf_transition t, sf_index n, double *q);
    sf_status (*predict)(sf_filter f, sf_transition t, const double *q, double *growth,
                         void *space);

    bool (*can_permute)(sf_triangle t, sf_form form, sf_index from, sf_index to);
    void (*permute)(sf_triangle t, sf_form form, const sf_index *order, sf_index count,
                    sf_method method, void *work);
    void (*restore_constraints)(sf_triangle s, sf_form form, const void *blur, void *work);
    sf_status (*fix_last)(sf_filter f, sf_index m, const void *values, sf_history history,
                          double *nis, void *work);
    void (*release_first)(sf_triangle r, sf_index count, bool deficient, sf_history history,
                          void *work);
    sf_status (*border)(sf_triangle r, const void *column, sf_history history, void *work);

    const void *public_table;                       /* of sqrtfilt.h */
    const struct sf_multigroup_kernels *multigroup; /* these are NULL in float32 */
    const struct sf_recursive_kernels *recursive;
    const struct sf_statespace_kernels *statespace;
} sf_kernels;

enum {
    SF_WIDEST_VECTOR = 16, /* numbers in a register, over all kernel sets */
    SF_WIDEST_STRIP = 48,  /* columns solved at once, likewise */
    SF_PROBES = 4,         /* random vectors that estimate the size of an inverse */
    SF_BATCH = 96,         /* rows reflected at once */
};

static inline sf_index sf_round_up(sf_index n, sf_index unit)
{
    return (n + unit - 1) / unit * unit;
}

/* Scratch to add or remove `rows` rows at once. A method that works a row at a time touches one
 * vector of it, or three to judge a doubtful downdate. */
static inline sf_index sf_work_size(sf_index n, sf_index rows)
{
    sf_index vectors = (rows < SF_BATCH ? rows : SF_BATCH) + 1;
    return (vectors < 3 ? 3 : vectors) * sf_round_up(n, SF_WIDEST_VECTOR) + SF_WIDEST_VECTOR;
}

/* Scratch for the kernels that ask for a strip, or for a few vectors. */
static inline sf_index sf_strip_size(sf_index n)
{
    return sf_work_size(n, SF_WIDEST_STRIP - 1);
}

static inline sf_index sf_backup_size(sf_index n)
{
    return n * (n + 1) / 2 + 3 * n;
}

static inline sf_index sf_covariance_size(sf_index n, sf_index count)
{
    return n * sf_round_up(count, SF_WIDEST_STRIP) + SF_WIDEST_VECTOR;
}

static inline sf_index sf_predict_size(sf_index n, sf_index sources, bool drifts, bool information)
{
    sf_index side = sf_round_up(n + 1, SF_WIDEST_VECTOR);
    if (drifts)
        return sf_work_size(side, 5);
    sf_index size = (n + 3) * sf_round_up(2 * n + sources, SF_WIDEST_VECTOR) + (n + 8) * side;
    return information ? size + 4 * n * side + sf_work_size(side, SF_BATCH) : size;
}

static inline sf_triangle sf_packed(void *data, sf_index n, bool by_rows)
{
    sf_triangle r = {data, n, by_rows ? n - 1 : 1, by_rows ? -1 : 1, by_rows};
    return r;
}

static inline sf_triangle sf_dense(void *data, sf_index n, sf_index stride, bool by_rows)
{
    sf_triangle r = {data, n, stride, 0, by_rows};
    return r;
}

typedef enum { SF_BASELINE, SF_AVX2, SF_AVX512, SF_ISA_COUNT } sf_isa;

/* Whether both the CPU and the operating system can run this instruction set. */
bool sf_isa_available(sf_isa isa);
const sf_kernels *sf_kernel_set(sf_isa isa, bool single);
const char *sf_compiler(void);

#endif
