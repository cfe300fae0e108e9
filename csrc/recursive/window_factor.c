/* The factor of some rows of a series, each aged by the forgetting factor. */
#ifndef SQRTFILT_RECURSIVE_WINDOW_FACTOR_C
#define SQRTFILT_RECURSIVE_WINDOW_FACTOR_C
#include "../triangle/block.c"
#include "../triangle/matrix.c"
#include "../triangle/measure.c"
#include "../triangle/series.c"
#include "../update/kernels.h"
#include "../update/update.c"
#include "kernels.h"

enum { AGES = SF_BATCH + 1 };

/* The ratio of a column's errors to its pivot from which light rows are tracked. It is below that
 * of the filters, since no step here looks at the residual, which multiplies those errors. */
#define NEAR_SINGULAR 0x1p16

typedef struct {
    const sf_regression *p;
    bool forgets;
    real ages[AGES]; /* the root of the forgetting factor, to each power */
    matrix rows;     /* SF_BATCH padded rows [a y] */
    real *work;      /* sf_work_size for those */
    sf_poller *poller;
    bool stopped;
} row_source;

INLINE index_t first_of(const sf_regression *p, index_t t)
{
    return p->first ? p->first[t] : t < p->window ? 0 : t - p->window + 1;
}

/* What a row is multiplied by, this many rows later. It is never subnormal. */
INLINE real aged(const row_source *in, index_t age)
{
    if (!in->forgets || age < AGES)
        return in->forgets ? in->ages[age] : 1;
    real factor = pow(in->p->forgetting, (real)age / 2);
    return factor < SMALLEST ? 0 : factor;
}

/* Counts `work` products, and now and then asks the caller whether to give up. */
INLINE void count_work(row_source *in, double work)
{
    in->stopped = in->stopped || interrupted(in->poller, work);
}

INLINE real root_weight(const sf_regression *p, index_t t)
{
    real weight = series_get(p->weights, t, 0);
    return weight == 1 ? 1 : root(weight);
}

/* A row with a = 0 counts, and adds to chi2, but must not age the factor beside it. */
typedef enum { MISSING, ZERO_DESIGN, ACTIVE } row_kind;

OUTLINE real *converted_row(sf_series a, index_t t, index_t n, real *restrict w)
{
    for (index_t j = 0; a.single && j < n; j++)
        w[j] = series_get(a, t, j);
    for (index_t j = 0; !a.single && j < n; j++)
        w[j] = series_get(a, t, j);
    return w;
}

/* w <- the weighted row t, padded, unless it is missing. */
INLINE row_kind fetch_row(const row_source *in, index_t t, real *w)
{
    const sf_regression *p = in->p;
    real scale = root_weight(p, t) * p->magnify, y = series_get(p->y, t, 0);
    vec total = {0};
    if (scale == 0 || y != y)
        return MISSING;
    index_t n = p->n, k = 0;
    const real *a = (const real *)p->a.data + t * p->a.row_step;
    if (!likely(p->a.column_step == 1 && !p->a.single))
        a = converted_row(p->a, t, n, w);
    for (; k + LANES <= n; k += LANES) {
        total += magnitudes(load(a + k));
        store(w + k, scale * load(a + k));
    }
    vec last = load_span(a + k, 0, n - k);
    total += magnitudes(last);
    store(w + k, scale * (last + keep(splat(y), lane_numbers() == n - k)));
    if (any_lane(total != total))
        return MISSING;
    return nonzero_lanes(total) ? ACTIVE : ZERO_DESIGN;
}

/* w <- row i of the prior, padded. */
INLINE row_kind fetch_prior(const row_source *in, index_t i, real *w)
{
    vector_clear(w, in->p->n + 1);
    for (index_t j = 0; j < in->p->n; j++)
        w[j] = in->p->magnify * matrix_row(in->p->prior, i)[j];
    return ACTIVE;
}

/* The number of some rows, and the norm of y over those with a = 0, as they stand at that time. */
typedef struct {
    index_t time;
    real count, zero_design_norm;
} row_counts;

