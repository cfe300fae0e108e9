/* A filter on its way through a series. The state is x + W'a + D'b, where the sources a have unit
 * variance, and b is diffuse. All of its matrices have the columns
 *
 *     [ y - its observed value | the state | the previous sources ].
 *
 * The previous sources are the a and b of the last prediction. They follow every change of the
 * rows, so they always say what the old sources are in terms of the new ones, and that is all the
 * smoother needs.
 */
#ifndef SQRTFILT_STATESPACE_STATE_C
#define SQRTFILT_STATESPACE_STATE_C
#include "../platform/probe.h"
#include "../triangle/matrix.c"
#include "../triangle/measure.c"
#include "kernels.h"
#include "sources.c"

/* Of that many innovations, from the log of the product of their deviations, and the sum of their
 * standardised squares. */
INLINE double log_likelihood(double log_deviations, double squares, double terms)
{
    return 0 - (log_deviations + (squares + terms * log(2 * 3.14159265358979323846)) / 2);
}

/* The rows of `means`: x; and where observations may be exact, random samples of the rounding
 * errors in x and in the sources, which the filter carries along as it does x. */
enum { MEAN, MEAN_ERROR, ROOT_ERRORS, MEANS = ROOT_ERRORS + 3 };

typedef struct {
    const sf_model *model;
    index_t n, m;
    index_t at, previous_at; /* the first column of the state, and of the previous sources */
    index_t previous;
    matrix w, d, means;
    matrix gain;      /* [the root of the innovations' covariance, its product with the gain] */
    matrix f, h;      /* F' and H' */
    matrix predicted; /* the triangular root of the last prediction */
    matrix spare, spare_means, signs;
    real *sizes; /* of the terms in each column */
    real *work;  /* SF_BATCH + 1 rows */
    bool *used;  /* for each observation */
    pivot_product pivots;
    real squares, terms; /* of the standardised innovations, and their number */
    real nis;            /* the squares of this step alone */

    matrix information, new_rows; /* [R z; 0 e] for b, and the rows that this step adds to it */
    matrix cleared, resolved;     /* see `resolve` */
    real *resolved_sizes, *errors;
    matrix before;    /* if it has data, room for the information before a step; see by_steps.c */
    bool blurred;     /* whether a pivot of that has had under half its digits */
    real spread;      /* the largest ratio of a column of `cleared` to its pivot */
    bool dropped;     /* whether `resolve` has dropped an entry that had not cancelled */
    bool ambiguous;   /* or a pivot that was more than the rounding error of this arithmetic */
    real transitions; /* that have rounded the directions */
    /* For each direction: */
    matrix origin;      /* what it is, in terms of the first ones */
    real *rescaled;     /* the logarithm of what it has since been divided by */
    real *error_scale;  /* the size of the terms in its column of R */
    real *error_share;  /* if it is undetermined, its errors as a share of a deviation */
    real *earlier_size; /* see directions_explode */
} kalman;

INLINE matrix state_part(const kalman *s, matrix a)
{
    return submatrix(a, 0, a.rows, s->at, s->n);
}

INLINE matrix previous_part(const kalman *s, matrix a)
{
    return submatrix(a, 0, a.rows, s->previous_at, s->previous);
}

/* The columns from `from` to the last that is in use. */
INLINE matrix columns_from(const kalman *s, matrix a, index_t from)
{
    return submatrix(a, 0, a.rows, from,
                     (s->previous ? s->previous_at + s->previous : s->at + s->n) - from);
}

INLINE index_t row_width(const sf_model *model)
{
    return sf_round_up(model->m, SF_WIDEST_VECTOR) + sf_round_up(model->n, SF_WIDEST_VECTOR) +
           sf_round_up(model->n + model->diffuse + 1, SF_WIDEST_VECTOR);
}

