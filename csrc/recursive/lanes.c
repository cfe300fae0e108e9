/* The windows of a small regression, with a block of rows in each lane, or with a response.
 *
 * The windows of a block all reach back to its first row. So each is the rows from there on, which
 * one factor gathers, and some of the rows before, whose factors are found first. Nothing is taken
 * out. Responses with the same gaps share the rotations. */
#ifndef SQRTFILT_RECURSIVE_LANES_C
#define SQRTFILT_RECURSIVE_LANES_C
#include "../triangle/series.c"
#include "../bank/information.c"
#include "../stiff/kernels.h"
#include "window_factor.c"

enum { SHARED_RESPONSES = 64, FEWEST_ACROSS = 4, ROWS_AHEAD = 4 };
#define LEAST_ENTRY 0x1p-200

typedef struct {
    const sf_regression *p;
    const sf_lane_fits *out;
    lane_shape shape;
    index_t response, width; /* the first, and how many; or 0 if the lanes have blocks */
    index_t starts[LANES], lengths[LANES], depths[LANES]; /* of the blocks, and the rows before */
    index_t shortest, shallowest;
    vec times, ends;         /* the starts and the lengths */
    vec *row, *y, weight;    /* the row at hand */
    vec *peaks, *magnitudes; /* for each vector of responses: of its weighted y, and its results */
    lanes regular;
} lane_windows;

INLINE bool has_responses_across(const sf_regression *p)
{
    return p->responses >= FEWEST_ACROSS;
}

/* Vector k of the responses in row t. */
INLINE vec responses_at(const lane_windows *w, index_t t, index_t k)
{
    sf_series y = w->p->y;
    index_t first = w->response + k * LANES, count = w->width - k * LANES;
    if (likely(!y.single && y.column_step == 1)) {
        const real *place = (const real *)y.data + t * y.row_step + first;
        __builtin_prefetch(place + (t < w->starts[0] ? -ROWS_AHEAD : ROWS_AHEAD) * y.row_step);
        return load_span(place, 0, count);
    }
    vec v = {0};
    for (index_t l = 0; l < fewer(count, LANES); l++)
        v[l] = series_get(y, t, first + l);
    return v;
}

INLINE vec gather_column(sf_series a, const index_t *rows, index_t j)
{
    const real *column = (const real *)a.data + j * a.column_step;
#define ENTRY(l, unused) column[rows[l] * a.row_step]
    if (likely(!a.single))
        return (vec){EACH_LANE(ENTRY, 0)};
    vec v;
    for (int l = 0; l < LANES; l++)
        v[l] = series_get(a, rows[l], j);
    return v;
}

/* Asks for the rows that the next vector of blocks will have in step s. */
INLINE void fetch_ahead(const lane_windows *w, sf_series a, index_t s)
{
    index_t bytes = a.row_step * (a.single ? 4 : 8);
    const char *next = (char *)a.data + (w->starts[LANES - 1] + w->shortest + s * LANES) * bytes;
    for (index_t k = 0; k < fewer(bytes, 4 * SF_CACHE_LINE) * LANES; k += SF_CACHE_LINE)
        __builtin_prefetch(next + k);
}

/* Reads the row that is s after the start of each block. Its weight is zero if it is missing. A
 * lane that has no such row reads another, whose results are not shown. */