INLINE real times_age(real value, real factor)
{
    return value * factor < SMALLEST ? 0 : value * factor;
}

INLINE row_counts counts_at(const row_source *in, row_counts c, index_t time)
{
    if (!in->forgets)
        return (row_counts){time, c.count, c.zero_design_norm};
    real factor = aged(in, time - c.time);
    return (row_counts){time, times_age(times_age(c.count, factor), factor),
                        times_age(c.zero_design_norm, factor)};
}

INLINE row_counts counts_sum(const row_source *in, row_counts a, row_counts b)
{
    index_t time = a.time > b.time ? a.time : b.time;
    a = counts_at(in, a, time), b = counts_at(in, b, time);
    return (row_counts){time, a.count + b.count,
                        b.zero_design_norm == 0 ? a.zero_design_norm
                                                : length(a.zero_design_norm, b.zero_design_norm)};
}

typedef struct {
    triangle r;       /* [R z; 0 e] as it stood at `time`, so that a gap costs it no range */
    index_t time;     /* of its last active row, or -1 */
    index_t end;      /* one past the last row that it has been given */
    real *column_age; /* of each column, what its last entry that is not zero has been aged by */
    real unflushed;   /* what it has been aged by since factor_flush */
    double roundings;
    row_counts counts;
} window_factor;

INLINE index_t factor_size(index_t n)
{
    return padded((n + 1) * (n + 2) / 2) + padded(n + 1);
}

INLINE window_factor factor_empty(index_t n, real *space, index_t end)
{
    vector_clear(space, factor_size(n));
    return (window_factor){
        sf_packed(space + padded(n + 1), n + 1, true), -1, end, space, 1, 0, {0, 0, 0}};
}

INLINE window_factor factor_copy(const window_factor *from, real *space)
{
    window_factor f = *from;
    f.column_age = memcpy(space, from->column_age, (size_t)factor_size(f.r.n - 1) * sizeof(real));
    f.r.data = space + padded(f.r.n);
    return f;
}

/* The square of a number that is aged by less than this can still be multiplied by another. */
#define FADED 0x1p-300
#define FLUSHED_SHARE 0x1p-400 /* of its column, below which an entry is cleared */
#define FLUSH_AGE 0x1p-16      /* between flushes, so that none can reach the subnormal numbers */

/* Clears what forgetting would take into the subnormal numbers: the columns that have long been
 * zero, which leaves their parameters undetermined; and the entries far below their columns. */
static void factor_flush(const row_source *in, window_factor *f)
{
    real *g = aligned(in->work), *spare = g + padded(f->r.n);
    column_norms(f->r, g, spare);
    for (index_t j = 0; j < f->r.n; j++)
        if (f->column_age[j] < FADED && g[j] < (j + 1 < f->r.n ? FADED : FADED * FADED * FADED)) {
            clear_row(f->r, j, spare);
            f->column_age[j] = 0, g[j] = INFINITY;
        }
    for (index_t i = 0; i < f->r.n; i++)
        for (index_t k = i - i % LANES; k < f->r.n; k += LANES) {
            vec v = load_span(line(f->r, i) + k, i - k, f->r.n - k);
            store_span(line(f->r, i) + k, i - k, f->r.n - k,
                       unless_cancelled(v, FLUSHED_SHARE * load(g + k)));
        }
    f->unflushed = 1;
}

/* Moves the factor on to this time, if that is later. */
INLINE void factor_age(const row_source *in, window_factor *f, index_t time)
{
    if (in->forgets && f->time >= 0 && time > f->time) {
        real factor = aged(in, time - f->time);
        for (index_t k = 0, end = factor_size(f->r.n - 1); k < end; k += LANES)
            store(f->column_age + k, factor * load(f->column_age + k));
        f->roundings *= factor * factor;
        f->unflushed *= factor;
    }
    f->time = time > f->time ? time : f->time;
}

