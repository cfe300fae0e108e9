/* Writing out the fit of one row; and finding it from the factor of its own window. */
#ifndef SQRTFILT_RECURSIVE_RESULTS_C
#define SQRTFILT_RECURSIVE_RESULTS_C
#include "../triangle/covariance.c"
#include "../triangle/measure.c"
#include "../triangle/series.c"
#include "../triangle/solve.c"
#include "../triangle/substitute.c"
#include "../conditioning/rank.c"
#include "../update/update.c"
#include "../stiff/kernels.h"
#include "window_factor.c"

typedef struct {
    row_source in;
    sf_fits out;
    real *strips;  /* LEAF_COLUMNS vectors; or a strip and three more, for `fit_alone` */
    real *probes;  /* LEAF_PROBES for each parameter */
    real *spare;   /* room for a factor */
    index_t width; /* the most rows that a leaf reports */
    /* The standard deviations of the last row reported, in the scale of a factor of that time; and
     * their squared errors, as multiples of those of a fresh solution. */
    real *std, *error_growth;
    index_t std_row, std_time;
    index_t overflow;   /* the first row whose estimate is too large, or -1 */
    bool near_singular; /* whether a window of n rows or more has been so */
    bool nearly_exact;  /* whether a row's rounding error has shown in chi2 */
    real unchecked_y;   /* the largest weighted one since the last fit that had a residual */
} windows;

/* A window of full rank. All but its counts are in the scale of a factor of that time. */
typedef struct {
    index_t time;
    row_counts counts;
    const real *x, *std; /* `step` apart */
    index_t step;
    real residual;       /* the norm of those of its active rows */
    real innovation_std; /* of the next row's weighted innovation; NaN if that row is missing */
} solution;

INLINE void note_y(windows *s, index_t t)
{
    s->unchecked_y =
        larger(magnitude(series_get(s->in.p->y, t, 0)) * root_weight(s->in.p, t), s->unchecked_y);
}

static void put_no_fit(windows *s, index_t t, index_t rank, real count)
{
    note_y(s, t);
    s->out.rank[t] = rank, s->out.nobs[t] = count;
    for (index_t j = 0; j < s->in.p->n; j++) {
        series_put(s->out.x, t, j, NAN);
        if (s->out.std.data)
            series_put(s->out.std, t, j, NAN), series_put(s->out.error, t, j, NAN);
    }
    series_put(s->out.chi2, t, 0, NAN);
    if (t + 1 < s->in.p->count)
        series_put(s->out.prediction, t + 1, 0, NAN), series_put(s->out.residual, t + 1, 0, NAN);
}

/* Also finds its product with row `next` of A, and its largest entry. */
INLINE void put_estimate(sf_series out, index_t t, index_t n, solution fit, sf_series a,
                         index_t next, real *product, real *largest)
{
    for (index_t j = 0; j < n; j++) {
        real x = fit.x[j * fit.step];
        series_put(out, t, j, x);
        *product = fused(series_get(a, next, j), x, *product);
        *largest = larger(magnitude(x), *largest);
    }
}

INLINE void put_fit(windows *s, index_t t, solution fit)
{
    const sf_regression *p = s->in.p;
    if (t < p->start) {
        put_no_fit(s, t, p->n, fit.counts.count);
        return;
    }
    index_t next = fewer(t + 1, p->count - 1);
    real age = aged(&s->in, t - fit.time), prediction = 0, largest = 0;
    sf_series a = p->a, out = s->out.x;
    index_t n = p->n;
    if (likely(!a.single && !out.single)) /* the same loop, with its types known */
        put_estimate((sf_series){out.data, n, 1, false}, t, n, fit,
                     (sf_series){a.data, a.row_step, a.column_step, false}, next, &prediction,
                     &largest);
    else
        put_estimate(out, t, n, fit, a, next, &prediction, &largest);
    if (largest > (s->out.x.single ? FLT_MAX : LARGEST) && s->overflow < 0)
        s->overflow = t, s->in.stopped = true;
    s->out.rank[t] = p->n, s->out.nobs[t] = fit.counts.count;
    real own = age * fit.residual, zero_design_norm = fit.counts.zero_design_norm;
    if (p->magnify != 1)
        own /= p->magnify, zero_design_norm /= p->magnify;
    note_y(s, t);
    if ((s->in.forgets ? (real)t + 1 : fit.counts.count) + (real)p->prior.rows > (real)n)
        s->nearly_exact |= sf_nearly_exact(s->unchecked_y, own, EPSILON), s->unchecked_y = 0;
    series_put(s->out.chi2, t, 0,
               (own < root(SMALLEST) ? 0 : own * own) + zero_design_norm * zero_design_norm);
    if (next > t) {
        real innovation = series_get(p->y, next, 0) - prediction;
        series_put(s->out.prediction, next, 0, prediction);
        series_put(s->out.residual, next, 0,
                   innovation / fit.innovation_std * root_weight(p, next));
    }
    if (!s->out.std.data)
        return;
    real all = zero_design_norm == 0 ? fit.residual
                                     : length(fit.residual, fit.counts.zero_design_norm / age);
    real dof = fit.counts.count - (real)p->n, sigma = dof > 0 ? all / root(dof) : NAN;
    real unit = p->magnify / age;
    for (index_t j = 0; j < p->n; j++) {
        series_put(s->out.std, t, j, unit * fit.std[j * fit.step]);
        series_put(s->out.error, t, j, sigma * fit.std[j * fit.step]);
    }
}