static void read_lane_row(lane_windows *w, index_t s)
{
    const sf_regression *p = w->p;
    index_t rows[LANES];
    bool inside = -w->shallowest <= s && s < w->shortest;
    unrolled_for (int l = 0; l < LANES; l++)
        rows[l] = w->starts[l] + s;
    for (int l = 0; !likely(inside) && l < LANES; l++)
        rows[l] =
            fewer(w->starts[l] + (s < -w->depths[l] ? -w->depths[l] : fewer(s, w->lengths[l])),
                  p->count - 1);
    if (!w->width && s >= 0)
        fetch_ahead(w, p->a, s), fetch_ahead(w, p->y, s);
    for (index_t j = 0; j < p->n; j++)
        w->row[j] = w->width ? splat(series_get(p->a, rows[0], j)) : gather_column(p->a, rows, j);
    w->weight = w->width || p->weights.row_step == 0 ? splat(series_get(p->weights, rows[0], 0))
                                                     : gather_column(p->weights, rows, 0);
    for (index_t k = 0; k < w->shape.responses; k++)
        w->y[k] = w->width ? responses_at(w, rows[0], k) : gather_column(p->y, rows, w->response);
    vec total = w->shape.responses > 1 ? splat(w->y[0][0]) : w->y[0];
    for (index_t j = 0; j < p->n; j++)
        total += 0 * w->row[j];
    w->weight = keep(w->weight, total == total);
}

INLINE lanes is_plain_entry(vec v)
{
    return (magnitudes(v) >= LEAST_ENTRY) | (v == 0);
}

/* Adds the row at hand to a factor, and spoils it. */
static void take_lane_row(lane_windows *w, vec *f, real age)
{
    lanes present = w->weight != 0, plain = is_plain_entry(w->weight);
    for (index_t j = 0; j < w->shape.n; j++)
        plain &= is_plain_entry(w->row[j] = keep(w->row[j], present));
    for (index_t k = 0; k < w->shape.responses; k++) {
        w->y[k] = keep(w->y[k], present);
        w->peaks[k] = maxima(w->weight * w->y[k] * w->y[k], w->peaks[k]);
        if (w->out->std.data)
            w->magnitudes[k] += keep(splat(INFINITY), ~is_plain_entry(w->y[k]));
    }
    w->regular &= plain;
    f[counts_place(w->shape) + AGED_COUNT] += keep(splat(age), present);
    f[counts_place(w->shape) + ROW_COUNT] += keep(splat(1), present);
    rotate_in(f, w->shape, w->row, age * w->weight);
}

/* Writes vector k of entry j of a result, in the rows that are s after the starts. Those must be
 * in the blocks, but for a prediction, which is `ahead` by one. */
INLINE void put_lanes(const lane_windows *w, sf_series out, index_t s, index_t ahead, index_t j,
                      index_t k, vec values)
{
    index_t place = (j * w->p->responses + w->response + k * LANES) * out.column_step;
    index_t count = w->width - k * LANES, t = w->starts[0] + s + ahead;
    real *data = (real *)out.data + place;
    if (w->width && t < w->p->count && likely(!out.single))
        store_span(data + t * out.row_step, 0, count, values),
            __builtin_prefetch(data + (t + ROWS_AHEAD) * out.row_step, 1);
    else if (!w->width && s + 1 < w->shortest && likely(!out.single))
        unrolled_for (int l = 0; l < LANES; l++)
            data[(w->starts[l] + s + ahead) * out.row_step] = values[l];
    else if (w->width && t < w->p->count)
        for (index_t l = 0; l < fewer(count, LANES); l++)
            series_put(out, t, place + l, values[l]);
    else if (!w->width)
        for (index_t l = 0; l < LANES; l++)
            if (s < w->lengths[l] && (t = w->starts[l] + s + ahead) < w->p->count)
                series_put(out, t, place, values[l]);
}

/* Unless the responses have gaps, they have one rank and one count between them. */
INLINE void put_counts(const lane_windows *w, index_t s, vec rank, vec nobs)
{
    index_t each = w->out->counts_each, columns = each ? w->p->responses : 1;
    index_t count = !w->width ? LANES : each ? w->width : 1;
    if (columns == 1 && !w->width && s < w->shortest && w->response == 0) {
        unrolled_for (int l = 0; l < LANES; l++)
            w->out->rank[w->starts[l] + s] = (index_t)rank[l],
                                        w->out->nobs[w->starts[l] + s] = nobs[l];
        return;
    }
    for (index_t l = 0; (each || w->response == 0) && l < count; l++) {
        index_t lane = w->width ? 0 : l;
        index_t place = (w->starts[lane] + s) * columns + w->response + l - lane;
        if (s < w->lengths[lane])
            w->out->rank[place] = (index_t)rank[l % LANES], w->out->nobs[place] = nobs[l % LANES];
    }
}