/* Adds the first `count` of in->rows, each times its scale if there are any. */
INLINE void factor_update(row_source *in, window_factor *f, index_t count, const real *scales)
{
    sf_rows rows = {in->rows.data, count, in->rows.step, 1, NULL, scales};
    update(f->r, rows, SF_AUTO, in->work);
    f->roundings += 1 + (double)count / SF_ROWS_A_ROUNDING;
    if (f->unflushed < FLUSH_AGE)
        factor_flush(in, f);
    count_work(in, (double)(f->r.n + 32) * (double)((f->r.n + 32) * count));
}

/* Ages the factor and those rows, which have these times, to the last of all. Leaves out the rows
 * that fade away, and returns how many remain. */
static index_t age_rows(const row_source *in, window_factor *f, index_t count, const index_t *times,
                        real *scales)
{
    index_t last = times[count - 1], faded = 0, n = f->r.n;
    factor_age(in, f, last);
    real base = aged(in, f->time - last);
    for (index_t l = 0; l < count; l++) {
        const real *row = matrix_row(in->rows, l);
        real scale = scales[l] = times_age(base, aged(in, last - times[l]));
        if (scale < FADED && (scale == 0 || scale * vector_abs_sum(row, n) < FADED))
            scales[l] = 0, faded++;
        for (index_t k = 0; k < n; k += LANES)
            store(f->column_age + k,
                  maxima(keep(splat(scales[l]), load(row + k) != 0), load(f->column_age + k)));
    }
    return count - faded;
}

/* Adds the rows from:to. */
static void factor_add(row_source *in, window_factor *f, index_t from, index_t to)
{
    while (from < to && !in->stopped) {
        index_t end = from + next_batch(to - from), times[SF_BATCH], count = 0;
        real scales[SF_BATCH];
        row_counts own = {end - 1, 0, 0};
        for (; from < end; from++) {
            real *w = matrix_row(in->rows, count), age = aged(in, own.time - from);
            row_kind kind = fetch_row(in, from, w);
            own.count += kind == MISSING ? 0 : age * age;
            if (kind == ZERO_DESIGN && w[in->p->n] != 0)
                own.zero_design_norm = length(own.zero_design_norm, age * w[in->p->n]);
            times[count] = from, count += kind == ACTIVE;
        }
        f->counts = counts_sum(in, f->counts, own);
        if (count > 0 && !in->forgets)
            factor_age(in, f, times[count - 1]), factor_update(in, f, count, NULL);
        else if (count > 0 && age_rows(in, f, count, times, scales) > 0)
            factor_update(in, f, count, scales);
    }
}

/* Adds the prior, as it stands at that time. */
static void factor_add_prior(row_source *in, window_factor *f, index_t time)
{
    for (index_t i = 0, count; i < in->p->prior.rows; i += count) {
        factor_age(in, f, time);
        count = next_batch(in->p->prior.rows - i);
        for (index_t l = 0; l < count; l++)
            fetch_prior(in, i + l, matrix_row(in->rows, l));
        factor_update(in, f, count, NULL);
    }
}

INLINE void factor_extend(row_source *in, window_factor *f, index_t end)
{
    if (end > f->end)
        factor_add(in, f, f->end, end), f->end = end;
}

/* Adds the rows of a factor that starts where this one ends. */
static void factor_merge(row_source *in, window_factor *f, const window_factor *later)
{
    index_t n = f->r.n;
    factor_age(in, f, later->time);
    for (index_t k = 0; k < n; k += LANES)
        store(f->column_age + k, maxima(load(later->column_age + k), load(f->column_age + k)));
    for (index_t i = 0, count; i < n && later->time >= 0; i += count) {
        count = next_batch(n - i);
        block_get(later->r, (block){i, count, 0, n}, in->rows.data, in->rows.step);
        factor_update(in, f, count, NULL);
    }
    f->roundings += later->roundings;
    f->counts = counts_sum(in, f->counts, later->counts);
    f->end = later->end;
}
#endif