static index_t run_space(const sf_model *model)
{
    index_t rows = 9 * model->n + 4 * model->m + 10 * model->diffuse + 5 * MEANS + SF_BATCH + 80;
    index_t n = model->n, m = model->m; /* stiff.c has these piles */
    index_t stiff = 5 * sf_pile_size(2 * n + m + 1, 2 * n + m) + (2 * n + 3) * row_width(model);
    return (rows * row_width(model) > stiff ? rows * row_width(model) : stiff) + SF_WIDEST_VECTOR;
}

/* Takes its matrices from *space, and moves that on. */
static kalman kalman_open(const sf_model *model, bool smooths, real **space)
{
    index_t n = model->n, m = model->m, most = n + model->diffuse;
    kalman s = {model, n, m, paneled(m), paneled(m) + paneled(n), .pivots = {1, {0, 0}}};
    index_t width = s.previous_at + (smooths ? paneled(most) : 0);
    real *start = *space;
    s.w = matrix_from(space, paneled(n) + model->diffuse, width);
    s.spare = matrix_from(space, paneled(n) + model->diffuse, width);
    s.d = matrix_from(space, 2 * model->diffuse, width); /* with room for a copy */
    s.means = matrix_from(space, MEANS, width), s.spare_means = matrix_from(space, MEANS, width);
    s.gain = matrix_from(space, paneled(m), width);
    s.f = matrix_from(space, n, n), s.h = matrix_from(space, n, m);
    s.predicted = matrix_from(space, n, n);
    s.signs = matrix_from(space, 3 * MEANS, s.previous_at);
    s.sizes = matrix_from(space, 1, width).data;
    index_t d = model->diffuse;
    s.information = matrix_from(space, d + 1, d + 1), s.cleared = matrix_from(space, d + 1, d + 1);
    s.new_rows = matrix_from(space, m, d + 1), s.origin = matrix_from(space, d, d);
    s.resolved = matrix_from(space, d, width);
    s.resolved_sizes = matrix_from(space, 1, width).data,
    s.errors = matrix_from(space, 1, width).data;
    s.rescaled = matrix_from(space, 1, d).data, s.error_scale = matrix_from(space, 1, d).data;
    s.earlier_size = matrix_from(space, 1, d).data, s.error_share = matrix_from(space, 1, d).data;
    s.used = matrix_from(space, 1, m).data;
    vector_clear(start, *space - start);
    s.work = matrix_from(space, SF_BATCH + 1, width).data;
    for (index_t l = 0; l < d; l++)
        matrix_row(s.origin, l)[l] = 1;
    s.means.rows = s.spare_means.rows = model->exact ? MEANS : 1;
    for (index_t k = 0; model->exact && k < s.signs.rows * s.signs.step; k++)
        ((real *)s.signs.data)[k] = probe(k);
    return s;
}

/* How many times larger than the samples the errors in x, or in a singular matrix, may be. */
#define SAMPLE_MARGIN 0x1p14

/* Adds errors for terms of these sizes, to the columns from:to of the samples first:end. */
INLINE void add_errors(kalman *s, int occasion, int first, int end, index_t from, index_t to,
                       const real *sizes)
{
    real share = first == MEAN_ERROR ? SAMPLE_MARGIN * EPSILON + 16 * s->model->precision : EPSILON;
    for (int p = first; p < end; p++)
        for (index_t k = from; k < to; k += LANES) {
            vec sign = share * load(matrix_row(s->signs, occasion * MEANS + p) + k);
            real *x = matrix_row(s->means, p) + k;
            store(x, madd(sign, load(sizes + k - from), load(x)));
        }
}

/* The smoother's record, as a stack. */
typedef struct {
    real *top, *end;
} tape;

INLINE void tape_push(tape *record, matrix a)
{
    for (index_t i = 0; i < a.rows; i++, record->top += a.columns)
        copy_numbers(record->top, matrix_row(a, i), a.columns);
}

INLINE void tape_pop(tape *record, matrix a)
{
    record->top -= a.rows * a.columns;
    matrix_copy(a, contiguous(record->top, a.rows, a.columns));
}
#endif