/* Reports the window of step s from its factor, and reads the next row. Scratch: the estimates,
 * and a row. */
static void report_lanes(lane_windows *w, const vec *f, index_t s, vec *x)
{
    const sf_regression *p = w->p;
    const sf_lane_fits *out = w->out;
    lane_shape shape = w->shape;
    index_t n = shape.n, c = shape.responses;
    const vec *chi2 = f + response_place(shape, n), *counts = f + counts_place(shape);
    vec *spare = x + n * c, rank;
    real most = p->precision > EPSILON ? 0x1p20 : NEAR_SINGULAR * NEAR_SINGULAR;
    real exact = sf_exact_ratio(EPSILON);
    lanes inside = w->ends > (real)s, redundant = inside & (counts[ROW_COUNT] > (real)n);
    w->regular &= judge_information(f, shape, most, &rank, spare) | ~inside;
    lanes shown = inside & (rank == (real)n) & (w->times >= (real)(p->start - s));
    vec blank = keep(splat(NAN), ~shown);
    put_counts(w, s, rank, counts[AGED_COUNT]);
    solve_information(x, f, shape);
    read_lane_row(w, s + 1);
    for (index_t j = 0; j < n; j++)
        spare[j] = w->row[j];
    vec aged = w->weight * p->forgetting;
    vec unit =
        roots(aged / madd(w->weight, variance_along(f, shape, 0, spare), splat(p->forgetting)));
    unit += keep(splat(NAN), w->weight == 0);
    for (index_t k = 0; k < c; k++) {
        vec prediction = blank, size = chi2[k];
        for (index_t j = 0; j < n; j++) {
            prediction = madd(w->row[j], x[j * c + k], prediction),
            size += magnitudes(x[j * c + k]);
            put_lanes(w, out->x, s, 0, j, k, x[j * c + k] + blank);
        }
        lanes rounded = redundant & (w->peaks[k] > exact * exact * maxima(chi2[k], splat(1)));
        w->magnitudes[k] += keep(size, shown) + keep(splat(INFINITY), rounded);
        put_lanes(w, out->chi2, s, 0, 0, k, chi2[k] + blank);
        put_lanes(w, out->prediction, s, 1, 0, k, prediction);
        put_lanes(w, out->residual, s, 1, 0, k, (w->y[k] - prediction) * unit);
    }
    vec freedom = counts[AGED_COUNT] - (real)n;
    for (index_t k = 0; out->std.data && k < c; k++)
        x[k] = roots(chi2[k] / freedom) + keep(splat(NAN), ~(freedom > 0));
    for (index_t j = 0; out->std.data && j < n; j++) {
        for (index_t i = j; i < n; i++)
            spare[i] = splat(i == j);
        vec std = roots(variance_along(f, shape, j, spare)) + blank;
        for (index_t k = 0; k < c; k++)
            put_lanes(w, out->std, s, 0, j, k, std),
                put_lanes(w, out->error, s, 0, j, k, std * x[k]);
    }
}

/* The factor of the rows before the blocks that the windows of step s have, or NULL. `earlier` has
 * one for each number of them. */