/* The rounding errors of a factor, and those that its data came with. Under forgetting, steady rows
 * can bring a factor to a fixed point, where the same errors recur and add up in step. */
INLINE sf_history history_of(const windows *s, const window_factor *f)
{
    return (sf_history){.roundings = f->roundings * (s->in.forgets ? 1 + f->roundings : 1) +
                                     roundings_of(s->in.p->precision)};
}

/* s->std <- those of the factor itself. */
static void renew_deviations(windows *s, const window_factor *f)
{
    index_t n = s->in.p->n;
    deviations(leading(f->r, n), SF_INFORMATION, s->std, s->in.work);
    for (index_t j = 0; j < n; j++)
        s->error_growth[j] = 1;
    s->std_row = -2, s->std_time = f->time;
    count_work(&s->in, (double)n * (double)(n * n) / 4);
}

static index_t rank_of(windows *s, const window_factor *f)
{
    index_t n = s->in.p->n;
    bool zero = first_zero_pivot(leading(f->r, n)) < n;
    double margin = zero ? 0 : rank_margin(f->r, n, history_of(s, f), s->in.work);
    s->near_singular |=
        margin * NEAR_SINGULAR * PROBE_MARGIN * noise_level(history_of(s, f).roundings, n) < 1 &&
        (s->in.forgets ? f->end : f->counts.count) + s->in.p->prior.rows >= n;
    if (margin > 0)
        return n;
    triangle r = leading(factor_copy(f, s->spare).r, n);
    clear_dependents(r, n, history_of(s, f), s->in.work);
    return n - log_determinant(r).zeros;
}

/* Reports row t, from a factor of exactly its window. */
static void fit_alone(windows *s, const window_factor *f, index_t t)
{
    index_t n = s->in.p->n, rank = rank_of(s, f);
    row_counts now = counts_at(&s->in, f->counts, t);
    count_work(&s->in, (double)(16 * (n + 8) * (n + 8)) * (double)(1 + (n - rank) / 8));
    if (rank < n) {
        put_no_fit(s, t, rank, now.count);
        return;
    }
    real *x = s->strips, *v = x + padded(n + 1), innovation_std = NAN;
    if (estimate(f->r, x).code != SF_OK)
        x[0] = INFINITY;
    row_kind kind = t + 1 < s->in.p->count ? fetch_row(&s->in, t + 1, v) : MISSING;
    if (kind == ACTIVE) {
        real size = 1;
        substitute(leading(f->r, n), true, v);
        if (!all_finite(v, n)) { /* its products with a huge column may have overflowed */
            fetch_row(&s->in, t + 1, v);
            size = norm(v, n);
            for (index_t j = 0; j < n; j++)
                v[j] /= size;
            substitute(leading(f->r, n), true, v);
        }
        size = all_finite(v, n) ? size * norm(v, n) : INFINITY;
        innovation_std = length(1, size / aged(&s->in, t + 1 - f->time));
    }
    if (s->out.std.data && t >= s->in.p->start)
        renew_deviations(s, f), s->std_row = t;
    put_fit(s, t,
            (solution){f->time, now, x, s->std, 1, pivot(f->r, n),
                       kind == ZERO_DESIGN ? 1 : innovation_std});
}
#endif