INLINE const vec *earlier_rows(const lane_windows *w, const vec *earlier, index_t s, vec *spare)
{
    index_t size = information_size(w->shape), depths[LANES];
    bool alike = true;
    if (!w->p->first && w->depths[0] == w->p->window - 1)
        return s < w->depths[0] ? earlier + (w->depths[0] - s) * size : NULL;
    for (int l = 0; l < LANES; l++) {
        bool inside = s < w->lengths[l];
        depths[l] = inside || l == 0 ? w->starts[l] - first_of(w->p, w->starts[l] + s * inside)
                                     : depths[l - 1];
        alike &= depths[l] == depths[0];
    }
    for (int l = 0; !alike && l < LANES; l++)
        for (index_t k = 0; k < size; k++)
            spare[k][l] = earlier[depths[l] * size + k][l];
    return !alike ? spare : depths[0] > 0 ? earlier + depths[0] * size : NULL;
}

static void fold_lane_prior(lane_windows *w, vec *f)
{
    sf_matrix prior = w->p->prior;
    for (index_t i = 0; i < prior.rows; i++) {
        for (index_t j = 0; j < prior.columns; j++)
            w->row[j] = splat(matrix_row(prior, i)[j]);
        memset(w->y, 0, (size_t)w->shape.responses * sizeof(vec));
        w->weight = splat(1);
        take_lane_row(w, f, 1);
    }
    f[counts_place(w->shape) + AGED_COUNT] = splat(0);
}

/* Fits the blocks in the lanes, of which the first has that number. */
static void fit_lanes(lane_windows *w, index_t block, vec *space)
{
    const sf_regression *p = w->p;
    lane_shape shape = w->shape;
    index_t size = information_size(shape), c = shape.responses, longest = 0, deepest = 0;
    size_t bytes = (size_t)size * sizeof(vec);
    for (index_t l = 0; l < LANES; l++) {
        const index_t *bounds = w->out->bounds + fewer(block + l * !w->width, w->out->blocks - 1);
        w->starts[l] = bounds[0], w->depths[l] = bounds[0] - first_of(p, bounds[0]);
        w->lengths[l] = w->width || block + l < w->out->blocks ? bounds[1] - bounds[0] : 0;
        w->times[l] = (real)w->starts[l], w->ends[l] = (real)w->lengths[l];
        w->shortest = l == 0 ? w->lengths[0] : fewer(w->lengths[l], w->shortest);
        w->shallowest = l == 0 ? w->depths[0] : fewer(w->depths[l], w->shallowest);
        longest = w->lengths[l] > longest ? w->lengths[l] : longest;
        deepest = w->depths[l] > deepest ? w->depths[l] : deepest;
    }
    vec *start = space, *later = vectors_from(&space, size), *prior = vectors_from(&space, size);
    w->peaks = vectors_from(&space, c), w->magnitudes = vectors_from(&space, c);
    memset(start, 0, (size_t)(space - start) * sizeof(vec));
    w->row = vectors_from(&space, shape.n), w->y = vectors_from(&space, c);
    vec *window = vectors_from(&space, size), *gathered = vectors_from(&space, size);
    vec *spare = vectors_from(&space, shape.n * (shape.n + c + 4)),
        *earlier = memset(space, 0, bytes);
    w->regular = ALL_LANES;
    fold_lane_prior(w, prior);
    real age = 1;
    for (index_t depth = 1; depth <= deepest; depth++, age *= p->forgetting) {
        read_lane_row(w, -depth);
        take_lane_row(w, memcpy(earlier + depth * size, earlier + (depth - 1) * size, bytes), age);
    }
    read_lane_row(w, 0), age = 1;
    for (index_t s = 0; s < longest && !abandoned(s, 8 * LANES * size * shape.n); s++) {
        if (p->forgetting < 1)
            age_information(later, shape, p->forgetting), age *= deepest ? p->forgetting : 1;
        take_lane_row(w, later, 1);
        const vec *before = earlier_rows(w, earlier, s, gathered), *f = later;
        if (before || p->prior.rows)
            f = memcpy(window, later, bytes);
        if (before)
            merge_information(window, shape, before, age, spare);
        if (p->prior.rows)
            merge_information(window, shape, prior, 1, spare);
        report_lanes(w, f, s, spare);
    }
    real largest = w->out->x.single ? FLT_MAX : HALF_RANGE;
    for (index_t l = 0; l < (w->width ? w->width : fewer(LANES, w->out->blocks - block)); l++) {
        index_t own = w->width ? block : block + l, response = w->response + (w->width ? l : 0);
        w->out->irregular[response * w->out->blocks + own] =
            !(w->regular[l % LANES] && w->magnitudes[l / LANES][l % LANES] <= largest);
    }
}

static bool have_same_gaps(const lane_windows *w, index_t block)
{
    const index_t *bounds = w->out->bounds + block;
    lanes differs = {0};
    for (index_t t = first_of(w->p, bounds[0]); t <= bounds[1] && t < w->p->count; t++) {
        vec first = splat(series_get(w->p->y, t, w->response));
        for (index_t k = 0; k * LANES < w->width; k++) {
            vec y = responses_at(w, t, k);
            differs |= ((y == y) ^ (first == first)) & span(0, fewer(LANES, w->width - k * LANES));
        }
    }
    return !any_lane(differs);
}

typedef struct {
    const sf_regression *p;
    const sf_lane_fits *out;
    index_t columns; /* the items that have the same blocks */
    double products; /* of one */
} lane_job;

static sf_status fit_lane_item(void *context, index_t item, void *space, sf_poller *poller)
{
    const lane_job *job = context;
    const sf_regression *p = job->p;
    lane_windows w = {p, job->out, {p->n, 1}, .response = item % job->columns};
    index_t block = item / job->columns;
    if (!has_responses_across(p)) {
        fit_lanes(&w, block * LANES, (vec *)aligned(space));
        return status_after(poller, job->products);
    }
    index_t end = fewer((w.response *= SHARED_RESPONSES) + SHARED_RESPONSES, p->responses);
    w.width = end - w.response;
    index_t most = !job->out->counts_each || have_same_gaps(&w, block) ? w.width : LANES;
    for (; w.response < end; w.response += most) {
        w.width = fewer(most, end - w.response), w.shape.responses = (w.width + LANES - 1) / LANES;
        fit_lanes(&w, block, (vec *)aligned(space));
    }
    return status_after(poller, job->products);
}

/* Fills in the first row of each block, and then the count of rows; unless `bounds` is NULL.
 * Returns the number of blocks. */
static index_t find_blocks(const sf_regression *p, index_t *bounds)
{
    index_t blocks = 0;
    for (index_t t = 0, start = 0; t < p->count; t += p->first ? 1 : p->window)
        if (t == 0 || first_of(p, t) > start) {
            if (bounds)
                bounds[blocks] = t;
            start = t, blocks++;
        }
    if (bounds)
        bounds[blocks] = p->count;
    return blocks;
}

static index_t lane_fits_space(const sf_regression *p)
{
    index_t across = has_responses_across(p) ? fewer(p->responses, SHARED_RESPONSES) : 1;
    index_t deepest = p->count > 0 && first_of(p, p->count - 1) > 0 ? p->window : 0;
    return (information_size((lane_shape){p->n, (across + LANES - 1) / LANES}) * (deepest + 14) +
            2) *
           LANES;
}

/* As fit_windows, for all responses. No window has more than p->window rows. */
static sf_status fit_in_lanes(const sf_regression *p, sf_lane_fits out, void *space,
                              sf_poller *poller)
{
    bool across = has_responses_across(p);
    index_t columns = across ? (p->responses - 1) / SHARED_RESPONSES + 1 : p->responses;
    index_t items = columns * (across ? out.blocks : (out.blocks + LANES - 1) / LANES);
    double side = (double)p->n + 6, rows = (double)p->count * (double)p->responses;
    double products = rows * side * side * (across ? 4 : side);
    lane_job job = {p, &out, columns, products / (double)items};
    return sf_for_each(
        (sf_items){items, fit_lane_item, NULL, &job, products, lane_fits_space(p) * REAL_BYTES},
        space, poller);
}
#endif
